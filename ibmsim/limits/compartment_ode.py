"""The density equation of a model of counts, solved in about a millisecond, for those who solve it often."""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import odeint

from ibmsim.errors import RunError
from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.derivative import fold
from ibmsim.formula.emit import PREAMBLE, Emitter
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import ZERO, Expr, Name, call, names
from ibmsim.model import features
from ibmsim.model.compartments import Compartments, K, Reaction, compartment_count, is_compartmental, total
from ibmsim.model.environment import EnvironmentVariable
from ibmsim.model.environment_noise import BLOCK, EnvironmentNoise, kicked_in, noise_steps
from ibmsim.model.events import Schedule
from ibmsim.model.features import Feature
from ibmsim.model.population import PopulationModel
from ibmsim.model.reaction_moments import NoClosedForm, mean_change, releases

FEATURES = frozenset({
    Feature.TRAITS, Feature.INTERACTIONS, Feature.TIME, Feature.CENSUS, Feature.OBSERVABLES, Feature.ARRIVALS,
    Feature.OTHER_SPECIES, Feature.DRAWN_STATES, Feature.MUTATION, Feature.REPLACEMENT,
    Feature.SEVERAL_PRODUCTS, Feature.LITTERS, Feature.CHANGE, Feature.PARTNERS, Feature.SHARED_DRAWS,
    Feature.SCHEDULES, Feature.COUNTED_EVENTS, Feature.CATEGORIES, Feature.DISCRETE_LAWS, Feature.BETA_LAW,
    Feature.ENVIRONMENT, Feature.RANDOM_ENVIRONMENT, Feature.ENVIRONMENT_JUMPS, Feature.RELEASES,
})  # fmt: skip
_MOST_COMPARTMENTS = 64
_TOLERANCE, _FEWEST = 1e-9, 1e-14  # relative, and in individuals
_MOST_STEPS = 10_000  # between two times


class Unsound(Exception):
    """A formula is undefined or a rate negative. The general solver can say where, if it matters."""


def equation_of(model: PopulationModel) -> "CompartmentOde | None":
    """None unless the model is a few counts whose mean change is a formula."""
    if not is_compartmental(model) or features.refusal(model, FEATURES):
        return None
    many = sum(map(compartment_count, model.species)) > _MOST_COMPARTMENTS
    sudden = any(not isinstance(jump.trigger, Schedule) for one in model.environment for jump in one.jumps)
    if many or sudden or any(event.partner for event in model.scheduled):
        return None
    try:
        return CompartmentOde(model)
    except NoClosedForm:
        return None


