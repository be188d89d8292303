"""Drive the compiled engine: start and resume paths, make room, and put faults into words."""

import math
import time

import numpy as np

from ibmsim.errors import CappedError, InputError, RunError, at_time
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.spelling import quote
from ibmsim.machine import usable_memory
from ibmsim.model import predator_rates
from ibmsim.model.predator_prey import PredatorPreyModel
from ibmsim.process import Arrays
from ibmsim.simulation.compiled.parallel import Order, compile_in_parallel
from ibmsim.simulation.portable import predator_arrays
from ibmsim.simulation.predator_prey import state
from ibmsim.simulation.predator_prey.engine import simulate
from ibmsim.simulation.predator_prey.epochs import renew
from ibmsim.simulation.predator_prey.kinds import DRAWN, FIXED, MEMORYLESS, kind_of
from ibmsim.simulation.predator_prey.source import needs_queue, write_formulas, write_programs
from ibmsim.simulation.predator_prey.state import State
from ibmsim.simulation.replicate import Replicate

_BUDGET = 1_000_000  # steps in one call of `advance`
_MOST_ROWS = 256  # likewise
_FORMULAS = ("code", "constants")  # not saved, since they may hold large tables
_FEWEST_SLOTS = 512
# Prey are only a count, so it is time that they would exhaust.
_MANY_PREY = 10**9

# The arrays that each path has to itself, with their lengths.
_WHOLE = dict.fromkeys(("first", "end", "count"), 2)
_REAL = {"limits": 6, "stops": _MOST_ROWS, "rows": _MOST_ROWS * state.COLUMNS}
_AGED_WHOLE = dict.fromkeys(
    ("queued", "moved", "holes_since_packing", "slices", "next_slot", "first_new", "unbounded", "pieces"), 2
)
_AGED_WHOLE |= dict.fromkeys(("slice_start", "slice_size"), 2 * state.MOST_SLICES)
_AGED_REAL = dict.fromkeys(("slice_total", "next_bound", "new_bound", "envelope_mass"), 2)
_AGED_REAL |= dict.fromkeys(("slice_bound", "slice_sum"), 2 * state.MOST_SLICES)
_AGED_REAL |= dict.fromkeys(("piece_age", "piece_bound"), 2 * state.MOST_PIECES)


