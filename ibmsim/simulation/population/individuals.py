"""A process that follows individuals, and one replicate of it."""

import math
import time

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays
from ibmsim.simulation.compiled.parallel import Order, compile_in_parallel
from ibmsim.simulation.initial import initial_count, initial_states
from ibmsim.simulation.population import genealogy, upkeep
from ibmsim.simulation.population.engine import AUDIT, CATCH_UP, END_STEP, OBSERVE, PROPOSE, engine
from ibmsim.simulation.population.faults import explain
from ibmsim.simulation.population.layout import Layout
from ibmsim.simulation.population.plan import Plan
from ibmsim.simulation.population.portable import export, load
from ibmsim.simulation.population.shape import Shape
from ibmsim.simulation.population.source import assignments, generate
from ibmsim.simulation.population.state import (
    AHEAD,
    CAPPED,
    CLASSES,
    FAULT,
    QUEUED,
    REGRID,
    SHELLS,
    SLOPES,
    State,
)
from ibmsim.simulation.population.step_limit import limit_step
from ibmsim.simulation.population.steps import (
    FIRST_STEP,
    estimate_turnover,
    next_coupled_step,
    next_sudden,
    upheaval,
)
from ibmsim.simulation.population.storage import MOMENTS, REFILL, arrange
from ibmsim.simulation.population.tables import fill_tables, structure
from ibmsim.simulation.population.windows import Windows
from ibmsim.simulation.replicate import Replicate
from ibmsim.simulation.size import capped, population_limit

CHUNK = 400_000  # proposals, or as much other work, between two looks at the clock
SLICE_SECONDS = 0.05
_NOT_SAVED = ("rows", "near", "close", "squares")  # the rows are saved without their gaps


