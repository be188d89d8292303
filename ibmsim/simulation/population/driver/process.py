"""A model made ready to run: compiled, and able to start or resume replicates."""

import math
import time

import numpy as np

from ibmsim.formula.emit import declare_tables
from ibmsim.model.environment_noise import EnvironmentNoise
from ibmsim.process import Arrays
from ibmsim.simulation.compiled.parallel import Order, compile_in_parallel
from ibmsim.simulation.initial import initial_count, initial_states
from ibmsim.simulation.population.coupling.step_limit import limit_step
from ibmsim.simulation.population.coupling.steps import FIRST_STEP
from ibmsim.simulation.population.driver.environment import Surroundings
from ibmsim.simulation.population.driver.layout import Layout
from ibmsim.simulation.population.driver.path import NOT_SAVED, IndividualPath
from ibmsim.simulation.population.driver.portable import load_state
from ibmsim.simulation.population.driver.staging import allocate_staging
from ibmsim.simulation.population.driver.windows import Windows
from ibmsim.simulation.population.engine import engine
from ibmsim.simulation.population.motion.state import SLOPES
from ibmsim.simulation.population.planning.plan import Plan
from ibmsim.simulation.population.planning.shape import Shape
from ibmsim.simulation.population.planning.source import assignments, generate
from ibmsim.simulation.population.planning.state import ALL_ARMED, CLASSES, RINGS
from ibmsim.simulation.population.planning.tables import fill_tables, structure
from ibmsim.simulation.population.proposals.state import AHEAD, QUEUED
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.storage.pool import REFILL, arrange
from ibmsim.simulation.population.weights.update import UPDATE_SLOTS, update_weights
from ibmsim.simulation.size import population_limit


