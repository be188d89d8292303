"""The events of one epoch. This part is compiled together with the model's formulas."""

import math

from ibmsim.simulation.compiled.block import below, inlined, pick, prefetch, slot
from ibmsim.simulation.compiled.draws import exponential, uniform, word
from ibmsim.simulation.predator_prey.kinds import DRAWN, FIXED, MEMORYLESS, THINNED
from ibmsim.simulation.predator_prey.queue import pop, push
from ibmsim.simulation.predator_prey.state import (
    ABOVE_BOUND,
    BAD_PREY_RATE,
    BAD_RATE,
    CAPPED,
    COLUMNS,
    EXPIRED,
    FULL,
    HUGE,
    MOST_PIECES,
    MOST_SLICES,
    PREY_MOVED,
    REJECTING,
    RESTART,
    UNBOUNDED,
    State,
)

HANDLES = slot()  # whether there is a handling status
AGED = slot()  # whether any status has a memory
QUEUES = slot()  # whether any status is drawn, or may need an envelope
kind = slot()  # (r)
prey_birth, prey_death = slot(), slot()  # (s, prey)
birth, death = slot(), slot()  # (s, r, age)
hazard = slot()  # (s, r, age, prey), of a memoryless or thinned status
draw = slot()  # (s, r), of a drawn status

INF = math.inf
# What comes next, besides a moment that is due in status 0 or 1.
_PROPOSAL, _EXPIRY, _FORCED = 2, 3, 4


def simulate(s: State) -> int:
    """Go on until the rows are filled, the budget is spent, the epoch ends or there is a fault."""
    if AGED:  # noqa: SIM102 (the compiler drops only a branch whose whole test is a slot)
        if s.renewed:
            _begin_epoch(s)
    if (s.wait < 0) & (s.fault == 0):  # the start
        for _ in range(s.founders):
            _enter(s, 0)
        s.founders, s.wait = 0, exponential(s)
    while (s.budget > 0) & (s.reason == 0) & (s.fault == 0):
        prey = s.prey / s.prey_scale
        born = died = 0.0
        if s.prey > 0:
            born, died = prey_birth(s, prey), prey_death(s, prey)
            if not ((born >= 0) & (died >= 0) & (s.slow * (born + died) < HUGE)):
                s.fault = BAD_PREY_RATE
                break
        births = s.prey * (s.slow * born)
        of_prey = births + s.prey * (s.slow * died)
        of_search = total = of_prey + _weight(s, 0, prey)
        if HANDLES:
            total += _weight(s, 1, prey)
        if s.fault:
            break
        when, what = s.clock + s.wait / total if total > 0 else INF, _PROPOSAL
        if AGED:
            when, what = _next_step(s, when)
        while when > s.stops[s.filled]:
            _record(s)
            if s.filled == s.wanted:
                return 0
        s.clock, s.wait = when, exponential(s)
        s.budget -= 1
        s.proposals += what != _EXPIRY
        if what == _PROPOSAL:
            u = uniform(s) * total
            if u < of_prey:
                _count_prey(s, pick(u < births, 1, -1))
            else:
                r = int(u >= of_search)
                _propose(s, r, u - pick(r == 0, of_prey, of_search), prey)
        elif AGED:
            _apply_due(s, what, prey)
    return 0


@inlined
def _weight(s: State, r: int, prey: float) -> float:
    """The rate of proposals in a status."""
    if kind(r) != MEMORYLESS:
        return s.slice_total[r] + (s.end[r] - s.first_new[r]) * s.new_bound[r]
    if s.count[r] == 0:
        return 0.0
    ending = _hazard(s, r, 0.0, prey)
    return s.count[r] * _set_limits(s, r, 0.0, HUGE if ending > HUGE else ending)


@inlined
def _hazard(s: State, r: int, age: float, prey: float) -> float:
    return hazard(s, r, age, prey) if r + s.prey > 0 else 0.0


@inlined
def _set_limits(s: State, r: int, age: float, ending: float) -> float:
    """Cumulate the hazard, birth rate and death rate of a predator in `limits`, and return their sum."""
    born, died = s.slow * birth(s, r, age), s.slow * death(s, r, age)
    if not ((ending >= 0) & (born >= 0) & (died >= 0) & (born + died < HUGE)):
        s.fault, s.fault_status, s.fault_age = BAD_RATE, r, age
    s.limits[3 * r], s.limits[3 * r + 1], s.limits[3 * r + 2] = ending, ending + born, ending + born + died
    return ending + born + died


