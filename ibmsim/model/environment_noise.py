"""The randomness of an environment, which a replicate of the simulation shares with that of the limit.

Noise is split from the drift (Strang): a step follows the drift to its middle, takes the noise of the whole
step there as one *kick*, and follows the drift to its end. So to an engine or a solver, noise is a list of
jumps at known times. A jump with a rate happens when the integral of that rate since its last time reaches an
exponential *threshold*. Every number is a function of the replicate's key and of what it is for, so it does
not depend on the order in which numbers are asked for, nor on what individuals do.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibmsim.errors import InputError, RunError
from ibmsim.formula import laws
from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.derivative import derivative, fold
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Law
from ibmsim.model.environment import EnvironmentVariable
from ibmsim.model.population import Census, PopulationModel

MOST_STEPS = 20_000_000
BLOCK = 512  # steps, or jumps, whose numbers are drawn together
LONG_STEP = 0.4  # a step times |∂drift/∂E| above this misstates the variance by over 2%
_START, _KICK, _THRESHOLD, _JUMP = range(4)
Values = Mapping[str, Any]


class EnvironmentNoise:
    """Of one replicate. Variables and their jumps go by their index in the model."""

    def __init__(self, model: PopulationModel, key: ArrayLike) -> None:
        self.model, self.key = model, np.array(key, dtype=np.uint64)  # all that a checkpoint must keep

    @classmethod
    def seeded(cls, model: PopulationModel, seed: np.random.SeedSequence) -> "EnvironmentNoise":
        """From words of the replicate's seed that no generator of individuals takes."""
        return cls(model, seed.generate_state(8, np.uint64)[-2:])

    def start(self, variable: int) -> Floats:
        """The first value, in the shape of the cells."""
        one = self.model.environment[variable]
        values = {**self.model.parameters, "t": 0.0, **cell_centres(self.model, one)}
        return _drawn(
            one, one.initial, values, lambda: self._generator(_START, variable, 0).random(one.cells)
        )

    def kicks(self, variable: int, block: int) -> tuple[Floats, Floats]:
        """The normal and the exponential numbers for `kicked`, in `block_length` steps: [step, *cells]."""
        one, rng = self.model.environment[variable], self._generator(_KICK, variable, block)
        shape = (block_length(one), *one.cells)
        return rng.standard_normal(shape), rng.standard_exponential(shape)

    def thresholds(self, variable: int, jump: int, block: int) -> Floats:
        """Those of BLOCK successive jumps of one kind."""
        return self._generator(_THRESHOLD, variable << 32 | jump, block).standard_exponential(BLOCK)

    def uniforms(self, variable: int, jump: int, block: int) -> Floats:
        """Whose quantiles are the values after `block_length` successive jumps: [count, *cells]."""
        one = self.model.environment[variable]
        return self._generator(_JUMP, variable << 32 | jump, block).random((block_length(one), *one.cells))

    def jumped(self, variable: int, jump: int, count: int, values: Values) -> Floats:
        """The value after a jump that has happened `count` times before. `values` is what its law sees."""
        one = self.model.environment[variable]
        block, index = divmod(count, block_length(one))
        return _drawn(one, one.jumps[jump].to, values, lambda: self.uniforms(variable, jump, block)[index])

    def _generator(self, *purpose: int) -> np.random.Generator:
        return np.random.Generator(np.random.Philox(key=self.key, counter=np.array([0, *purpose], np.uint64)))


def _drawn(one: EnvironmentVariable, law: Law, values: Values, uniforms: Callable[[], Floats]) -> Floats:
    """By inversion, so that close arguments give close values."""
    arguments = [np.broadcast_to(a, one.cells).ravel() for a in laws.arguments(law, values)]
    if not laws.valid(law.name, arguments).all():
        raise no_value(one, law, float(values["t"]))
    drawn = arguments[0] if law.name == "fixed" else laws.quantile(law.name, arguments, np.ravel(uniforms()))
    return np.clip(drawn, one.low, one.high).reshape(one.cells)


def no_value(variable: EnvironmentVariable, law: Law, time: float) -> RunError:
    """The error for a start or a jump whose law cannot be drawn."""
    cause = f"{law.text} gives {variable.name} no value at t = {time:.6g}"
    return RunError(cause, f"It needs {laws.RULES[law.name]}.", law.place)


