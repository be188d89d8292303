"""A model arranged for cohorts: interactions as sums, events as outcomes, formulas as programs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ibmsim.formula.boxes import parts_of
from ibmsim.formula.derivative import simplify
from ibmsim.formula.interval import Program
from ibmsim.formula.tree import COMPARISONS, ONE, Call, Expr, Name, call, names, product, substitute, walk
from ibmsim.formula.written import Formula, Law
from ibmsim.limits.cohorts import characteristics
from ibmsim.limits.cohorts.characteristics import Rules, Scratch
from ibmsim.limits.density.kernels import OTHER, split
from ibmsim.model.events import Event, Product, Schedule, Threshold
from ibmsim.model.population import Group, Interaction, PopulationModel, Species

_DOMAINS = {"rate": (0.0, math.inf), "probability": (0.0, 1.0), "formula": (-math.inf, math.inf)}
_BOUNDARIES = {
    "closed": characteristics.CLOSED,
    "periodic": characteristics.PERIODIC,
    "absorbing": characteristics.ABSORBING,
}


@dataclass(frozen=True)
class Sum:
    """Σ mass × kernel over a species. Unless it is `paired`, the kernel reads the other's variables alone."""

    name: str
    species: int
    kernel: Formula
    paired: bool


@dataclass(frozen=True, eq=False)
class Outcome:
    """One kind of product of an event: the mutants, say, or the others."""

    event: Event
    product: Product
    number: Expr  # expected, for each event
    laws: tuple[tuple[str, Law], ...]  # in the order in which they apply
    reads: frozenset[str]  # all that the product's state depends on
    copied: frozenset[str]  # the variables that it takes over unchanged

    @property
    def is_clone(self) -> bool:
        """Whether it joins the cohort of its actor."""
        return not self.laws and self.product.species == self.event.actor


def has_jumps(expr: Expr) -> bool:
    """Whether a formula holds a test."""
    return any(isinstance(node, Call) and node.op in (*COMPARISONS, "floor") for node in walk(expr))


class Life:
    """What happens to the cohorts of one species. Arrivals are the acts of an extra species."""

    def __init__(self, model: PopulationModel, species: Species, sums: list[Sum]) -> None:
        """Adds to `sums` those that it feels."""
        self.species, self.names = species, species.variable_names
        self.mobile = [self.names.index(name) for name in species.dynamics]
        self._interactions = {each.name: _as_sums(each, sums) for each in species.interactions}
        used = [f.expr for f in species.formulas()] + [
            a for law in species.every_law() for a in law.arguments
        ]
        read = frozenset().union(*(names(self.resolved(expr)) for expr in used))
        self.felt = [one for one in sums if one.name in read]
        self.inputs = ("t", *self.names, *(one.name for one in self.felt))
        self.outcomes = [
            outcome
            for event in species.events
            for each in event.products
            for outcome in self._outcomes(model, event, each)
        ]
        self.thresholds = [event for event in species.events if isinstance(event.trigger, Threshold)]
        self.formulas: list[tuple[Formula, str]] = []  # each with its kind, a key of _DOMAINS
        self.integrals: dict[Outcome | Sum | str, int] = {}  # a column of the moments; a text is a counter

    def resolved(self, expr: Expr) -> Expr:
        """With sums in place of the interactions."""
        return substitute(expr, self._interactions)

    def _outcomes(self, model: PopulationModel, event: Event, made: Product) -> Iterator[Outcome]:
        count, laws = made.mean_count, tuple(made.laws.items())
        kinds = [(count, laws)]
        if made.mutation:
            chance = made.mutation.probability.expr
            kinds = [
                (count * (ONE - chance), laws),
                (count * chance, (*laws, *made.mutation.offspring.items())),
            ]
        for number, drawn in kinds:
            drawn = tuple((name, self.resolved_law(law)) for name, law in drawn)
            copied = frozenset(model.species[made.species].variable_names) - {name for name, _ in drawn}
            read = copied.union(*(self.resolved_law(law).names for law in event.draws.values()))
            read = read.union(*(law.names for _, law in drawn))
            yield Outcome(event, made, simplify(self.resolved(number)), drawn, read, copied)

    def resolved_law(self, law: Law) -> Law:
        """As `resolved`."""
        return replace(law, arguments=tuple(map(self.resolved, law.arguments)))

    def translate(self, sources: list[Sum]) -> None:
        """Write the program, which also integrates over time the kernels of these sums over this species."""
        growth: dict[int, float] = {}
        integrated: list[int] = []

        def add(written: Formula, kind: str, expr: Expr | None = None) -> int:
            self.formulas.append((replace(written, expr=self.resolved(expr or written.expr)), kind))
            return len(self.formulas) - 1

        def integrate(key: Outcome | Sum | str, formula: int) -> None:
            integrated.extend({formula} - set(integrated))
            self.integrals[key] = integrated.index(formula)

        for dynamics in self.species.dynamics.values():
            assert dynamics.drift is not None
            add(dynamics.drift, "formula")
        for event in (event for event in self.species.events if isinstance(event.trigger, Formula)):
            rate = add(event.rate, "rate")
            growth[rate] = -float(event.removes_actor)
            for chance in list(event.formulas())[1:]:
                add(chance, "probability")
            if event.counter:
                integrate(event.counter, rate)
            for outcome in (outcome for outcome in self.outcomes if outcome.event is event):
                flux = rate
                if outcome.number != ONE:
                    litter = outcome.product.count or event.rate
                    flux = add(Formula(event.rate.expr * outcome.number, litter.text, litter.place), "rate")
                if outcome.is_clone:
                    growth[flux] = growth.get(flux, 0.0) + 1
                else:
                    integrate(outcome, flux)
        for one in sources:
            own = substitute(one.kernel.expr, {OTHER + name: Name(name) for name in self.names})
            integrate(one, add(one.kernel, "formula", own))
        tests = [next(event.formulas()) for event in self.thresholds]
        thresholds = [add(test, "formula", call("and", test.expr, ONE)) for test in tests]
        self._assemble(growth, integrated, thresholds)

    def _assemble(self, growth: dict[int, float], integrated: list[int], thresholds: list[int]) -> None:
        program, scope = Program({}, len(self.inputs)), {name: i for i, name in enumerate(self.inputs)}
        handles = [program.add(formula.expr, scope) for formula, _ in self.formulas]
        code = program.code.tolist()
        steps = [word for handle in handles for word in code[handle + 2 : handle + 2 + 5 * code[handle]]]
        moving = [self.species.variables[i] for i in self.mobile]
        self.rules = Rules(
            steps=np.array(steps, np.int64).reshape(-1, 5),
            results=np.array([code[handle + 1] for handle in handles], np.int64),
            domains=np.array([(*_DOMAINS[kind], 1e-11) for _, kind in self.formulas]).reshape(-1, 3),
            growth=np.array([growth.get(i, 0.0) for i in range(len(handles))]),
            integrated=np.array(integrated, np.int64),
            thresholds=np.array(thresholds, np.int64),
            mobile=np.array(self.mobile, np.int64),
            boundaries=np.array([_BOUNDARIES[v.boundary] for v in moving], np.int64),
            ranges=np.array([(v.low, v.high) for v in moving], float).reshape(-1, 2),
        )
        widths = (
            len(handles),
            len(moving) + 1,
            len(moving) + 1,
            len(integrated),
            len(moving) + len(integrated),
        )
        self.scratch = Scratch(np.tile(program.registers(), (6, 1)), *(np.zeros((4, n)) for n in widths))