@inlined
def _next_step(s: State, when: float) -> tuple[float, int]:
    """The time and kind of the next step, given that the next proposal is at `when`."""
    what = _PROPOSAL
    if s.expiry < when:
        when, what = s.expiry, _EXPIRY
    for r in range(2):
        # Without prey no search ends.
        if (kind(r) != MEMORYLESS) & (r + s.prey > 0):
            due = INF
            if kind(r) == FIXED:
                due = s.entered[s.first[r]] + s.fixed[r] if s.count[r] else INF
            elif QUEUES:
                due = s.queue_time[r * s.capacity] if s.queued[r] else INF
            if due < when:
                when, what = due, r
    return (s.clock, _FORCED) if s.forced >= 0 else (when, what)


def _record(s: State) -> None:
    """Fill the next row."""
    at, predators = COLUMNS * s.filled, s.count[0] + s.count[1]
    s.rows[at], s.rows[at + 1] = s.prey, s.prey / s.prey_scale
    s.rows[at + 2], s.rows[at + 3] = predators, predators / s.predator_scale
    s.rows[at + 4] = s.count[0] / predators if predators else math.nan
    s.recorded = s.stops[s.filled]
    s.filled += 1


@inlined
def _count_prey(s: State, change: int) -> None:
    """Count an event that changes the prey by so many, and check the cap and the window of prey."""
    s.prey += change
    s.events += 1
    if s.prey + s.count[0] + s.count[1] > s.most:
        s.fault = CAPPED
    if AGED:  # noqa: SIM102
        if ((s.prey < s.fewest_prey) | (s.prey > s.most_prey)) & (s.reason == 0):
            s.reason = PREY_MOVED


@inlined
def _propose(s: State, r: int, u: float, prey: float) -> None:
    """`u` is uniform below the status's weight."""
    if kind(r) == MEMORYLESS:
        _decide(s, r, s.first[r] + below(word(s), s.count[r]), s.limits[3 * r + 2])
    elif AGED:
        thinned = kind(r) == THINNED
        if (u < s.slice_total[r]) | (s.end[r] == s.first_new[r]):
            chosen, bound = s.next_slot[r], s.next_bound[r]
            _draw_next_proposal(s, r)
        else:
            chosen, bound = s.first_new[r] + below(word(s), s.end[r] - s.first_new[r]), s.new_bound[r]
            thinned &= s.pieces[r] == 0
        if _is_hole(s, chosen):
            s.holes_since_packing[r] += 1
            s.holes += 1
            if s.holes > 2 * s.allowance + (s.events - s.events_before) // 4:
                s.reason = RESTART
            return
        age = s.clock - s.entered[chosen]
        rate = _set_limits(s, r, age, _hazard(s, r, age, prey) if thinned else 0.0)
        if (rate > bound) & (s.fault == 0):
            s.fault, s.fault_status, s.fault_age = ABOVE_BOUND, r, age
        if s.fault == 0:
            _decide(s, r, chosen, bound)


@inlined
def _decide(s: State, r: int, chosen: int, bound: float) -> None:
    """Thinning: end the spell, give birth or die, each with the chance rate/bound, or else reject."""
    u = uniform(s) * bound
    if u < s.limits[3 * r]:
        _change_status(s, r, chosen)
    elif u < s.limits[3 * r + 1]:
        _enter(s, int(HANDLES))
        _count_prey(s, 0)
    elif u < s.limits[3 * r + 2]:
        _leave(s, r, chosen)
        s.events += 1
    else:
        _count_rejection(s)


@inlined
def _count_rejection(s: State) -> None:
    """End the epoch once rejections cost more than tighter bounds would."""
    s.rejected += 1
    if s.rejected > s.allowance + (s.events - s.events_before) // 4:
        s.reason = REJECTING


def _apply_due(s: State, what: int, prey: float) -> None:
    """Take a step whose time was known: the epoch's end, a spell's end, or a queued proposal."""
    if what == _EXPIRY:
        s.reason = EXPIRED
        return
    r, chosen, bound = what, s.forced, INF
    if what == _FORCED:
        r, s.forced, s.reason = s.forced_status, -1, RESTART
        age = s.clock - s.entered[chosen]
        _set_limits(s, r, age, 0.0)
        if s.at_pole == 0:
            _expect_infinity(s, r, age, _hazard(s, r, age, prey) if kind(r) == THINNED else 0.0)
    elif kind(r) == FIXED:
        chosen = s.first[r]
    elif QUEUES:
        chosen = pop(s, r)
        if _is_hole(s, chosen):
            return
        if kind(r) == THINNED:
            age = s.due[chosen]
            rate, bound = _hazard(s, r, age, prey), s.piece_bound[_piece_at(s, r, age)]
            if (bound == INF) | (not rate >= 0):
                _expect_infinity(s, r, age, rate)
            elif rate > bound:
                s.fault, s.fault_status, s.fault_age = ABOVE_BOUND, r, age
            elif uniform(s) * bound >= rate:
                _queue_proposal(s, r, chosen, age)
                # At an age too small for the clock, a new epoch would start this envelope over.
                if s.clock > s.entered[chosen]:
                    _count_rejection(s)
                return
    if s.fault == 0:
        _change_status(s, r, chosen)


