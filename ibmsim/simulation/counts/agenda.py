"""All that is due at a time known in advance: events with `at`, and the turning of conditions of `when`."""

import functools
import math
from collections import defaultdict

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.interval import Program
from ibmsim.formula.tree import Expr, call, names
from ibmsim.formula.written import Formula
from ibmsim.model.compartments import Compartments
from ibmsim.model.events import Schedule, Threshold
from ibmsim.simulation.counts.state import Counts
from ibmsim.simulation.first_moment import first_moment, rounded

MOST_TURNS = 20_000
_FALLING = -1  # the rank of conditions that turn false, which goes before all else at that instant

# By time and rank, the compartments and bits that change.
Turns = dict[tuple[float, int], list[tuple[int, int]]]


def fill_agenda(s: Counts, compartments: Compartments) -> None:
    """Entries of one instant go in the order of the file, with arrivals last."""
    events, turns = compartments.model.events, _turns(s, compartments)
    times, ranks = [np.array([time for time, _ in turns])], [np.array([rank for _, rank in turns], dtype=int)]
    due = [np.full(len(turns), -1)]
    for e, event in enumerate(events):
        if isinstance(event.trigger, Schedule):
            times.append(np.array(event.trigger.times))
            ranks.append(np.full(len(times[-1]), e + len(events) * (event.actor is None)))
            due.append(np.full(len(times[-1]), e))
    order = np.lexsort((np.concatenate(ranks), np.concatenate(times)))
    s.agenda_time, s.agenda_event = (
        np.append(np.concatenate(times)[order], np.inf),
        np.concatenate(due)[order],
    )
    s.agenda_truth = s.size * np.append(0, np.cumsum(s.agenda_event < 0))
    truth = np.zeros((len(turns) + 1, s.size), dtype=np.int64)
    for row, key in enumerate(sorted(turns), 1):
        truth[row] = truth[row - 1]
        for c, bit in turns[key]:
            truth[row, c] ^= 1 << bit
    s.truth = truth


def _turns(s: Counts, compartments: Compartments) -> Turns:
    """Every condition is false before the start. Also fills the table of the events that bits stand for."""
    model = compartments.model
    listed = defaultdict(list)
    for e, event in enumerate(model.events):
        if isinstance(event.trigger, Threshold) and event.actor is not None:
            listed[event.actor].append((e, event.trigger.condition))
    s.thresholds = max(map(len, listed.values()), default=0)
    table = np.zeros((s.size, s.thresholds), dtype=np.int64)
    turns: Turns = defaultdict(list)
    for species, own in listed.items():
        for bit, (e, condition) in enumerate(own):
            for c in compartments.of_species[species]:
                table[c, bit] = e
                expr = fold(compartments.seen_by(condition.expr, c), model.parameters)
                for i, time in enumerate(_turning_times(expr, model.end, condition)):
                    turns[time, _FALLING if i % 2 else e].append((c, bit))
    s.threshold_event = table
    return turns


@functools.lru_cache(256)
def _turning_times(expr: Expr, end: float, written: Formula) -> tuple[float, ...]:
    """When a condition of `t` alone turns true, false, true and so on."""
    program = Program({}, 1)
    handles = [program.add(test, {"t": 0}) for test in (call("!=", expr, 0), call("==", expr, 0))]
    code, low, high = program.code, program.registers(), program.registers()
    found = [0.0] if evaluate(expr, {"t": 0.0}) != 0 else []
    with np.errstate(all="ignore"):
        while names(expr) and len(found) <= MOST_TURNS:
            time = first_moment(
                code, handles[len(found) % 2], low, high, found[-1] if found else 0.0, end * (1 + 1e-15)
            )
            if time == math.inf:
                break
            found.append(time)
    if len(found) > MOST_TURNS:
        cause = f"the condition {written.text} turns more than {MOST_TURNS:,} times"
        raise InputError(cause, "Give its times under `at`.", written.place)
    if np.isnan(evaluate(expr, {"t": np.array([0.0, *found, end])})).any():
        remedy = "Guard it with where(), max() or a small constant."
        raise InputError(f"the condition {written.text} is undefined at some time", remedy, written.place)
    times = [float(rounded(time)) for time in found]
    for i in range(1, len(times)):  # one that holds for an instant falls just after it
        times[i] = max(times[i], math.nextafter(times[i - 1], math.inf) if i % 2 else times[i - 1])
    return tuple(times)