class PredatorProcess:
    """A `process.Process` for predators and prey."""

    def __init__(self, model: PredatorPreyModel) -> None:
        self.model, self.ratio = model, model.prey.scale / model.predator.scale
        self.statuses = list(model.predator.statuses.values())
        self.aged = any(kind_of(status) != MEMORYLESS for status in self.statuses)
        self.queues = needs_queue(model)
        self._template = s = State()
        s.prey_scale, s.predator_scale, s.slow = model.prey.scale, model.predator.scale, 1 / self.ratio
        s.prey, s.founders = (
            initial_count(side.scale, side.initial) for side in (model.prey, model.predator)
        )
        s.span, s.spread, s.forced, s.wait, s.reason = 1.0, 0.1, -1, -1.0, state.RESTART
        s.fixed = np.zeros(2)
        self._check_input(s)
        formulas = write_formulas(model, s)
        write_programs(model, s)
        started = time.perf_counter()
        orders: list[Order] = [(simulate, State, formulas), (renew, State, "")]
        entries = compile_in_parallel(orders if self.aged else orders[:1])
        self.simulate, self.renew = entries[0], entries[1] if self.aged else None
        self.compile_seconds = time.perf_counter() - started

    def _check_input(self, s: State) -> None:
        """Refuse what cannot start, and set the fixed durations and the caps."""
        model = self.model
        if not 1e-100 < self.ratio * model.end < 1e100:
            cause = f"on the fast clock the run would last {self.ratio * model.end:.3g}"
            raise InputError(cause, "Bring the two scales closer.", model.scenario.place(("prey", "scale")))
        for r, status in enumerate(self.statuses):
            if status.time and "prey" not in status.time.names:
                try:
                    duration = predator_rates.duration(model, status.time, model.prey.initial)
                except RunError as error:
                    raise InputError(error.cause, error.remedy, error.place) from None
                s.fixed[r] = duration.a if kind_of(status) == FIXED else math.inf
        slot_bytes = (32 if self.queues else 8) * len(self.statuses)
        # Slots double when half are taken, and the old ones live until they are copied.
        self.most_predators = usable_memory().total // (7 * slot_bytes)
        s.most = model.run.max_individuals or max(_MANY_PREY, 100 * (s.prey + s.founders))
        if s.founders > self.most_predators or s.prey + s.founders > s.most:
            limit = f"`run.max_individuals` is {s.most:,}"
            limit = (
                limit if s.prey + s.founders > s.most else f"{self.most_predators:,} predators fit in memory"
            )
            cause = f"the run would start with {s.prey:,} prey and {s.founders:,} predators, but {limit}"
            raise InputError(
                cause, "Lower K, or solve the limit.", model.scenario.place(("predator", "initial"))
            )

    def start(self, seed: np.random.SeedSequence) -> "PredatorPath":
        return PredatorPath(self, self._blank(seed, self._template.founders))

    def _blank(self, seed: np.random.SeedSequence, predators: int) -> State:
        """A state at time 0, with room for so many predators."""
        s = State(self._template)
        s.take_stream(np.random.SFC64(seed))
        for lengths, dtype in (
            (_WHOLE | _AGED_WHOLE if self.aged else _WHOLE, np.int64),
            (_REAL | _AGED_REAL if self.aged else _REAL, np.float64),
        ):
            for name, length in lengths.items():
                setattr(s, name, np.zeros(length, dtype))
        self.make_room(s, max(_FEWEST_SLOTS, 2 * predators + 2))
        return s

    def resume(self, saved: Arrays) -> "PredatorPath":
        s = State()
        s.restore(dict.fromkeys(_FORMULAS, np.empty(0)) | saved)
        s.most, s.code, s.constants = self._template.most, self._template.code, self._template.constants
        return PredatorPath(self, s)

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> "PredatorPath":
        entered = [portable[f"predator/{name}/entered"] for name in self.model.predator.statuses]
        s = self._blank(seed, sum(map(len, entered)))
        s.clock = s.recorded = portable["fast_time"].item()
        s.events, s.proposals, s.prey = (
            portable[key].item() for key in ("events", "proposals", "prey/count")
        )
        s.founders = 0
        for r, (name, times) in enumerate(zip(self.model.predator.statuses, entered, strict=True)):
            order, slots = np.argsort(times, kind="stable"), slice(s.first[r], s.first[r] + len(times))
            s.entered[slots], s.end[r], s.count[r] = times[order], slots.stop, len(times)
            if s.kinds[r] == DRAWN:
                s.due[slots], s.moved[r] = portable[f"predator/{name}/duration"][order], 1
        return PredatorPath(self, s)

    def make_room(self, s: State, capacity: int) -> None:
        """Give each status `capacity` slots, keeping those in use."""
        entered, due, size = s.entered, s.due, capacity * len(self.statuses)
        s.entered, s.capacity = np.zeros(size), capacity
        if self.queues:
            s.due, s.queue_time, s.queue_slot = np.zeros(size), np.zeros(size), np.zeros(size, np.int64)
        for r, (first, end) in enumerate(zip(s.first.tolist(), s.end.tolist(), strict=True)):
            start, stop = r * capacity, r * capacity + end - first
            s.first[r], s.end[r] = start, stop
            if first < end:
                s.entered[start:stop] = entered[first:end]
                if self.queues:
                    s.due[start:stop] = due[first:end]


def initial_count(scale: float, density: float) -> int:
    """To the nearest whole number, a half upwards, whatever the rounding of the product."""
    return math.floor(scale * density * (1 + 4e-16) + 0.5)


