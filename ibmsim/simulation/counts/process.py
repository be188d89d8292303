"""Species without variables, at rates that ignore time: Gillespie's direct method on their counts."""

import time
from collections.abc import Callable

import numpy as np

from ibmsim.formula.emit import Emitter
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr
from ibmsim.formula.written import Formula
from ibmsim.model.population import PopulationModel
from ibmsim.model.terms import expand
from ibmsim.process import Arrays
from ibmsim.simulation.compiled.block import inlined, slot
from ibmsim.simulation.compiled.draws import RandomBlock, exponential, uniform
from ibmsim.simulation.compiled.entry import compile_entry
from ibmsim.simulation.faults import bad_rate, circumstances
from ibmsim.simulation.initial import initial_count
from ibmsim.simulation.portable import Individuals, population_arrays, population_of
from ibmsim.simulation.replicate import Replicate
from ibmsim.simulation.size import capped, population_limit

CHUNK = 4_000_000


class Counts(RandomBlock):
    constants: Floats
    limit: float
    counts: Floats
    time: float
    next: float  # of the next event, or negative if it is still to be drawn
    events: int
    proposals: int
    fault: int  # the event whose rate is bad, from 1
    fault_value: float
    times: Floats
    rows: Floats
    wanted: int
    filled: int


# Each event waits for the last one's counts, which tuples keep in registers.
Numbers = tuple[float, ...]
load: Callable[[Counts], Numbers] = slot()
weigh: Callable[[Counts, Numbers], tuple[Numbers, float]] = slot()  # the events' rates cumulated, and in all
change: Callable[[Counts, Numbers, Numbers, float], tuple[Numbers, float]] = slot()  # new counts, their sum
record: Callable[[Counts, int], None] = slot()


@inlined
def propensity(s: Counts, n: float, rate: float, event: int) -> float:
    """The rate of nobody may be undefined, and one within rounding of zero is zero."""
    if 0 <= rate < 1e300:  # quicker than a test for infinity
        return n * rate
    if n > 0 and not -1e-12 <= rate < 0:
        s.fault, s.fault_value = event + 1, rate
    return 0.0


def gillespie(s: Counts) -> int:
    """Returns 1 if the population passed its limit."""
    stop, now, upcoming, full = s.times[s.filled], s.time, s.next, False
    events, last, counts = s.events, s.events + CHUNK, load(s)
    while events < last and not full:
        edges, total = weigh(s, counts)
        if s.fault:
            break
        if upcoming < 0:
            upcoming = now + exponential(s) / total
        if upcoming <= stop:
            now, upcoming = upcoming, -1.0
            counts, living = change(s, counts, edges, uniform(s) * total)
            full = living > s.limit
            events += 1
            continue
        record(s, s.filled)
        now = stop
        s.filled += 1
        if s.filled == s.wanted:
            break
        stop = s.times[s.filled]
    s.time, s.next, s.events, s.proposals = now, upcoming, events, events
    return int(full)


def _events(model: PopulationModel) -> list[tuple[int, Formula, int, int, bool]]:
    """Whose rate, the rate, whose count changes and by what, and whether the rate is per individual."""
    events = []
    for i, species in enumerate(model.species):
        events += [(i, birth.rate, birth.species, 1, True) for birth in species.births]
        events += [(i, source.rate, i, 1, False) for source in species.immigration]
        events += [(i, species.death, i, -1, True)] if species.death else []
    return events


