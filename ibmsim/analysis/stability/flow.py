"""The differential equations of the densities of compartments, as formulas that can be searched."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ibmsim.formula import monomials
from ibmsim.formula.derivative import derivative, fold
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.functions import straight_line
from ibmsim.formula.monomials import Terms
from ibmsim.formula.ramps import with_ramps
from ibmsim.formula.tree import ONE, ZERO, Expr, Name, substitute
from ibmsim.limits.adaptive.community import ROUNDING
from ibmsim.model.compartments import Compartments
from ibmsim.model.population import PopulationModel
from ibmsim.model.reaction_moments import litter_means, releases

Face = frozenset[int]  # the compartments that are present


@dataclass(frozen=True)
class Reaction:
    """An event, for an actor and a partner of given compartments. Its formulas use densities alone."""

    rate: Expr  # per unit of K and of time
    needs: Face  # it does not happen without these
    # Each compartment that it changes, by how much on average, and the one that those individuals were in.
    changes: tuple[tuple[int, Expr, int | None], ...]
    positive: tuple[Expr, ...]  # what the user wrote that must not be negative


class Formulas:
    """Several formulas of the densities, with a steep ramp for each threshold. Densities are [..., name]."""

    def __init__(self, exprs: Iterable[Expr], names: Sequence[str]) -> None:
        self.written, self.names = list(exprs), names
        self.exprs = [with_ramps(expr, set(names)) for expr in self.written]
        self._functions = [straight_line(expr) for expr in self.exprs]

    def __call__(self, densities: Floats) -> Floats:
        """The values [..., formula]."""
        values = dict(zip(self.names, np.moveaxis(densities, -1, 0), strict=True))
        table = np.empty((*densities.shape[:-1], len(self.exprs)))
        for index, function in enumerate(self._functions):
            table[..., index] = function(values)
        return table

    def slopes(self, densities: Floats) -> Floats:
        """The derivatives [formula, name] at one point."""
        values = dict(zip(self.names, densities, strict=True))
        return np.array([f(values) for f in self._slopes]).reshape(len(self.exprs), len(self.names))

    @cached_property
    def _slopes(self) -> list:
        return [straight_line(derivative(expr, name)) for expr in self.exprs for name in self.names]


class Sums(Formulas):
    """Formulas that are given term by term, so that their rounding errors are known."""

    def __init__(self, rows: Sequence[Terms], names: Sequence[str]) -> None:
        super().__init__(map(monomials.formula, rows), names)
        self._terms = Formulas((term for row in rows for term in monomials.summands(row)), names)
        self._owners = np.repeat(np.eye(len(rows)), [len(row) for row in rows], axis=1)

    def sizes(self, densities: Floats) -> Floats:
        """The sum of the magnitudes of each formula's terms."""
        return self._owners @ np.abs(self._terms(densities))

    def slope_sizes(self, densities: Floats) -> Floats:
        """The same for `slopes`."""
        return self._owners @ np.abs(np.nan_to_num(self._terms.slopes(densities)))


class Flow:
    """dx/dt = Σ rate × change, over the reactions. Formulas call each density by its entry in `names`."""

    def __init__(self, names: Sequence[str], reactions: Sequence[Reaction], initial: Floats) -> None:
        self.names, self.reactions, self.initial = list(names), reactions, initial
        self.size = len(names)
        self.typical = np.where(initial > 0, initial, initial.max() or 1)
        self._faces: dict[Face, list[Terms]] = {}
        everywhere = self.on(frozenset(range(self.size)))
        self.change = Sums(everywhere, self.names)
        laws = monomials.relations(everywhere).values()
        # The weights [law, compartment] of the sums that never change.
        self.conserved = np.array([[w.get(i, 0) for i in range(self.size)] for w in laws]).reshape(
            -1, self.size
        )

    def on(self, face: Face) -> list[Terms]:
        """The rate of change of every compartment, while only these are present."""
        if face not in self._faces:
            absent = {name: 0.0 for i, name in enumerate(self.names) if i not in face}
            parts: list[list[tuple[float, Terms]]] = [[] for _ in self.names]
            for reaction in (r for r in self.reactions if r.needs <= face):
                rate = monomials.expand(fold(reaction.rate, absent))
                for index, amount, _ in reaction.changes:
                    parts[index].append((1, monomials.times(rate, monomials.expand(fold(amount, absent)))))
            self._faces[face] = [monomials.combine(part) for part in parts]
        return self._faces[face]

    def closure(self, face: Face, surely: bool) -> Face:
        """With the compartments that these fill, at all densities if `surely`, else at some."""
        while (
            filled := {
                i for i, terms in enumerate(self.on(face)) if terms and (monomials.sign(terms) or not surely)
            }
            - face
        ):
            face |= filled
        return face

    def per_capita(self, face: Face) -> list[Terms]:
        """The growth rate of each compartment that is present."""
        return [monomials.over(self.on(face)[i], Name(self.names[i])) for i in sorted(face)]

    def is_valid(self, densities: Floats) -> bool:
        """Whether no rate of those present is negative or undefined."""
        values, face = dict(zip(self.names, densities, strict=True)), face_of(densities)
        return all(
            -ROUNDING <= evaluate(expr, values) < np.inf
            for reaction in self.reactions
            if reaction.needs <= face
            for expr in reaction.positive
        )


def face_of(densities: Floats) -> Face:
    """The compartments that are present."""
    return frozenset(np.flatnonzero(densities > 0).tolist())


def flow_of(model: PopulationModel) -> Flow:
    """Of species whose only variables are categorical. The environment follows the compartments."""
    compartments = Compartments(model, large=True, guarded=False)
    names = [c.name for c in compartments.all] + [one.name for one in model.environment]
    counts: dict[str, Expr] = {c.name: Name(c.name) * model.K for c in compartments.all}
    constants, reactions = {**model.parameters, "distance": 0.0}, []

    def known(expr: Expr) -> Expr:
        return fold(substitute(expr, counts), constants)

    for one in compartments.reactions():
        changes: list[tuple[int, Expr, int | None]] = [(c, -ONE, None) for c in one.removed]
        for litter in one.litters:
            origin = (
                (one.partner if litter.product.copies == "partner" else one.actor)
                if litter.product.same
                else None
            )
            changes += [(c, mean, origin) for c, mean in litter_means(one, litter).items()]
        changes += [(names.index(name), mean, None) for name, mean in releases(compartments, one).items()]
        needs = frozenset(c for c in (one.actor, one.partner) if c is not None)
        written = known(compartments.seen_by(one.event.rate.expr, one.actor))
        amounts = tuple((c, known(amount), origin) for c, amount, origin in changes)
        reactions += [Reaction(known(one.rate / model.K), needs, amounts, (written,))] * (written != ZERO)
    for variable in model.environment:
        if variable.drift:
            drift = known(compartments.felt_by(variable, variable.drift.expr))
            reactions.append(Reaction(drift, frozenset(), ((names.index(variable.name), ONE, None),), ()))
    levels = [float(evaluate(one.initial.arguments[0], model.parameters)) for one in model.environment]
    return Flow(names, reactions, np.r_[compartments.initial_means() / model.K, levels])


def labels_of(model: PopulationModel) -> list[str]:
    """For the user, in the order of `flow_of`."""
    found = []
    for c in Compartments(model).all:
        species = model.species[c.species]
        values = (f".{v.name}.{v.values[k]}" for v, k in zip(species.variables, c.values, strict=True))
        found.append(species.name + "".join(values))
    return found + [one.column for one in model.environment]
