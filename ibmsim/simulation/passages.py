"""Passages, for any engine of a population: the exact first time at which a condition on counts holds.

An engine's block derives from `PassageBlock`, and its generated module gains `passage_source`. It calls
`note_passages` after each change of counts, once all that is due at that instant is done. If a condition uses
`t`, it also asks `next_passage` before each wait, and calls `reach_passages` if it gets to that moment with
counts unchanged. It stops once `stopped` is finite, and leaves later rows to `fill_stopped`.
"""

import math
from collections.abc import Mapping

import numpy as np

from ibmsim.formula.emit import Emitter
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.interval import Program
from ibmsim.model.population import Passage, PopulationModel
from ibmsim.process import Arrays
from ibmsim.simulation.compiled.block import Ints
from ibmsim.simulation.compiled.draws import RandomBlock
from ibmsim.simulation.first_moment import first_moment, rounded


class PassageBlock(RandomBlock):
    passages: int
    passage_stops: Ints
    passage_code: Ints  # the conditions that use `t`, for the interval machine
    passage_handle: Ints
    passage_low: Floats
    passage_high: Floats
    # Of one path:
    passed: Floats  # NaN until then
    passage_due: Floats  # when each would pass if counts stayed as they are
    stopped: float

    def prepare_passages(self, model: PopulationModel) -> None:
        """Fill the tables, which paths may share."""
        inputs = passage_inputs(model)
        program = Program(model.parameters, len(inputs))
        self.passage_handle = np.array([program.add(one.condition.expr, inputs) for one in model.passages])
        self.passages, self.passage_stops = len(model.passages), np.array([p.stop for p in model.passages])
        self.passage_code = program.code
        self.passage_low, self.passage_high = program.registers(), program.registers()
        self.clear_passages()

    def clear_passages(self) -> None:
        """Begin a path."""
        self.passed, self.passage_due = np.full(self.passages, np.nan), np.full(self.passages, np.inf)
        self.stopped = math.inf

    def portable_passages(self, model: PopulationModel) -> Arrays:
        """Their times, for a portable state."""
        return {f"passage/{one.name}": np.array(self.passed[p]) for p, one in enumerate(model.passages)}

    def restart_passages(self, model: PopulationModel, portable: Arrays) -> None:
        """The inverse of `portable_passages`."""
        self.clear_passages()
        for p, one in enumerate(model.passages):
            if not np.isnan(time := float(portable[f"passage/{one.name}"])):
                pass_at(self, p, time)

    def fill_stopped(self, rows: Floats) -> None:
        """Rows after the stop repeat the passage times, which are the last columns."""
        rows[:] = np.nan
        rows[:, -self.passages :] = self.passed


def pass_at(s: PassageBlock, passage: int, time: float) -> None:
    s.passed[passage], s.passage_due[passage] = time, math.inf
    if s.passage_stops[passage]:
        s.stopped = time


def reach_passages(s: PassageBlock, time: float) -> None:
    """Record those that `next_passage` foresaw for this time."""
    for passage in range(s.passages):
        if s.passage_due[passage] <= time:
            pass_at(s, passage, time)


def search(s: PassageBlock, passage: int, start: float, stop: float) -> float:
    """With the counts in the registers."""
    return first_moment(s.passage_code, s.passage_handle[passage], s.passage_low, s.passage_high, start, stop)


def foresee(s: PassageBlock, passage: int, now: float, found: float, truth: float) -> float:
    """Keep and return the moment found, unless the condition is undefined there."""
    s.passage_due[passage] = max(now, rounded(found)) if abs(truth) > 0 else math.inf
    return s.passage_due[passage]


def passages_use_time(model: PopulationModel) -> bool:
    """Whether `next_passage` has any to foresee."""
    return any(_foreseen(model, passage) for passage in model.passages)


def reads_environment(model: PopulationModel, passage: Passage) -> bool:
    """Such a passage cannot be foreseen. The environment's box closes in on it instead."""
    return any(variable.column in passage.condition.names for variable in model.environment)


def _foreseen(model: PopulationModel, passage: Passage) -> bool:
    return "t" in passage.condition.names and not reads_environment(model, passage)


def passage_source(model: PopulationModel, emitter: Emitter, columns: Mapping[str, str]) -> list[str]:
    """Defines `note_passages(s, t)` and `next_passage(s, now, horizon)`, which is infinite if none comes.

    `columns` gives the source of each column that counts. A condition that is undefined does not hold.
    """
    note = ["@inlined", "def note_passages(s, t):"]
    ahead, inputs = ["def next_passage(s, now, horizon):", "    first = math.inf"], passage_inputs(model)
    for p, passage in enumerate(model.passages):
        truth = emitter.source(passage.condition.expr, {**columns, "t": "t"})
        waiting = f"s.passed[{p}] != s.passed[{p}]"
        note.append(f"    if abs({truth}) > 0 and {waiting}: pass_at(s, {p}, t)")
        if _foreseen(model, passage):
            ahead.append(f"    if {waiting}:")
            for name in sorted(passage.condition.names & columns.keys()):
                at = inputs[name]
                ahead.append(f"        s.passage_low[{at}] = s.passage_high[{at}] = {columns[name]}")
            ahead.append(f"        t = search(s, {p}, now, horizon)")
            ahead.append(f"        first = min(first, foresee(s, {p}, now, t, {truth}))")
    imports = [
        f"from {__name__} import foresee, pass_at, search",
        "from ibmsim.simulation.compiled.block import inlined",
    ]
    return [*imports, *note, "    return", *ahead, "    return first"]


def passage_inputs(model: PopulationModel) -> dict[str, int]:
    """The register of `t`, and of each column that a condition reads."""
    used = {name for passage in model.passages for name in passage.condition.names}
    return {name: i for i, name in enumerate(["t", *sorted(used & {*model.columns})])}