def _as_sums(interaction: Interaction, sums: list[Sum]) -> Expr:
    """An interaction as a formula of the individual and of sums. A sum that pairs nobody is shared."""
    terms = split(interaction, ())
    kernels = [product([term.source, *term.couplings]) for term in terms]
    parts = []
    for term, kernel in zip(terms, kernels, strict=True):
        written = replace(interaction.kernel, expr=simplify(kernel))
        new = Sum(f"sum {len(sums)}", interaction.source, written, bool(term.couplings))
        known = [one for one in sums if not one.paired and replace(one, name=new.name) == new]
        sums.extend([] if known else [new])
        parts.append(simplify(term.target * Name((known or [new])[0].name)))
    return reduce(Expr.__add__, parts)


class Plan:
    """The lives of all species, then that of the arrivals."""

    def __init__(self, model: PopulationModel) -> None:
        """`model` has its parameters filled in."""
        self.model = model
        self.sums: list[Sum] = []
        arrivals = tuple(event for event in model.events if event.actor is None)
        acting = [replace(one, events=one.actions) for one in model.species]
        outside = Species("immigration", (), (), arrivals, {}, (), {})
        self.lives = [Life(model, one, self.sums) for one in (*acting, outside)]
        felt = [one for one in self.sums if any(one in life.felt for life in self.lives)]
        self.shared, self.paired = [s for s in felt if not s.paired], [s for s in felt if s.paired]
        for index, life in enumerate(self.lives):
            life.translate([one for one in self.shared if one.species == index])
        self.due: dict[float, list[Event]] = {}
        for event in model.scheduled:
            assert isinstance(event.trigger, Schedule)
            for time in event.trigger.times:
                self.due.setdefault(time, []).append(event)
        self.exprs = list(_every_formula(model))
        self._parts: dict[tuple, tuple[Expr, ...]] = {}

    def parts(self, name: str, laws: tuple[tuple[str, Law], ...]) -> tuple[Expr, ...]:
        """The parts of the model's formulas that read one variable alone, or others that `laws` tie to it."""
        if (name, laws) not in self._parts:
            tied = {other: law.arguments[0] for other, law in laws if law.name == "fixed" and law.names}
            exprs = [*self.exprs, *(substitute(expr, tied) for expr in self.exprs), *tied.values()]
            found = (part for expr in exprs for part in parts_of(expr, {name}))
            self._parts[name, laws] = tuple(dict.fromkeys(found))
        return self._parts[name, laws]


def _every_formula(model: PopulationModel) -> Iterator[Expr]:
    """A kernel comes twice: once with the names of the other individual's variables as the plain ones."""
    for species in model.species:
        yield from (formula.expr for formula in (*species.formulas(), *species.observe.values()))
        initial = [
            law for group in species.initial if isinstance(group, Group) for law in group.state.values()
        ]
        yield from (argument for law in (*species.every_law(), *initial) for argument in law.arguments)
        for kernel in (interaction.kernel for interaction in species.interactions):
            swapped = {
                n: Name(n.removeprefix(OTHER) if n.startswith(OTHER) else OTHER + n) for n in kernel.names
            }
            yield from (kernel.expr, substitute(kernel.expr, swapped))