class IndividualProcess:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.shape = plan, Shape(plan)
        shape, began = self.shape, time.perf_counter()
        stored = [bool(species.variables) or not shape.BARE for species in plan.model.species]
        limit = population_limit(plan.model, [(60 + 48 * shape.WIDTH) * rows for rows in stored])
        source, constants = generate(plan, shape)
        shared = assignments({name: getattr(shape, name) for name in upkeep.SLOTS} | {"AXES": 3})
        self.tables = fill_tables(plan, shape, constants)
        self.tables.limit = limit
        source += assignments({"FIXED": structure(self.tables)})
        orders: list[Order] = [(engine, State, source), (arrange, State, ""), (upkeep.upkeep, State, shared)]
        if shape.STEP_LIMITED:
            orders.insert(2, (limit_step, State, assignments({"FROZEN": shape.FROZEN, "FRESH": shape.FRESH})))
        entries = compile_in_parallel(orders[:2] if shape.DIRECT else orders)
        self.limit_step = entries[2] if shape.STEP_LIMITED else None
        self.windows = Windows(Layout(plan, shape, entries[1]), entries[0], entries[-1])
        self.compile_seconds = time.perf_counter() - began

    def start(self, seed: np.random.SeedSequence) -> "IndividualPath":
        generator, s, shape, model = np.random.SFC64(seed), self._blank(), self.shape, self.plan.model
        rng = np.random.Generator(generator)
        states = [
            initial_states(model, one, rng) if one.variables else np.empty((initial_count(one), 0))
            for one in model.species
        ]
        s.total[: s.species] = [len(part) for part in states]
        s.living = int(s.total.sum())
        rows = np.zeros((int(s.total @ s.stored[: s.groups]), s.width))
        for part, one in zip(self.windows.layout.split(s, rows), model.species, strict=True):
            part[:, : len(one.variables)] = states.pop(0)[: len(part)]
        s.ring = generator.random_raw(QUEUED * AHEAD).view(np.int64)
        s.take_stream(generator)
        if shape.GENEALOGY:
            genealogy.found(s, shape, rows)
        self.windows.lay_out(s, rows)
        return IndividualPath(self, s)

    def resume(self, saved: Arrays) -> "IndividualPath":
        s = self._blank()  # a checkpoint of release 1.0 lacks some fields
        s.restore({**s.save(), **dict.fromkeys(_NOT_SAVED, np.empty(0)), **saved})
        s.limit = self.tables.limit
        self.windows.layout.fill_pool(s, REFILL)
        return IndividualPath(self, s)

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> "IndividualPath":
        generator, s = np.random.SFC64(seed), self._blank()
        s.time, s.events, s.proposals = (portable[key].item() for key in ("time", "events", "proposals"))
        s.ring = generator.random_raw(QUEUED * AHEAD).view(np.int64)
        s.take_stream(generator)
        self.windows.lay_out(s, load(s, self.windows.layout, portable))
        return IndividualPath(self, s)

    def _blank(self) -> State:
        s, plan = State(self.tables), self.plan
        s.low, s.high, s.total = s.low.copy(), s.high.copy(), np.zeros(s.groups, dtype=np.int64)
        s.result = np.zeros(2 * s.groups * s.boxed + len(plan.observed))
        s.measured, s.tally = np.full(s.sums, np.nan), np.full(4 * s.sums, -1.0)
        if self.shape.TANGENTS:
            s.sampled, (s.slope, s.bend) = np.zeros(s.sums), np.zeros((2, len(s.need) * CLASSES))
        s.term_low, s.term_high = np.zeros((2, (s.terms + 1) * CLASSES))
        s.sum_unit = np.zeros(s.sums + 1)
        s.window = s.motion_window = s.end / 64
        s.step_end, s.cost = math.inf, 100.0
        if self.shape.CELLS:
            moves = s.species * s.moves
            s.tickets, s.sum_urn_size = np.zeros(1, dtype=np.int32), np.ones(s.sums + 1, dtype=np.int64)
            s.shell, s.sum_lowest = np.zeros((s.sums + 1) * (SHELLS + 2)), np.zeros(2 * s.sums)
            s.move_base, s.move_slope = np.zeros(moves * s.levels**s.crowds), np.zeros(moves)
            s.move_balance, s.squares_of = np.zeros(2 * moves), np.zeros(s.species)
            s.crowd_scale = np.zeros(s.species * s.crowds)
            s.skin = 2 * self.windows.contact if self.shape.ROAMING else 0.0
        if self.shape.MOVING:
            s.slopes, s.strain = np.zeros(SLOPES * len(plan.motions)), np.zeros(3 * len(plan.motions))
        if self.shape.NARROW or self.shape.STEP_LIMITED:
            s.box, s.velocity, s.span_of_step = map(np.zeros, (2 * len(s.low), 3 * len(plan.motions), 2))
            s.turnover, s.sum_pace = np.zeros(s.species, dtype=np.int64), np.zeros(s.sums)
            s.turnover_rate, s.turnover_memory = np.zeros(s.species), np.zeros(2 * s.species)
        if self.shape.COUPLED:
            s.step, s.step_end = plan.model.run.step or FIRST_STEP * s.end, 0.0
        return s