def block_length(variable: EnvironmentVariable) -> int:
    """How many steps one call of `EnvironmentNoise.kicks` serves."""
    return max(1, BLOCK // math.prod(variable.cells))


def kicked(
    variable: EnvironmentVariable,
    level: Floats,
    noise: Callable[[Floats], Floats],
    step: float,
    numbers: tuple[Floats, Floats],
) -> Floats:
    """Platen's step of weak order 2 for dE = noise(E) dB, less what its bridge goes beyond a wall.

    All variables are kicked from the state before any kick. The result is NaN where the noise is undefined.
    """
    (normal, exponential), root, low, high = numbers, math.sqrt(step), variable.low, variable.high
    with np.errstate(all="ignore"):
        here = noise(level)
        up, down = (noise(np.clip(level + side * here * root, low, high)) for side in (1, -1))
        change = root * ((up + down + 2 * here) * normal + (up - down) * (normal**2 - 1)) / 4
        change = np.where(np.isfinite(change), change, root * here * normal)
        after = level + change
        for side, wall in ((-1, low), (1, high)):
            if math.isfinite(wall):
                spread = 2 * noise(np.full_like(level, wall)) ** 2 * step * exponential
                farthest = side * (level + change / 2) + np.sqrt(change**2 + spread) / 2
                after = after - side * np.fmax(farthest - side * wall, 0)
    return np.asarray(np.clip(after, low, high))


def kicked_in(
    variable: EnvironmentVariable, values: Values, step: float, numbers: tuple[Floats, Floats]
) -> Floats:
    """`kicked`, among the values that its formulas see. Raises RunError if the noise is undefined."""
    assert variable.noise
    expr, level = variable.noise.expr, np.asarray(values[variable.name])
    after = kicked(variable, level, lambda x: evaluate(expr, {**values, variable.name: x}), step, numbers)
    if not np.isfinite(after).all():
        cause = f"the noise `{variable.noise.text}` is undefined at t = {values['t']:.6g}"
        raise RunError(cause, f"Give {variable.name} a `range`, or bound the formula.", variable.noise.place)
    return after


def noise_steps(model: PopulationModel) -> Floats:
    """The ends of the steps, from the start on; empty without noise. Each kick is midway between two.

    Steps end on every recorded or scheduled time, and on each jump or peak of a noise in `t`.
    """
    noises = [fold(one.noise.expr, model.parameters) for one in model.environment if one.noise]
    if not noises:
        return np.zeros(0)
    turns = list(itertools.islice(breakpoints(noises, "t", 0.0, model.end, {}), 100_000))
    fixed = np.unique([0.0, model.end, *model.times, *model.snapshot_times, *model.instants, *turns])
    step = model.run.step or min(model.end / 200, 0.1 / max(_fastest_rate(model), 1e-300))
    counts = np.ceil(np.diff(fixed) / step * (1 - 1e-9))
    if counts.sum() > MOST_STEPS:
        cause = f"the environment's noise needs {counts.sum():.2g} steps of {step:.2g}"
        raise InputError(cause, f"At most {MOST_STEPS:,} are taken. Shorten `time.end`, or set `run.step`.")
    ends: NDArray[np.int64] = np.append(0, np.cumsum(counts)).astype(np.int64)
    return np.asarray(np.interp(np.arange(ends[-1] + 1), ends, fixed))


def long_step_note(variable: EnvironmentVariable, step: float, rate: float) -> str:
    """For a path on which the step times |∂drift/∂E| passed LONG_STEP."""
    return (
        f"{variable.name} relaxes within {1 / rate:.1g} units of time, which its noise, taken in steps of "
        f"{step:.1g}, does not resolve: its variance is wrong. Set `run.step` to {0.1 / rate:.1g} or less."
    )


def cell_centres(model: PopulationModel, variable: EnvironmentVariable) -> dict[str, Floats]:
    """The position of each cell of a field along each axis."""
    axes = list(zip(model.space, variable.cells, strict=False))
    grids = np.meshgrid(*(a.low + a.length * (np.arange(n) + 0.5) / n for a, n in axes), indexing="ij")
    return {axis.name: grid for (axis, _), grid in zip(axes, grids, strict=True)}


def _fastest_rate(model: PopulationModel) -> float:
    """One over the shortest time scale of the noisy variables, from pilot paths of the environment alone.

    Interactions stay at the mass of their species at the start. Paths check the step again as they go.
    """
    rng, size, source = np.random.default_rng(0), 64, EnvironmentNoise(model, [0, 0])
    values: dict[str, Any] = {**model.parameters, "t": rng.uniform(0, model.end, size)}
    values |= {axis.name: rng.uniform(axis.low, axis.high, size) for axis in model.space}
    for index, one in enumerate(model.environment):
        values[one.name] = rng.choice(source.start(index).ravel(), size)
    rate = 200 / model.end / 10
    for _ in range(30):
        found = [0.0]
        for one in (one for one in model.environment if one.noise):
            own, values[one.name] = _pilot_step(model, one, values, 0.3 / rate, rng)
            found.append(own)
        rate = max(rate, *found)
    return rate


def _pilot_step(
    model: PopulationModel, one: EnvironmentVariable, values: Values, step: float, rng: np.random.Generator
) -> tuple[float, Floats]:
    """The variable's typical rate at these values, and its values after an Euler step that suits it."""
    assert one.noise
    seen = dict.fromkeys((name for f in one.formulas() for name in f.names), 0.0) | dict(values)
    for interaction in one.interactions:
        groups = model.species[interaction.source].initial
        seen[interaction.name] = sum(len(g.states) if isinstance(g, Census) else g.size for g in groups)
        seen[interaction.name] /= model.K * (model.volume if one.cells else 1)
    level = values[one.name]
    with np.errstate(all="ignore"):
        drift, noise = (
            evaluate(f.expr, seen) + 0 * level if f else 0 * level for f in (one.drift, one.noise)
        )
        slope = evaluate(derivative(one.drift.expr, one.name), seen) if one.drift else 0.0
        # A slope of the noise, as sqrt(E) has near 0, matters in proportion to the noise there.
        steepness = evaluate(derivative(one.noise.expr, one.name), seen) * noise / np.abs(noise).max()
        rates = np.abs(slope) + 2 * steepness**2 + 3 * (noise / (one.high - one.low)) ** 2
        rate = float(np.quantile(np.nan_to_num(rates, posinf=0), 0.8))
        widths = (axis.length / n for axis, n in zip(model.space, one.cells, strict=False) if n > 1)
        rate += sum(4 * one.diffusion / width**2 for width in widths)
        step = min(step, 0.3 / rate) if rate else step
        moved = level + drift * step + noise * math.sqrt(step) * rng.standard_normal(len(level))
    return rate, np.clip(np.where(np.isfinite(moved), moved, level), one.low, one.high)