class IndividualProcess:
    """A `process.Process` that follows individuals."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.shape = plan, Shape(plan)
        shape, began = self.shape, time.perf_counter()
        stored = [bool(species.variables) or not shape.COUNT_ONLY for species in plan.model.species]
        limit = population_limit(plan.model, [(60 + 48 * shape.WIDTH) * rows for rows in stored])
        source, constants = generate(plan, shape)
        shared = assignments({name: getattr(shape, name) for name in UPDATE_SLOTS} | {"AXES": 3})
        self.tables = State()
        fill_tables(self.tables, plan, shape, constants)
        self.tables.limit = limit
        source += assignments({"FIXED": structure(self.tables)})
        orders: list[Order] = [(engine, State, source), (arrange, State, ""), (update_weights, State, shared)]
        if shape.STEP_LIMITED:
            orders.insert(2, (limit_step, State, assignments({"FROZEN": shape.FROZEN, "FRESH": shape.FRESH})))
        reading = declare_tables(plan.model.tables)
        orders = [(one, block, text + reading * (one is not arrange)) for one, block, text in orders]
        entries = compile_in_parallel(orders[:2] if shape.DIRECT else orders)
        self.limit_step = entries[2] if shape.STEP_LIMITED else None
        self.windows = Windows(Layout(plan, shape, entries[1]), entries[0], entries[-1])
        self.compile_seconds = time.perf_counter() - began

    def start(self, seed: np.random.SeedSequence) -> IndividualPath:
        """A replicate at time 0."""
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
        if shape.WATCHED:
            rows[:, shape.ARMED] = ALL_ARMED
        s.queue = generator.random_raw(QUEUED * AHEAD).view(np.int64)
        s.take_stream(generator)
        if shape.GENEALOGY:
            self.windows.ancestry.add_founders(s, rows)
        outside = self._surroundings(s, seed)
        self.windows.lay_out(s, rows)
        return IndividualPath(self.windows, self.limit_step, s, outside)

    def resume(self, saved: Arrays) -> IndividualPath:
        """Go on, bit for bit, from what this very code saved."""
        s = State()
        s.restore(dict.fromkeys(NOT_SAVED, np.empty(0)) | saved)
        s.limit, s.staged_count = self.tables.limit, 0
        s.code, s.constants = self.tables.code, self.tables.constants
        allocate_staging(s, s.staged_room)
        self.windows.layout.fill_pool(s, REFILL)
        tables = self.windows.environment
        noise = EnvironmentNoise(self.plan.model, saved.get("environment_key", []))
        outside = Surroundings(tables, s, noise, saved) if tables else None
        return IndividualPath(self.windows, self.limit_step, s, outside)

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> IndividualPath:
        """Go on, with the same law, from what any version saved."""
        generator, s = np.random.SFC64(seed), self._blank()
        s.time, s.events, s.proposals = (portable[key].item() for key in ("time", "events", "proposals"))
        s.queue = generator.random_raw(QUEUED * AHEAD).view(np.int64)
        s.take_stream(generator)
        if outside := self._surroundings(s, seed):
            outside.restart(portable)
        self.windows.lay_out(s, load_state(s, self.windows, portable))
        return IndividualPath(self.windows, self.limit_step, s, outside)

    def _surroundings(self, s: State, seed: np.random.SeedSequence) -> Surroundings | None:
        """The environment at its start, if there is one."""
        tables = self.windows.environment
        return Surroundings(tables, s, EnvironmentNoise.seeded(self.plan.model, seed)) if tables else None

    def _blank(self) -> State:
        """A state with the model's tables and its working arrays, and nobody in it."""
        s, plan = State(self.tables), self.plan
        s.low, s.high, s.total = s.registers.copy(), s.registers.copy(), np.zeros(s.groups, dtype=np.int64)
        s.result = np.zeros(2 * s.groups * s.boxed + len(plan.observed))
        s.sum_value, s.common = np.full(s.sums, np.nan), np.full(4 * s.sums, -1.0)
        if self.shape.TANGENTS:
            s.sum_estimate, (s.slope, s.slope_error) = np.zeros(s.sums), np.zeros((2, len(s.need) * CLASSES))
        s.term_low, s.term_high = np.zeros((2, (s.terms + 1) * CLASSES))
        s.kernel_per_weight = np.zeros(s.sums + 1)
        s.window = s.motion_window = s.end / 64
        s.drawn, s.litter = np.zeros(len(plan.draws)), np.zeros(len(plan.products), dtype=np.int64)
        s.counters = np.zeros(len(plan.counters) + 1, dtype=np.int64)
        s.tally, s.reach = np.zeros(s.tallies, dtype=np.int64), np.zeros(2 * len(plan.motions))
        s.clear_passages()
        allocate_staging(s, 64)
        s.step_end, s.level_turn, s.cost = math.inf, math.inf, 100.0
        if self.shape.CELLS:
            channels = s.species * s.channels
            s.lookup, s.offset_lookup_size = np.zeros(1, dtype=np.int32), np.ones(s.sums + 1, dtype=np.int64)
            s.ring_bound, s.sum_lowest = np.zeros((s.sums + 1) * (RINGS + 2)), np.zeros(2 * s.sums)
            s.channel_base, s.channel_slope = np.zeros(channels * s.levels**s.local_sums), np.zeros(channels)
            s.channel_balance, s.squares_of = np.zeros(2 * channels), np.zeros(s.species)
            s.level_scale = np.zeros(s.species * s.local_sums)
            s.skin = 2 * self.windows.contact if self.shape.CELL_MOTION else 0.0
        if self.shape.MOVING or self.shape.COUPLED:
            s.slopes = np.zeros(SLOPES * len(plan.motions))
            s.step_statistics = np.zeros(3 * len(plan.motions))
        if self.shape.NARROW or self.shape.STEP_LIMITED:
            s.box, s.velocity, s.span_of_step = map(np.zeros, (2 * len(s.low), 3 * len(plan.motions), 2))
            s.turnover, s.sum_pace = np.zeros(s.species, dtype=np.int64), np.zeros(s.sums)
            s.turnover_rate, s.turnover_memory = np.zeros(s.species), np.zeros(2 * s.species)
        if self.shape.COUPLED:
            s.step, s.step_end = plan.model.run.step or FIRST_STEP * s.end, 0.0
        return s