def _generate(model: PopulationModel) -> tuple[str, list[float]]:
    emitter, events = Emitter(model.parameters), _events(model)
    size = emitter.number(model.K * model.volume)

    def formula(species: int, expr: Expr, exactly: bool) -> str:
        """A division lengthens every event, but n × (1/K) could put a threshold on the wrong side."""
        bindings = {"t": "s.times[row]"}
        for one in model.species[species].interactions:
            n = (
                f"(n{one.source} - 1.0)"
                if one.source == species and not one.include_self
                else f"n{one.source}"
            )
            kernel = float(evaluate(one.kernel.expr, model.parameters))
            scaled = f"{emitter.number(kernel)} / {size}" if exactly else emitter.number(kernel / model.K)
            bindings[one.name] = f"({n} * {scaled})"
        return emitter.source(expr, bindings)

    everyone = range(len(model.species))
    counts, edges = "".join(f"n{i}, " for i in everyone), "".join(f"e{e}, " for e in range(len(events) or 1))
    lines = ["@inlined", "def load(s):", f"    return {''.join(f's.counts[{i}], ' for i in everyone)}"]
    lines += ["@inlined", "def weigh(s, counts):", f"    {counts}= counts", "    e0 = 0.0"]
    for e, (i, rate, _, _, each) in enumerate(events):
        source = formula(
            i, rate.expr, None in expand(rate.expr, {one.name for one in model.species[i].interactions}, 3)
        )
        before = f"e{e - 1} + " if e else ""
        lines.append(f"    e{e} = {before}propensity(s, {f'n{i}' if each else size}, {source}, {e})")
    lines += [f"    return ({edges}), e{max(len(events) - 1, 0)}"]
    lines += [
        "@inlined",
        "def change(s, counts, edges, point):",
        f"    ({counts}), ({edges}) = counts, edges",
    ]
    for i in everyone:
        # Events are told apart without a jump, which would be guessed wrong half the time.
        steps = [step * (target == i) for _, _, target, step, _ in events] or [0]
        lines.append(f"    n = n{i} + {steps[-1]}.0")
        for e in reversed(range(len(steps) - 1)):
            if steps[e] != steps[e + 1]:
                lines.append(f"    n = pick(point < e{e}, n{i} + {steps[e]}.0, n)")
        lines.append(f"    s.counts[{i}] = n{i} = n")
    lines += [f"    return ({counts}), {' + '.join(f'n{i}' for i in everyone)}"]
    lines += ["def record(s, row):", f"    {counts}= load(s)"]
    cells = []
    for i, species in enumerate(model.species):
        n = f"n{i}"
        cells += [n, f"{n} / {size}"]
        cells += [
            f"{n} * {formula(i, f.expr, True)} / {size} if {n} else 0.0" for f in species.observe.values()
        ]
    lines += [f"    s.rows[row * {len(cells)} + {c}] = {cell}" for c, cell in enumerate(cells)]
    imports = [
        f"from {__name__} import propensity",
        "from ibmsim.simulation.compiled.block import inlined, pick",
    ]
    return "\n".join(imports + lines), emitter.constants


class CountProcess:
    def __init__(self, model: PopulationModel) -> None:
        began = time.perf_counter()
        self.model, self.template = model, Counts()
        self.template.limit = population_limit(model, [0] * len(model.species), 2**53)
        source, constants = _generate(model)
        self.entry = compile_entry(gillespie, Counts, source)
        self.template.constants, self.template.next = np.array(constants), -1.0
        self.template.counts = np.array([initial_count(species) for species in model.species])
        self.compile_seconds = time.perf_counter() - began

    def start(self, seed: np.random.SeedSequence) -> "CountPath":
        s = Counts(self.template)
        s.counts = s.counts.copy()
        s.take_stream(np.random.SFC64(seed))
        return CountPath(self, s)

    def resume(self, saved: Arrays) -> "CountPath":
        s = Counts(self.template)
        s.restore(saved)
        s.limit = self.template.limit
        return CountPath(self, s)

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> "CountPath":
        path = self.start(seed)
        s = path.state
        s.time, s.events, s.proposals = (portable[key].item() for key in ("time", "events", "proposals"))
        s.counts = np.array([one.count for one in population_of(self.model, portable)])
        return path


class CountPath(Replicate[Counts]):
    def __init__(self, process: CountProcess, state: Counts) -> None:
        super().__init__(state)
        self.process = process

    def _fill(self, times: Floats, rows: Floats) -> None:
        s, model = self.state, self.process.model
        s.times, s.rows, s.wanted, s.filled = times, np.empty(rows.size), len(times), 0
        full = len(times) and self.process.entry(s.address)
        self.filled = s.filled
        rows[: s.filled] = s.rows.reshape(rows.shape)[: s.filled]
        if full:
            raise capped(int(s.limit), s.time)
        if s.fault:
            i, rate = _events(model)[s.fault - 1][:2]
            values = {
                one.name: float(evaluate(one.kernel.expr, model.parameters))
                * (s.counts[one.source] - (one.source == i and not one.include_self))
                / model.K
                for one in model.species[i].interactions
                if one.name in rate.names
            }
            raise bad_rate(rate, s.fault_value, circumstances(model.species[i].name, values, s.time))

    def save(self) -> Arrays:
        self.state.times = self.state.rows = np.empty(0)
        return {name: values.copy() for name, values in self.state.save().items()}

    def portable(self, saved: Arrays) -> Arrays:
        counts = [Individuals(int(count)) for count in self.state.counts]
        return self._progress(self.state.fault > 0) | population_arrays(self.process.model, counts)