class PredatorPath(Replicate[State]):
    """One replicate."""

    def __init__(self, process: PredatorProcess, s: State) -> None:
        super().__init__(s)
        self._process = process

    @property
    def time(self) -> float:
        return max(self.state.clock, self.state.recorded) / self._process.ratio

    def _fill(self, times: Floats, rows: Floats) -> None:
        s, process = self.state, self._process
        wanted = min(len(times), _MOST_ROWS)
        np.multiply(times[:wanted], process.ratio, out=s.stops[:wanted])
        s.wanted, s.filled, s.budget = wanted, 0, _BUDGET
        while s.filled < wanted and s.budget > 0 and not s.fault:
            if s.reason:
                self._renew()
            process.simulate(s.address)
        self.filled = s.filled
        rows[: s.filled] = s.rows[: s.filled * state.COLUMNS].reshape(s.filled, state.COLUMNS)
        if s.fault:
            raise self._error()

    def _renew(self) -> None:
        """Begin the next epoch, with more slots if they ran out."""
        s, process = self.state, self._process
        if s.reason == state.FULL and 2 * s.count.max() > s.capacity:
            if s.count.sum() > process.most_predators:
                s.fault = state.CAPPED
                return
            process.make_room(s, 2 * s.capacity)
        if process.renew:
            process.renew(s.address)
        else:
            s.reason = state.RUNNING

    def snapshot(self) -> Arrays:
        s = self.state
        parts = [s.entered[first:end] for first, end in zip(s.first.tolist(), s.end.tolist(), strict=True)]
        entered, searching = np.concatenate(parts), np.zeros(s.count[0] + s.count[1], dtype=bool)
        searching[: s.count[0]] = True
        return {
            "prey.count": np.array([s.prey]),
            "predator.age": s.recorded - (entered[~np.signbit(entered)] if self._process.aged else entered),
            "predator.searching": searching,
        }

    def save(self) -> Arrays:
        return {name: values for name, values in self.state.save().items() if name not in _FORMULAS}

    def portable(self, saved: Arrays) -> Arrays:
        s = self.state
        slots = [s.first[r] + np.flatnonzero(~np.signbit(s.entered[s.first[r] : s.end[r]])) for r in range(2)]
        entered = [s.entered[own] for own in slots]
        durations = [s.due[own] if kind == DRAWN else None for own, kind in zip(slots, s.kinds, strict=True)]
        progress = self._progress(s.fault not in (0, state.CAPPED))
        return progress | predator_arrays(max(s.clock, s.recorded), s.prey, entered, durations)

    def _error(self) -> RunError:
        """The engine's fault, in the user's terms."""
        s, model = self.state, self._process.model
        when = s.clock / self._process.ratio
        if s.fault == state.CAPPED:
            predators = int(s.count.sum())
            limit = f"the limit of {s.most:,} individuals" if s.prey + predators > s.most else "the memory"
            why = "" if predators else "The predators have died out, and nothing else checks the prey. "
            return CappedError(
                f"{s.prey:,} prey and {predators:,} predators have outgrown {limit} (t = {when:.6g})",
                f"{why}End earlier, lower K, add crowding, or raise `run.max_individuals`.",
            )
        try:
            error = self._explain(model, s.prey / s.prey_scale)
        except RunError as found:
            error = found
        return at_time(error, when)

    def _explain(self, model: PredatorPreyModel, prey: float) -> RunError:
        """Working the rates out again, with NumPy, raises the error that names the formula."""
        s = self.state
        status, age = self._process.statuses[s.fault_status], s.fault_age
        of_prey = s.fault == state.BAD_PREY_RATE
        formulas = (model.prey.birth, model.prey.death) if of_prey else (status.birth, status.death)
        for formula in formulas:
            predator_rates.rate(model, formula, age, prey)
        if of_prey:
            return RunError(
                f"a rate of the prey is negative, undefined or too large at prey = {prey:.6g}",
                "",
                formulas[0].place,
            )
        if s.fault == state.STEEP:
            return predator_rates.not_integrable(status.ending, prey)
        predator_rates.hazard(model, status, age, prey)
        rules = ", ".join(quote(rule.text) for rule in (status.ending, *formulas) if rule.names)
        where = f"at age = {age:.6g}, prey = {prey:.6g}"
        if s.fault == state.ABOVE_BOUND:
            cause = f"the rates {rules} exceed their bound {where}, so the run would not be exact"
            return RunError(
                cause, "This is a fault of ibmsim. Please report it with the scenario.", status.ending.place
            )
        remedy = "Rewrite a quotient that is 0/0 there, or cap the rate with min(..., 1e6)."
        return RunError(f"no finite bound was found for {rules} {where}", remedy, status.ending.place)
