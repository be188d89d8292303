"""One replicate: call the compiled engine, serve its requests, and record."""

import math
import time

from ibmsim.formula.evaluate import Floats
from ibmsim.process import Arrays
from ibmsim.simulation.compiled import modes
from ibmsim.simulation.population.control import CAPPED, FAULT, REFRESH, RELAYOUT
from ibmsim.simulation.population.coupling.steps import (
    FIRST_STEP,
    counts_jumped,
    estimate_turnover,
    next_coupled_step,
)
from ibmsim.simulation.population.driver.environment import Surroundings
from ibmsim.simulation.population.driver.faults import explain
from ibmsim.simulation.population.driver.invariants import check_invariants
from ibmsim.simulation.population.driver.portable import export_state
from ibmsim.simulation.population.driver.recording import columns
from ibmsim.simulation.population.driver.staging import finish_event, run_scheduled
from ibmsim.simulation.population.driver.windows import Entry, Windows
from ibmsim.simulation.population.engine import ADVANCE, CHECK_RATES, END_STEP, JUDGE_PASSAGES, PROPOSE
from ibmsim.simulation.population.planning.breakpoints import next_breakpoint
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.weights.update import KERNELS
from ibmsim.simulation.replicate import Replicate
from ibmsim.simulation.size import capped

CHUNK = 400_000  # proposals, or as much other work, between two looks at the clock
SLICE_SECONDS = 0.05
# Working memory, large tables, and the rows, which are saved without their gaps.
NOT_SAVED = (
    "near", "close", "squares", "staged", "staged_species", "staged_copies", "withheld",
    "code", "constants", "first_tie", "tie_entry", "tie_key", "tie_weight", "rows",
)  # fmt: skip


