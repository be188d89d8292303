"""Resolve `environment`."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ibmsim.formula.derivative import fold
from ibmsim.formula.spelling import quote, suggest
from ibmsim.formula.tree import ONE, ZERO
from ibmsim.formula.written import Formula, Law
from ibmsim.model.binding import Binder, Scope
from ibmsim.model.environment import EnvironmentVariable, Jump, gradient_name
from ibmsim.model.events import Schedule
from ibmsim.model.population import Interaction, Variable, categories
from ibmsim.model.resolve_events import NEEDS_SPACE, entry_key, find_species, one_trigger
from ibmsim.model.settings import scheduled_times
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

MAX_FIELD_CELLS = 4_200_000  # of all fields together: a little over 2048²


class EnvironmentResolver:
    """Claims the names of the environment first, since the formulas of species use them."""

    def __init__(
        self, binder: Binder, written: Mapping[str, schema.Environment], space: tuple[Variable, ...]
    ) -> None:
        self.binder, self.written, self.space = binder, written, space
        for name in written:
            binder.check_name(name, ("environment", name), {axis.name: "an axis of space" for axis in space})
        binder.taken |= dict.fromkeys(written, "a variable of the environment")
        self.uniform = [name for name, entry in written.items() if entry.cells is None]
        fields = [name for name in written if name not in self.uniform]
        # The names whose value depends on where it is read.
        self.local = [*fields, *(gradient_name(name, axis.name) for name in fields for axis in space)]

    def resolve(
        self, variables: Mapping[str, tuple[Variable, ...]], end: float
    ) -> tuple[EnvironmentVariable, ...]:
        """`variables` are those of each species."""
        found = tuple(self.variable(name, entry, variables, end) for name, entry in self.written.items())
        if (cells := sum(math.prod(one.cells) for one in found)) > MAX_FIELD_CELLS:
            cause = f"the fields have {cells:,} cells in all; the limit is {MAX_FIELD_CELLS:,}"
            raise self.binder.error(("environment",), cause, "Use fewer `cells`.")
        return found

    def variable(
        self,
        name: str,
        written: schema.Environment,
        variables: Mapping[str, tuple[Variable, ...]],
        end: float,
    ) -> EnvironmentVariable:
        binder, keys = self.binder, ("environment", name)
        cells, axes = self.cells(written, keys), [axis.name for axis in self.space]
        local = [*axes, *(name for name in self.local if name not in self.written)]
        anywhere = Scope(
            ["t", *self.written],
            dict.fromkeys(
                local, "It differs from place to place: only a field, which has `cells`, can use it."
            )
            | dict.fromkeys(variables, "To count a species, name a sum under `interactions`, with `with`."),
        )
        sums = [
            self.interaction(*entry, (*keys, "interactions"), variables)
            for entry in written.interactions.items()
        ]
        own = replace(anywhere, names=[*anywhere.names, *written.interactions, *(local if cells else ())])
        whole = "A field jumps as a whole, so this rate cannot depend on a cell."
        rated = replace(anywhere, barred=dict.fromkeys(own.names, whole)) if cells else own
        low, high = binder.interval(written.range, (*keys, "range"))
        return EnvironmentVariable(
            name,
            low,
            high,
            self.initial(written.initial, (*keys, "initial"), axes if cells else [], anywhere, low, high),
            tuple(sums),
            self.unless_zero(written.drift, (*keys, "drift"), own),
            self.unless_zero(written.noise, (*keys, "noise"), own),
            tuple(
                self.jump(entry_key("jumps", i, written.jumps), jump, (*keys, "jumps", i), rated, own, end)
                for i, jump in enumerate(written.jumps)
            ),
            cells,
            binder.non_negative(written.diffusion or "0", (*keys, "diffusion")),
            self.velocity(written.velocity, (*keys, "velocity")),
        )

    def cells(self, written: schema.Environment, keys: Keys) -> tuple[int, ...]:
        """An axis that is left out has one cell."""
        if written.cells is None:
            if stray := written.model_fields_set & {"diffusion", "velocity"}:
                remedy = "Add `cells`, such as `cells: {x: 40}`."
                raise self.binder.error((*keys, min(stray)), f"only a field has `{min(stray)}`", remedy)
            return ()
        keys = (*keys, "cells")
        if not self.space:
            raise self.binder.error(keys, "`cells` needs space", NEEDS_SPACE)
        self.check_axes(written.cells, keys)
        return tuple(
            self.binder.whole(written.cells.get(axis.name, "1"), (*keys, axis.name), 1, MAX_FIELD_CELLS)
            for axis in self.space
        )

    def check_axes(self, written: Mapping[str, str], keys: Keys) -> None:
        axes = [axis.name for axis in self.space]
        for name in written:
            if name not in axes:
                raise self.binder.error(
                    (*keys, name), f"there is no axis {quote(name)}", suggest(name, axes, "Axes")
                )

    def initial(self, text: str, keys: Keys, axes: list[str], later: Scope, low: float, high: float) -> Law:
        remedy = "The start may use the parameters and, in a field, the axes."
        law = self.binder.law(text, keys, Scope(axes, {**later.barred, **dict.fromkeys(later.names, remedy)}))
        value = self.binder.constant(law.arguments[0]) if law.name == "fixed" else None
        if value is not None and not low <= value <= high:
            raise self.binder.refuse_value(text, keys, value, f"within the range, [{low:g}, {high:g}]")
        return law

    def unless_zero(self, text: str | None, keys: Keys, scope: Scope) -> Formula | None:
        """So a noise that a parameter switches off leaves the limit deterministic."""
        formula = None if text is None else self.binder.formula(text, keys, scope)
        return None if formula is None or fold(formula.expr, self.binder.parameters) == ZERO else formula

    def interaction(
        self, name: str, written: schema.Sum, keys: Keys, variables: Mapping[str, tuple[Variable, ...]]
    ) -> Interaction:
        binder, keys = self.binder, (*keys, name)
        binder.check_name(name, keys, {axis.name: "an axis of space" for axis in self.space})
        index = find_species(binder, written.source, variables, (*keys, "with"))
        theirs = list(variables.values())[index]
        barred = {v.name: f"Write other.{v.name}." for v in theirs} | dict.fromkeys(
            ["t", *self.written], "A kernel depends on the individual alone. Use it in the drift instead."
        )
        scope = Scope([f"other.{v.name}" for v in theirs], barred, categories=categories(theirs, "other."))
        return Interaction(
            name, binder.formula(written.kernel, (*keys, "kernel"), scope), index, math.inf, False
        )

    def jump(self, name: str, written: schema.Jump, keys: Keys, rated: Scope, own: Scope, end: float) -> Jump:
        binder = self.binder
        one_trigger(binder, written, ("rate", "at"), keys)
        to = binder.law(written.to, (*keys, "to"), own)
        if written.at is None:
            return Jump(name, binder.rate(written.rate or "", (*keys, "rate"), rated), to)
        return Jump(
            name, Schedule(scheduled_times(binder, written.at, (*keys, "at"), end), Formula(ONE, "1")), to
        )

    def velocity(self, written: Mapping[str, str], keys: Keys) -> dict[str, Formula]:
        self.check_axes(written, keys)
        remedy = "A velocity may use the axes, t and the variables of the environment that have no cells."
        scope = Scope(
            [*(axis.name for axis in self.space), "t", *self.uniform], dict.fromkeys(self.local, remedy)
        )
        return {axis: self.binder.formula(text, (*keys, axis), scope) for axis, text in written.items()}
