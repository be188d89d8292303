"""How long individuals and their environment may each stand still for the other.

A step is judged by what the individuals feel, and not only by the size of a variable: a temperature in kelvin
changes little, and a rate may have a narrow window in it.
"""

import math

import numpy as np

from ibmsim.formula.boxes import parts_of
from ibmsim.formula.derivative import fold, is_affine
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import Expr, names
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays
from ibmsim.simulation.environment.stepped import Levels
from ibmsim.simulation.singular_rates import typical_points

CHANGE = 0.03  # of a variable in one step, by its own turn or by what is released, as a share of its size
_BEND = 0.02  # by which a variable may leave its tangent, as a share of the span that it has covered
_SPREAD = 0.25  # of a formula over a step, as a share of its largest size so far or just ahead
_FINEST = 12  # halvings of a step at a jump
_PATIENCE = 40  # of the finest steps, after which a variable is taken to slide along a jump


class Pace:
    """What all replicates share. `memory` belongs to one, and is saved with it."""

    def __init__(self, model: PopulationModel, grains: list[float]) -> None:
        """`grains` is, for each variable, the size of one release, or 0 if there are none."""
        self._model, self._grains = model, grains
        self._smooth = {v.name: i for i, v in enumerate(model.environment) if not (v.cells or v.noise)}
        readings: dict[Expr, None] = {}
        for species in model.species:
            typical = {n: x for n, x in typical_points(model, species)[0].items() if n not in self._smooth}
            for formula in (formula for formula in species.formulas() if formula.names & self._smooth.keys()):
                parts = parts_of(fold(formula.expr, model.parameters), self._smooth.keys())
                readings |= dict.fromkeys([*parts, fold(formula.expr, typical)])
        self._readings = [expr for expr in readings if not is_affine(expr, frozenset(self._smooth))]

    def blank(self, levels: Levels) -> Arrays:
        """The memory at the start."""
        return {
            "lowest": np.concatenate([level.ravel() for level in levels]),
            "highest": np.concatenate([level.ravel() for level in levels]),
            "slopes": np.full(sum(level.size for level in levels), math.nan),
            "felt": np.zeros(len(self._readings)),
            "unresolved": np.zeros(()),
        }

    def next_step(
        self, memory: Arrays, elapsed: float, last: Levels, before: Levels, after: Levels, peaks: Floats
    ) -> float:
        """`last` is where the previous turn left the variables, and `before` where this one began."""
        factor, start = math.inf, 0
        for one, grain, peak, *levels in zip(
            self._model.environment, self._grains, peaks, last, before, after, strict=True
        ):
            earlier, old, new = (level.ravel() for level in levels)
            own, start = slice(start, start + new.size), start + new.size
            # Single releases, and the environment's own randomness, are no reason for shorter steps.
            size = max(np.abs(old).sum(), np.abs(new).sum(), 0.05 * peak * new.size) + 30 * grain * new.size
            change = max(np.abs(old - earlier).sum(), 0 if one.noise else np.abs(new - old).sum())
            factor = min(factor, CHANGE * size / change if change else math.inf)
            low, high = memory["lowest"][own], memory["highest"][own]
            low[:], high[:] = np.minimum(low, new), np.maximum(high, new)
            bend = np.abs(new - old - memory["slopes"][own] * elapsed).sum()
            memory["slopes"][own] = (new - old) / elapsed
            if bend > 0 and not one.noise:
                # What individuals drive is as rough as their numbers.
                span = max((high - low).sum(), size * (0.1 if grain or one.interactions else 1e-4))
                factor = min(factor, math.sqrt(_BEND * span / bend))
        step = min(elapsed * max(factor, 0.3), self._model.end / 50)
        return self._within_features(memory, step, elapsed, last, after) if self._readings else step

    def _within_features(
        self, memory: Arrays, step: float, elapsed: float, last: Levels, after: Levels
    ) -> float:
        """Halve the step until no formula can change much in it, if the variables go on as they have."""
        ahead = {
            name: (float(after[i]), float(after[i] - last[i]) / elapsed) for name, i in self._smooth.items()
        }
        relaxed = min(max(float(memory["unresolved"]) - _PATIENCE, 0.0) / 4, _FINEST)
        finest = self._model.end / 50 / 2 ** (_FINEST - relaxed)
        felt, unresolved = memory["felt"], False
        for index, expr in enumerate(self._readings):
            while True:
                low, high = bounds(expr, {name: _span(*ahead[name], 1.5 * step) for name in names(expr)})
                if math.isfinite(high - low):
                    felt[index] = max(felt[index], -low, high)
                if high - low <= _SPREAD * felt[index] or (unresolved := step / 2 < finest):
                    break
                step /= 2
        memory["unresolved"][...] = max(memory["unresolved"] + (1 if unresolved else -0.2), 0)
        return step


def _span(level: float, slope: float, time: float) -> tuple[float, float]:
    return min(level, level + slope * time), max(level, level + slope * time)
