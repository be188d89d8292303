"""Keep a replicate's bounds true and tight: redo them as counts change, time passes and states spread."""

import math
from collections.abc import Callable

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.population.control import FINE, RELAYOUT
from ibmsim.simulation.population.driver.ancestry import Ancestry
from ibmsim.simulation.population.driver.environment import EnvironmentTables
from ibmsim.simulation.population.driver.faults import unbounded
from ibmsim.simulation.population.driver.layout import Layout
from ibmsim.simulation.population.engine import ADVANCE, CHECK_RATES, INDEX, RECACHE, WEIGH_EACH
from ibmsim.simulation.population.planning.state import TIME
from ibmsim.simulation.population.state import State
from ibmsim.simulation.population.weights.update import (
    CAPS,
    CHANGING_KERNELS,
    HULLS,
    KERNELS,
    TABULATE,
    WEIGH,
    WIDEN,
)

Entry = Callable[[int], int]
PADDING = 0.15  # of the span of the states present, on either side
AMORTISED = 16  # a window may hold this many times the proposals that its refresh costs
# Two individuals close in by more than this many sd with a chance of 3e-12 in a window.
DEVIATIONS = 7.0


class Windows:
    """Decides when bounds are redone, and for how long they are to hold."""

    def __init__(self, layout: Layout, engine: Entry, update: Entry) -> None:
        self.layout, self.plan, self.shape = layout, layout.plan, layout.shape
        self._engine, self._update_weights, self._timed = engine, update, layout.plan.timed
        self.environment = EnvironmentTables(layout) if self.shape.ENVIRONMENT else None
        self.ancestry = Ancestry(self.plan, self.shape, self.call)
        self.contact = min(layout.ranges, default=0.0) or 1e-3 * min(layout.lengths, default=0.0)

    def call(self, s: State, task: int) -> None:
        """Run one task of `engine.py`."""
        s.task = task
        self._engine(s.address)

    def _update(self, s: State, steps: int) -> None:
        """Take these steps of `weights/update.py`, or bound each individual's rates in the direct engine."""
        if not self.shape.DIRECT:
            s.task = steps
            self._update_weights(s.address)
        elif steps & WEIGH:
            s.low[TIME], s.high[TIME], s.unproven, s.cost = s.time, s.until, 0, 2 + s.living
            self.call(s, WEIGH_EACH)

    def relayout(self, s: State) -> None:
        """Lay the population out anew, and bound it."""
        self.lay_out(s, None)
        self.refresh(s, KERNELS)

    def lay_out(self, s: State, rows: Floats | None, tight: bool = False) -> None:
        """Lay out `rows`, or else those present.

        `tight` leaves no room around states and counts, for rates that are infinite just beside them.
        """
        if rows is None:
            self._advance_all(s)
            if s.status > RELAYOUT:
                return
            rows = self.layout.gather(s)
        if self.shape.GENEALOGY:
            self.ancestry.prune(s, rows)
        s.status, s.padding, s.slack = FINE, 0.0 if tight else PADDING, 1.0
        self.layout.lay_out(s, rows)
        self.index(s)
        if self.shape.CACHED_SUMS:
            self.call(s, RECACHE)
        s.next_layout = s.proposals + 100_000 + 50 * (len(rows) + s.cells)
        s.laid_out, s.unproven_checked = s.living, 0
        s.motion_until = s.time if self.shape.MOVING else math.inf

    def index(self, s: State, look_now: bool = False) -> None:
        """Enter the rows in a new agenda, after they have changed places, or their states if `look_now`."""
        if self.shape.WATCHED and not 2 * s.pool <= s.heap_room <= 8 * s.pool:
            s.heap_room = 2 * s.pool
            s.heap_time, (s.heap_bucket, s.heap_place) = (
                np.zeros(s.heap_room),
                np.zeros((2, s.heap_room), np.int32),
            )
        if self.shape.WATCHED or self.shape.TALLIES:
            s.look_now = look_now
            self.call(s, INDEX)

    def _advance_all(self, s: State) -> None:
        """Bring everyone to the present."""
        if self.shape.MOVING:
            self.call(s, ADVANCE)

    def refresh(self, s: State, steps: int = 0) -> None:
        """Open the next window. If no bound exists, try again with less room around the population."""
        resized = not s.laid_out / 2 - 20 <= s.living <= 2 * s.laid_out + 20
        if not steps and (resized or (s.time >= s.motion_until and self._bins_go_stale(s))):
            return self.relayout(s)
        for attempt in range(4):
            if s.status > RELAYOUT:
                return None
            s.status, s.waiting = FINE, 0
            bounded = self._open(s, steps)
            if s.status == RELAYOUT:
                return self.relayout(s)
            if bounded or s.status > RELAYOUT:
                return None
            if attempt < 3:  # a layout would erase the bounds that explain the failure
                self.lay_out(s, None, tight=attempt > 0)
                s.slack, steps = (0.0 if attempt > 1 else 1.0), KERNELS
        self.call(s, CHECK_RATES)
        if s.status > RELAYOUT:
            return None
        raise unbounded(self.plan, s)

    def _open(self, s: State, steps: int) -> bool:
        """Bound the rates over a new window, and tabulate them. Returns whether the bounds are finite."""
        if self.environment:
            self.environment.bound(s)
        if s.time >= s.motion_until:
            if not self._open_motion(s, steps):
                return False
            steps = 0
        last = min(s.motion_until, s.end)
        if not self._timed:
            s.until = last
            self._update(s, steps | CAPS | WEIGH)
        else:
            self._update(s, steps | CAPS)
            self._choose_window(s, last)
        if not s.rate < math.inf:
            return False
        if self.shape.CELLS and len(s.lookup) < s.lookup_size:
            s.lookup = np.empty(0, dtype=np.int32)
            s.lookup = np.zeros(s.lookup_size + s.lookup_size // 8, dtype=np.int32)
        self._update(s, TABULATE)
        if s.unproven and s.unproven_checked == 0:
            self._check_rates(s)
            s.unproven_checked = s.unproven
        return True

    def _check_rates(self, s: State) -> None:
        """Check everyone's rates at their present states."""
        self._advance_all(s)
        self.call(s, CHECK_RATES)

    def _choose_window(self, s: State, last: float) -> None:
        """Halve the window until few proposals fall in it, and until no rate can turn negative unseen."""
        span, present = s.window, -1
        while True:
            s.until = min(s.time + span, last)
            span = s.until - s.time
            self._update(s, WEIGH)
            if s.unproven and present < 0:
                until, s.until = s.until, s.time
                self._update(s, WEIGH)
                present, s.until = s.unproven, until
                if present > s.unproven_checked:
                    self._check_rates(s)
                s.unproven_checked = present or -1
                continue
            cheap = s.rate * span <= AMORTISED * s.cost
            if (cheap and (s.unproven <= max(present, 0) or span < 1e-6 * s.end)) or _too_short(s, span):
                break
            span /= 2
        if s.until < last or not cheap:
            s.window = 2 * span if s.rate * span < AMORTISED / 3 * s.cost else span
        if not cheap:
            s.rate = math.inf

    def _open_motion(self, s: State, steps: int) -> bool:
        """Bring everyone to the present, and bound where they can be until the next time that happens."""
        self._advance_all(s)
        if s.status > RELAYOUT:
            return True
        s.status = FINE
        sorted_by_place = self.shape.CELL_MOTION and s.cells > 1
        if sorted_by_place and not steps:
            self.layout.store(s, self.layout.gather(s))
            self.index(s)
        span, steps = s.motion_window, steps | HULLS
        budget = 8 * s.living + s.cells / 4 + 256
        if self._bins_go_stale(s):
            # This balances sorting against the whole sums that a window's motion leaves undecided.
            budget = 64 + s.living ** (2 / 3 if s.sampling else 1 / 2)
        while True:
            s.until = min(s.time + span, s.end)
            self._update(s, steps | WIDEN | CHANGING_KERNELS | CAPS | WEIGH)
            safe, steps = self._within_skin(s), 0
            cheap = s.rate * (s.until - s.time) <= budget
            if cheap and not (sorted_by_place and span > safe):
                break
            span = min(span / 2, s.end) if not cheap else max(0.99 * safe, span / 8)
            if _too_short(s, span):
                return False
        s.motion_until = s.until
        s.motion_window = min(2 * span if s.rate * span < budget / 3 else span, s.end)
        if sorted_by_place:
            s.motion_window = min(s.motion_window, 0.99 * safe)
        elif s.covered and not self._bins_go_stale(s):
            s.motion_until = math.inf
            moving = s.changing > 0
            s.start_low[moving], s.start_high[moving] = -math.inf, math.inf
        if self.shape.CELL_MOTION:
            self._tune_skin(s, s.rate * safe, budget)
        return True

    def _bins_go_stale(self, s: State) -> bool:
        """Whether whole sums need bins that motion carries individuals out of."""
        return self.shape.summing and (self.shape.ABSORBED or bool(s.changing[s.relevance == 2].any()))

    def _within_skin(self, s: State) -> float:
        """The time in which two individuals cannot close in by more than the skin, along any axis."""
        drift, noise = 2.02 * s.max_drift, DEVIATIONS * math.sqrt(2) * s.max_noise
        root = noise + math.sqrt(noise * noise + 4 * drift * s.skin)
        return (2 * s.skin / root) ** 2 if root else math.inf

    def _tune_skin(self, s: State, proposals: float, budget: float) -> None:
        """A thin skin means sorting often, and a thick one many proposals of pairs that are far apart."""
        if proposals < budget / 5 and s.cells > 1:
            s.skin *= 1.5
            s.status = RELAYOUT
        elif proposals > 4 * budget and s.skin > self.contact / 4:
            s.skin /= 1.5
            s.status = RELAYOUT


def _too_short(s: State, span: float) -> bool:
    """Whether a window is too short for time to advance in floating point."""
    return span <= max(2e-15 * s.time, 1e-40 * s.end) and s.time < s.end