class IndividualPath(Replicate[State]):
    """A `process.Path` of individuals."""

    def __init__(
        self, windows: Windows, limit_step: Entry | None, state: State, outside: Surroundings | None
    ) -> None:
        super().__init__(state)
        self._outside = outside
        self.plan, self.shape, self.windows = windows.plan, windows.shape, windows
        self._limit_step, self._checked = limit_step, modes.current() == modes.INTERPRETED
        self._instants, self._scheduled = windows.plan.agenda

    def _fill(self, times: Floats, rows: Floats) -> None:
        """Propose up to the next stop (a recorded time, or the end of a window or step), and deal with it."""
        s, windows, deadline = self.state, self.windows, time.perf_counter() + SLICE_SECONDS
        while self.filled < len(times) and time.perf_counter() < deadline:
            target = float(times[self.filled])
            if not s.begun:
                self._begin()
            self._serve_requests()
            if s.stopped < target:
                s.fill_stopped(rows[self.filled :])
                self.filled = len(times)
                return
            if self.shape.COUPLED and s.adaptive and not self._outside and counts_jumped(s):
                self._end_step(abruptly=True)
            instant = self._instants[s.instants_done]
            if self._outside and self._outside.time == s.time < min(target, instant, s.step_end):
                s.step_end = min(s.step_end, target, instant)
                s.level_turn = (s.time + s.step_end) / 2
            s.stop = min(target, s.until, s.step_end, instant, s.level_turn)
            s.pause = min(s.proposals + CHUNK, s.next_layout)
            if s.stopped == math.inf:
                # Passages wait for what is scheduled at the present time.
                s.deferring = s.time == instant
                windows.call(s, PROPOSE)
                finish_event(s, windows)
                if self._checked:
                    check_invariants(s, windows.layout)
                if s.status or s.behind or not s.waiting:
                    continue
                s.time = s.stop
            if s.time == s.level_turn and s.stopped == math.inf:
                self._let_environment_act(s.step_end)
                continue
            if s.time == s.step_end or (s.time in (target, instant) and self.shape.MOVING):
                self._end_step()
            if s.heap_size and s.heap_time[0] <= s.time and s.stopped == math.inf:
                continue
            if s.time == instant and s.stopped == math.inf:
                self._run_next_scheduled()
                continue
            if s.time == target:
                self._record(rows[self.filled])
                self.filled += 1
            if s.time >= s.until and s.time < s.end:
                windows.refresh(s)

    def _begin(self) -> None:
        """Open the first step and window."""
        s = self.state
        s.begun, s.status = 1, 0
        if self.shape.MOVING and s.time > 0:
            self._finish_saved_motion()
        if self.shape.COUPLED:
            if self._outside and self._outside.time < s.time:
                self._outside.take_turn(s.time)
            self.windows.call(s, END_STEP)
            s.step_end, s.step_total = min(s.time + s.step, next_breakpoint(s, s.time)), s.total.copy()
            if self._outside and self._outside.time > s.time:  # restarted after its turn
                s.step_end = self._outside.time
        self.windows.index(s, look_now=True)
        self.windows.refresh(s, KERNELS)

    def _let_environment_act(self, until: float) -> None:
        """Its turn in the middle of a step."""
        s = self.state
        assert self._outside
        self.windows.call(s, ADVANCE)
        if s.status <= RELAYOUT:
            self._outside.take_turn(until)
        s.level_turn, s.status = math.inf, max(s.status, REFRESH)

    def _run_next_scheduled(self) -> None:
        """Everyone is at the present. Those who then meet a `when` act before the next such event."""
        s, windows = self.state, self.windows
        if (event := self._scheduled[s.instants_done]) >= 0:
            run_scheduled(s, windows, event)
        if self._outside:
            self._outside.add_withheld() if event >= 0 else self._outside.jump()
        s.instants_done += 1
        if self.shape.COUPLED and s.status <= RELAYOUT:
            windows.call(s, END_STEP)  # of no length: it freezes the new sums
            s.step_total, s.step_changes, s.status = s.total.copy(), 0, max(s.status, RELAYOUT)
            s.step_end = min(s.step_end, s.time + s.step) if not s.adaptive else s.time + FIRST_STEP * s.end
            windows.index(s, look_now=True)
        s.status = max(s.status, REFRESH)

    def _finish_saved_motion(self) -> None:
        """After a restart, move everyone from their own clock to the present, and end the step under way."""
        s = self.state
        self.windows.lay_out(s, None)
        if self.shape.COUPLED and s.status != FAULT:
            s.abrupt = bool(s.adaptive and counts_jumped(s))
            self.windows.call(s, END_STEP)
            self.windows.lay_out(s, None)
            s.step_start, s.step_changes, s.step_statistics[:] = s.time, 0, 0

    def _serve_requests(self) -> None:
        """Do what compiled code has asked for."""
        s = self.state
        while s.status or s.proposals >= s.next_layout:
            if s.status == FAULT:
                raise explain(self.plan, s)
            if s.status == CAPPED:
                raise capped(s.limit, s.time)
            if s.status == RELAYOUT or s.proposals >= s.next_layout:
                self.windows.relayout(s)
            else:
                self.windows.refresh(s)

    def _end_step(self, abruptly: bool = False) -> None:
        """Bring everyone to the present. A step of coupled motion ends at every recorded time."""
        s, windows = self.state, self.windows
        windows.call(s, ADVANCE)
        if self.shape.COUPLED and s.time > s.step_start and s.status != FAULT:
            s.abrupt = abruptly
            windows.call(s, END_STEP)
            if self.shape.ABSORBED:
                windows.call(s, ADVANCE)
            if s.adaptive:
                self._choose_step(abruptly)
            s.step_start, s.step_changes, s.step_total = s.time, 0, s.total.copy()
            idle = not (
                s.living or self.shape.ARRIVALS or self._outside or self._instants[s.instants_done] < math.inf
            )
            s.step_end = math.inf if idle else min(s.time + s.step, next_breakpoint(s, s.time))
            windows.index(s, look_now=True)
            if s.motion_until < math.inf and s.status <= RELAYOUT:
                s.motion_until = s.time  # the correction may have carried individuals out of their boxes
                (windows.relayout if s.status == RELAYOUT else windows.refresh)(s)
        self._serve_requests()

    def _choose_step(self, abruptly: bool) -> None:
        """Set the length of the next step of coupled motion."""
        s, last = self.state, self.state.step
        s.step = min(
            next_coupled_step(s, self.shape.narrow_rates), FIRST_STEP * s.end if abruptly else math.inf
        )
        if self._outside:
            s.step = max(min(s.step, s.level_step), FIRST_STEP * s.end)
        if self._limit_step:
            # The last pace says little about a far longer step, and nothing after a jump in time.
            jumped = next_breakpoint(s, s.step_start) == s.time
            s.step = min(s.step, 2 * last, FIRST_STEP * s.end if jumped else math.inf)
            estimate_turnover(s)
            self._limit_step(s.address)
            s.turnover[:] = 0

    def _record(self, row: Floats) -> None:
        """Write the model's columns at the present time."""
        if self.state.unproven:
            self.windows.call(self.state, CHECK_RATES)
            self._serve_requests()
        if self.shape.PASSAGES:
            self.windows.call(self.state, JUDGE_PASSAGES)
        outside = self._outside.means() if self._outside else []
        row[:] = [*columns(self.state, self.windows), *outside, *self.state.passed[: self.state.passages]]

    def snapshot(self) -> Arrays:
        """Every individual's variables."""
        s, layout = self.state, self.windows.layout
        parts = zip(self.plan.model.species, layout.split(s, layout.gather(s)), strict=True)
        return {
            f"{one.name}.{v}": part[:, c] for one, part in parts for c, v in enumerate(one.variable_names)
        } | (self._outside.snapshot() if self._outside else {})

    def records(self) -> Arrays:
        """The genealogy, if it is kept."""
        return self.windows.ancestry.records(self.state) if self.shape.GENEALOGY else {}

    def save(self) -> Arrays:
        """The whole state, with the rows packed."""
        saved = {name: values.copy() for name, values in self.state.save().items() if name not in NOT_SAVED}
        saved |= self._outside.save() if self._outside else {}
        return saved | {"packed": self.windows.layout.gather_with_clones(self.state)}

    def portable(self, saved: Arrays) -> Arrays:
        """The part of the state that means the same to every version."""
        s = self.state
        failed = bool(s.status == FAULT or s.needed or s.staged_count)  # or capped within an event
        outside = self._outside.portable() if self._outside else {}
        return self._progress(failed) | export_state(s, self.windows, saved["packed"]) | outside