class CompartmentOde:
    """Serves every model with the same rules. The unknowns are counts, counters and the environment."""

    def __init__(self, model: PopulationModel) -> None:
        self._rules, self._compartments = _rules(model), Compartments(model, large=True)
        compartments = self._compartments
        self._counters = {
            id(event): f"{one.name}.{event.counter}.count"
            for one in model.species
            for event in one.events
            if event.counter
        }
        self._names = [*(c.name for c in compartments.all), *self._counters.values()]
        self._outside = len(self._names)
        self._names += [one.name for one in model.environment]
        self._flow = self._terms(compartments.reactions())
        self._jumps = [(e.trigger, self._terms(list(compartments.reactions_of(e)))) for e in model.scheduled]
        self._columns: dict[str, Expr] = {name: Name(name) for name in self._counters.values()}
        self._columns |= {c.name: Name(c.name) for c in compartments.all}
        self._columns |= {one.column: Name(one.name) for one in model.environment}
        for one, members in zip(model.species, compartments.of_species, strict=True):
            counts = {c: compartments.count(c) for c in members}
            self._columns[f"{one.name}.count"] = total([*counts.values()])
            self._columns[f"{one.name}.density"] = total([*counts.values()]) / K
            for v, trait in enumerate(one.variables):
                for index, value in enumerate(trait.values):
                    alike: list[Expr] = [
                        n for c, n in counts.items() if compartments.all[c].values[v] == index
                    ]
                    self._columns[f"{one.name}.{trait.name}.{value}"] = total(alike)
            for name, formula in one.observe.items():
                each = [(n, compartments.seen_by(formula.expr, c)) for c, n in counts.items()]
                self._columns[f"{one.name}.{name}"] = total([call("where", n, n * f, 0) for n, f in each]) / K

    def serves(self, model: PopulationModel) -> bool:
        return _rules(model) == self._rules

    def _terms(self, reactions: list[Reaction]) -> list[tuple[Reaction, dict[int, Expr]]]:
        """Each reaction with its mean effect on the unknowns."""
        terms = [(reaction, mean_change(reaction)) for reaction in reactions]
        for reaction, change in terms:
            if counter := self._counters.get(id(reaction.event)):
                change[self._names.index(counter)] = ZERO + 1
            change |= {self._names.index(n): a / K for n, a in releases(self._compartments, reaction).items()}
        return terms

    def solve(
        self, model: PopulationModel, columns: Sequence[str], noise: EnvironmentNoise | None = None
    ) -> Floats:
        """[time, column]. Raises `Unsound`, or RunError if the solution cannot be followed."""
        state = np.zeros(len(self._names))
        state[: len(self._compartments.all)] = Compartments(model, large=True).initial_means()
        outside = _Outside(model, self._compartments, self._names, noise or EnvironmentNoise(model, [0, 0]))
        state[self._outside :] = outside.start()
        flow, times = self._function(model, self._flow, True), model.times
        jumps = [(when, self._function(model, terms), terms) for when, terms in self._jumps]
        exprs = [e for reaction, change in self._flow for e in (reaction.rate, *change.values())]
        exprs += [one.drift.expr for one in model.environment if one.drift]
        timed = tuple(fold(expr, model.parameters) for expr in exprs if "t" in names(expr))
        states, now = np.empty((len(times), len(state))), 0.0
        try:
            for stop in sorted(
                {0.0, *_breakpoints(timed, model.end), *model.instants, *outside.kicks, model.end}
            ):
                first, last = np.searchsorted(times, now, "right"), np.searchsorted(times, stop)
                if stop > now:
                    passed = _integrate(flow, state, [now, *times[first:last], stop], model.limit.step)
                    states[first:last], state = passed[1:-1], passed[-1]
                for when, jump, terms in jumps:
                    if isinstance(when, Schedule) and stop in when.times:
                        self._check(model, terms, state, stop, chances=True)
                        state = state + jump(stop, state)
                state = outside.apply(stop, state) if model.environment else state
                states[times == stop], now = state, stop
        except (ArithmeticError, ValueError):
            raise Unsound from None
        states[:, : self._outside] = np.maximum(states[:, : self._outside], 0)
        values = self._check(model, self._flow, states.T, times)
        rows = [np.broadcast_to(evaluate(self._columns[c], values), len(times)) for c in columns]
        return np.reshape(rows, (len(columns), len(times))).T

    def _check(
        self, model: PopulationModel, terms: list[Any], state: Floats, t: Any, chances: bool = False
    ) -> dict[str, Any]:
        """The values of all names. With `chances`, no more may act than there are."""
        values = {**model.parameters, "t": t, **dict(zip(self._names, state, strict=True))}
        for reaction, _ in terms:
            most = state[reaction.actor] + 1e-9 if chances and reaction.actor is not None else np.inf
            rate = evaluate(reaction.rate, values)
            if not ((rate >= -1e-9) & (rate <= most)).all():
                raise Unsound
        return values

    def _function(
        self, model: PopulationModel, terms: list[Any], drifts: bool = False
    ) -> Callable[[float, Floats], list[float]]:
        """Σ rate × mean effect, in plain Python. An empty compartment's rates are not looked at."""
        emitter = Emitter(model.parameters, "c")
        bindings = {"t": "t"} | {name: f"n{i}" for i, name in enumerate(self._names)}
        lines = ["def change(c, t, state):", "    " + "".join(f"n{i}, " for i in range(len(self._names)))]
        lines[-1] += "= state.tolist()"
        lines += [f"    n{i} = n{i} if n{i} > 0 else 0.0" for i in range(self._outside)]
        ranges = [(emitter.number(one.low), emitter.number(one.high)) for one in model.environment]
        lines += [
            f"    n{i} = min(max(n{i}, {low}), {high})" for i, (low, high) in enumerate(ranges, self._outside)
        ]
        lines.append(f"    d = [0.0] * {len(self._names)}")
        for reaction, change in terms:
            lines.append("    if True:" if reaction.actor is None else f"    if n{reaction.actor}:")
            lines.append(f"        rate = {emitter.source(reaction.rate, bindings)}")
            lines += [f"        d[{i}] += rate * {emitter.source(e, bindings)}" for i, e in change.items()]
        for i, (one, (low, high)) in enumerate(zip(model.environment, ranges, strict=True), self._outside):
            if drifts:
                drift = self._compartments.felt_by(one, one.drift.expr) if one.drift else ZERO
                lines.append(f"    d[{i}] += {emitter.source(drift, bindings)}")
                lines.append(f"    d[{i}] *= n{i} > {low} if d[{i}] < 0 else n{i} < {high}")
        constants = emitter.constants if model.tables else emitter.constants.tolist()
        return functools.partial(_compiled("\n".join([*lines, "    return d"])), constants)