class IndividualPath(Replicate[State]):
    def __init__(self, process: IndividualProcess, state: State) -> None:
        super().__init__(state)
        self.plan, self.shape, self.windows = process.plan, process.shape, process.windows
        self._limit_step = process.limit_step

    def _fill(self, times: Floats, rows: Floats) -> None:
        s, windows, deadline = self.state, self.windows, time.perf_counter() + SLICE_SECONDS
        while self.filled < len(times) and time.perf_counter() < deadline:
            target = float(times[self.filled])
            if not s.begun:
                self._begin()
            self._attend()
            if self.shape.COUPLED and s.adaptive and upheaval(s):
                self._end_step(abruptly=True)
            s.stop, s.pause = min(target, s.until, s.step_end), min(s.proposals + CHUNK, s.review)
            windows.call(s, PROPOSE)
            if s.status or not s.waiting:
                continue
            s.time = s.stop
            if s.time == s.step_end or (s.time == target and self.shape.MOVING):
                self._end_step()
            if s.time == target:
                self._record(rows[self.filled])
                self.filled += 1
            if s.time >= s.until and s.time < s.end:
                windows.refresh(s)

    def _begin(self) -> None:
        s = self.state
        s.begun, s.status = 1, 0
        if self.shape.MOVING and s.time > 0:
            self._finish_saved_motion()
        if self.shape.COUPLED:
            self.windows.call(s, END_STEP)
            s.step_end, s.step_total = min(s.time + s.step, next_sudden(s, s.time)), s.total.copy()
        self.windows.refresh(s, upkeep.KERNELS)

    def _finish_saved_motion(self) -> None:
        """After a restart, move everyone from their own clock to the present, and end the step under way."""
        s = self.state
        self.windows.lay_out(s, None)
        if self.shape.COUPLED and s.status != FAULT:
            s.abrupt = bool(s.adaptive and upheaval(s))
            self.windows.call(s, END_STEP)
            self.windows.lay_out(s, None)
            s.step_start, s.step_events, s.strain = s.time, s.events, np.zeros_like(s.strain)

    def _attend(self) -> None:
        """Do what compiled code has asked for."""
        s = self.state
        while s.status or s.proposals >= s.review:
            if s.status == FAULT:
                raise explain(self.plan, s)
            if s.status == CAPPED:
                raise capped(s.limit, s.time)
            if s.status == REGRID or s.proposals >= s.review:
                self.windows.regrid(s)
            else:
                self.windows.refresh(s)

    def _end_step(self, abruptly: bool = False) -> None:
        """Bring everyone to the present. A step of coupled motion ends at every recorded time."""
        s, windows = self.state, self.windows
        windows.call(s, CATCH_UP)
        if self.shape.COUPLED and s.time > s.step_start and s.status != FAULT:
            s.abrupt = abruptly
            windows.call(s, END_STEP)
            if self.shape.ABSORBED:
                windows.call(s, CATCH_UP)
            if s.adaptive:
                self._choose_step(abruptly)
            s.step_start, s.step_events, s.step_total = s.time, s.events, s.total.copy()
            idle = not (s.living or self.shape.ARRIVALS)
            s.step_end = math.inf if idle else min(s.time + s.step, next_sudden(s, s.time))
            if s.motion_until < math.inf and s.status <= REGRID:
                s.motion_until = s.time  # the correction may have carried individuals out of their boxes
                (windows.regrid if s.status == REGRID else windows.refresh)(s)
        self._attend()

    def _choose_step(self, abruptly: bool) -> None:
        """Set the length of the next step of coupled motion."""
        s, last = self.state, self.state.step
        s.step = min(
            next_coupled_step(s, self.shape.narrow_rates), FIRST_STEP * s.end if abruptly else math.inf
        )
        if self._limit_step:
            # The last pace says little about a far longer step, and nothing after a jump in time.
            jumped = next_sudden(s, s.step_start) == s.time
            s.step = min(s.step, 2 * last, FIRST_STEP * s.end if jumped else math.inf)
            estimate_turnover(s)
            self._limit_step(s.address)
            s.turnover[:] = 0

    def _record(self, row: Floats) -> None:
        s, model = self.state, self.plan.model
        if s.doubt:
            self.windows.call(s, AUDIT)
            self._attend()
        size, at, observed = model.K * model.volume, 0, []
        if self.shape.OBSERVED:
            self.windows.call(s, OBSERVE)
            observed = (s.result[: len(self.plan.observed)] / size).tolist()
        self.windows.layout.arrange(s, MOMENTS)
        moments, values = s.result.tolist(), []
        for index, (species, count) in enumerate(zip(model.species, s.total.tolist(), strict=False)):
            first = 2 * index * s.boxed
            values += [count, count / size, *moments[first : first + 2 * len(species.variables)]]
            values += observed[at : (at := at + len(species.observe))]
        row[:] = values

    def snapshot(self) -> Arrays:
        s, layout = self.state, self.windows.layout
        parts = zip(self.plan.model.species, layout.split(s, layout.gather(s)), strict=True)
        return {
            f"{one.name}.{v}": part[:, c] for one, part in parts for c, v in enumerate(one.variable_names)
        }

    def records(self) -> Arrays:
        return genealogy.records(self.state, self.shape) if self.shape.GENEALOGY else {}

    def save(self) -> Arrays:
        saved = {name: values.copy() for name, values in self.state.save().items() if name not in _NOT_SAVED}
        return saved | {"staged": self.windows.layout.gather_with_clones(self.state)}

    def portable(self, saved: Arrays) -> Arrays:
        s = self.state
        return self._progress(s.status == FAULT) | export(s, self.windows.layout, saved["staged"])