def _expect_infinity(s: State, r: int, age: float, rate: float) -> None:
    """A spell is about to end for want of a finite bound, which is right only if its hazard is infinite."""
    if (not rate > HUGE / 2) & (s.fault == 0):
        s.fault, s.fault_status, s.fault_age = UNBOUNDED if rate >= 0 else BAD_RATE, r, age


@inlined
def _change_status(s: State, r: int, chosen: int) -> None:
    """End a spell. The end of a search takes a prey."""
    _leave(s, r, chosen)
    _enter(s, (1 - r) * HANDLES)
    _count_prey(s, r - 1)


@inlined
def _is_hole(s: State, at: int) -> bool:
    return math.copysign(1.0, s.entered[at]) < 0


@inlined
def _leave(s: State, r: int, chosen: int) -> None:
    """Remove a predator from its status. Where order matters, it leaves a hole."""
    s.count[r] -= 1
    if kind(r) == MEMORYLESS:
        s.end[r] -= 1
        s.entered[chosen] = s.entered[s.end[r]]
    elif AGED:
        s.entered[chosen] = -s.entered[chosen]
        while s.first[r] < s.end[r] and _is_hole(s, s.first[r]):
            s.first[r] += 1


@inlined
def _enter(s: State, r: int) -> None:
    """Add a predator of age 0 to a status, and queue it if that status has a queue."""
    at = s.end[r]
    s.entered[at] = s.clock
    s.end[r] += 1
    s.count[r] += 1
    if AGED:  # noqa: SIM102
        if s.unbounded[r]:
            s.reason = RESTART
    if s.end[r] == (r + 1) * s.capacity:
        s.reason = FULL
    if QUEUES:
        if kind(r) == DRAWN:
            s.due[at] = draw(s, r)
            push(s, r, at)
        elif s.pieces[r]:
            _queue_proposal(s, r, at, 0.0)


def _begin_epoch(s: State) -> None:
    """Redo what depends on the new bounds: the next proposal of each status, and the queues."""
    s.renewed = 0
    for r in range(2):
        if s.slices[r]:
            _draw_next_proposal(s, r)
        if QUEUES:  # noqa: SIM102
            if (kind(r) == THINNED) | (kind(r) == DRAWN) & (s.moved[r] == 1):
                s.queued[r], s.moved[r] = 0, 0
                for at in range(s.first[r] if kind(r) == DRAWN else s.first_new[r], s.end[r]):
                    if _is_hole(s, at):
                        continue
                    if kind(r) == DRAWN:
                        push(s, r, at)
                    elif s.pieces[r]:
                        _queue_proposal(s, r, at, 0.0)


@inlined
def _draw_next_proposal(s: State, r: int) -> None:
    """Choose a slice by its weight, and a slot in it."""
    u, k, n = uniform(s) * s.slice_total[r], r * MOST_SLICES, s.slices[r]
    while n > 1:
        half = n >> 1
        k += pick(s.slice_sum[k + half - 1] <= u, half, 0)
        n -= half
    s.next_slot[r], s.next_bound[r] = s.slice_start[k] + below(word(s), s.slice_size[k]), s.slice_bound[k]
    prefetch(s.entered, s.next_slot[r])


def _piece_at(s: State, r: int, age: float) -> int:
    """The piece of the envelope that holds this age."""
    k = r * MOST_PIECES + s.pieces[r] - 1
    while k > r * MOST_PIECES and age >= s.piece_age[k]:
        k -= 1
    return k


def _queue_proposal(s: State, r: int, at: int, age: float) -> None:
    """Queue a newcomer for the next point after `age` of a Poisson process with the envelope's rate."""
    left = exponential(s)
    k = _piece_at(s, r, age) if left < s.envelope_mass[r] else -1
    while k >= r * MOST_PIECES:
        age = max(age, s.piece_age[k + 1])
        mass = s.piece_bound[k] * (s.piece_age[k] - age)
        if (left < mass) | (s.piece_bound[k] == INF):
            s.due[at] = age + left / s.piece_bound[k]
            push(s, r, at)
            return
        left, k = left - mass, k - 1