class _Outside:
    """The jumps and the noise of the environment, along one solution."""

    def __init__(
        self, model: PopulationModel, compartments: Compartments, names: list[str], noise: EnvironmentNoise
    ) -> None:
        self._model, self._compartments, self._names, self._noise = model, compartments, names, noise
        ends = _noise_steps(model)
        self.kicks = {t: step for step, t in enumerate(((ends[1:] + ends[:-1]) / 2).tolist())}
        self._lengths, self._counts = np.diff(ends), Counter[tuple[int, int]]()
        self._kicks = functools.cache(noise.kicks)

    def start(self) -> list[Floats]:
        return [self._noise.start(index) for index in range(len(self._model.environment))]

    def _values(self, one: EnvironmentVariable, t: float, state: Floats) -> dict[str, Any]:
        values = {**self._model.parameters, "t": t, **dict(zip(self._names, state, strict=True))}
        sums = {i.name: self._compartments.felt_by(one, Name(i.name)) for i in one.interactions}
        return values | {name: evaluate(expr, values) for name, expr in sums.items()}

    def apply(self, t: float, state: Floats) -> Floats:
        """The state after what is due at this time."""
        variables, state = self._model.environment, state.copy()
        levels = state[len(state) - len(variables) :]
        levels[:] = [min(max(x, one.low), one.high) for x, one in zip(levels, variables, strict=True)]
        for index, one in enumerate(variables):
            for number, jump in enumerate(one.jumps):
                if isinstance(jump.trigger, Schedule) and t in jump.trigger.times:
                    count, values = self._counts[index, number], self._values(one, t, state)
                    levels[index], self._counts[index, number] = (
                        self._noise.jumped(index, number, count, values),
                        count + 1,
                    )
        if (step := self.kicks.get(t)) is not None:
            before, (block, row) = state.copy(), divmod(step, BLOCK)
            for index, one in enumerate(variables):
                if one.noise:
                    normal, exponential = self._kicks(index, block)
                    values = self._values(one, t, before)
                    levels[index] = kicked_in(
                        one, values, self._lengths[step], (normal[row], exponential[row])
                    )
        return state


_noise_steps = functools.lru_cache(4)(noise_steps)


def _rules(model: PopulationModel) -> Any:
    return [(one.events, one.interactions, one.observe) for one in model.species], [
        (one.drift, one.interactions) for one in model.environment
    ]


@functools.lru_cache(16)
def _compiled(source: str) -> Callable[..., list[float]]:
    scope: dict[str, Any] = {}
    exec(f"{PREAMBLE}\n{source}", scope)
    return scope["change"]


@functools.lru_cache(16)
def _breakpoints(exprs: tuple[Expr, ...], end: float) -> list[float]:
    return list(breakpoints(exprs, "t", 0.0, end, {}))


def _integrate(flow: Callable[..., Any], state: Floats, times: list[float], step: float | None) -> Floats:
    """Never beyond the last time, where a rate may jump."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the message is read below
        states, report = odeint(
            flow, state, times, tfirst=True, tcrit=times[-1:], rtol=_TOLERANCE, atol=_FEWEST,
            mxstep=_MOST_STEPS, hmax=step or 0.0, full_output=True,
        )  # fmt: skip
    if "successful" not in report["message"] or (states > 1e100).any():
        raise RunError("the solution grows without bound, or changes too fast to follow")
    if not np.isfinite(states).all():
        raise Unsound
    return np.asarray(states)
