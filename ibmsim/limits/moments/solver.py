"""Solve the moment equations on finer and finer lattices, and extrapolate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ibmsim.errors import InputError, RunError
from ibmsim.formula import laws
from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.derivative import fold, is_affine
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.limits.common import homogeneous
from ibmsim.limits.common.formulas import rate_formulas
from ibmsim.limits.moments.lattice import Lattice, radial, step_arguments
from ibmsim.limits.moments.stepping import Stepper
from ibmsim.limits.moments.system import Pairs, System
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.population import Interaction, PopulationModel
from ibmsim.process import Arrays

TARGET = 2e-3  # relative error at which refining stops
_BUDGET = 300_000  # cells times pairs of species, unless the user asks for more
_GONE = 1e-30  # a density below this share of its peak is zero
_MOST = 20_000_000
_DECORRELATED = 1e-3  # at the faces of the window, as a share of the largest correlation


@dataclass
class _Run:
    lattice: Lattice
    rows: list[Floats] = field(default_factory=list)
    snapshots: list[Arrays] = field(default_factory=list)
    spill: float = 0.0  # the largest correlation at a face of the window, as a share of the largest of all
    negative: float | None = None  # when a pair density first was
    failure: str | None = None


def solve(model: PopulationModel, progress: Progress | None = None) -> Solution:
    with np.errstate(all="ignore"):
        runs = _refine(model, progress or (lambda share: None))
        rows, error = _extrapolate(runs)
    finest = runs[-1]
    cells = " × ".join(map(str, finest.lattice.shape))
    weights = ", ".join(f"{weight:g}" for weight in model.limit.closure)
    notes = [
        f"Pair densities on {cells} cells, extrapolated from coarser lattices; closure weights {weights}.",
        "The error estimate covers the lattice, not the closure: `compare` measures that.",
    ]
    warnings = []
    if error > 0.005:
        warnings.append(f"The lattice leaves an error of about {error:.1%}; raise `limit.grid.AXIS.cells`.")
    if finest.lattice.spacing.max() > _scales(model)[0]:
        warnings.append("The cells are wider than a kernel or a step, so the error may exceed its estimate.")
    if finest.spill > 10 * _DECORRELATED:
        warnings.append("Pairs stay correlated over longer distances than the lattice holds.")
    if finest.negative is not None:
        warnings.append(f"The closure makes a pair density negative from t = {finest.negative:.4g}.")
    if np.isnan(rows[0, [i for i, c in enumerate(model.columns) if _is_observed(model, c)]]).any():
        warnings.append("An `observe` entry that is not linear in its interactions is left empty.")
    columns = dict(zip(model.columns, rows.T, strict=True))
    return Solution(
        model.times[: len(rows)], columns, finest.snapshots, error, notes, warnings, finest.failure
    )


def _is_observed(model: PopulationModel, column: str) -> bool:
    return any(column == f"{s.name}.{name}" for s in model.species for name in s.observe)


def _refine(model: PopulationModel, progress: Progress) -> list[_Run]:
    lengths = np.array([axis.length for axis in model.space])
    finest, reach = _scales(model)
    budget = _BUDGET / math.comb(len(model.species) + 1, 2)
    asked = [grid.cells if (grid := model.limit.grid.get(axis.name)) else None for axis in model.space]
    window = np.minimum(lengths, 2 * reach)
    while True:
        # The coarsest lattice finds how far correlations reach.
        counts = window / finest
        counts /= max(1, 2.2 * (np.maximum(counts, 8).prod() / budget) ** (1 / len(counts)))
        first = _integrate(model, window, _even(counts), _part(progress, 0, 0.1))
        crowded = np.prod(first.lattice.shape) * 2.5 ** len(window) > budget
        if first.spill <= _DECORRELATED or first.failure or (crowded and first.spill < 10 * _DECORRELATED):
            break
        window = np.minimum(lengths, 1.5 * window)
    coarsest = np.array(first.lattice.shape)
    if any(asked):
        wanted = [
            n * w / L if n else 2 * c for n, w, L, c in zip(asked, window, lengths, coarsest, strict=True)
        ]
        if math.prod(wanted) * _BUDGET / budget > _MOST:
            raise InputError(
                f"the pair densities would need over {_MOST:,} cells", "Lower `limit.grid.AXIS.cells`."
            )
        half = np.maximum(np.ceil(np.array(wanted) / 2), 1).astype(int)
        return [_integrate(model, window, k * half, _part(progress, k / 3, 1 / 3)) for k in (1, 2)]
    runs = [first]
    for level, factor in enumerate((1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32)):
        shape = (factor * coarsest).astype(int)
        if len(runs) >= 3 and (shape.prod() > budget or runs[-1].failure or _extrapolate(runs)[1] < TARGET):
            break
        left = 0.9 * 0.6**level
        runs.append(_integrate(model, window, shape, _part(progress, 1 - left, 0.4 * left)))
    return runs


def _even(counts: Floats) -> list[int]:
    """At least 8 cells a side, in numbers that suit the Fourier transform."""
    from scipy.fft import next_fast_len

    return [2 * next_fast_len(max(4, math.ceil(count / 2 - 1e-9)), real=True) for count in counts]


def _scales(model: PopulationModel) -> tuple[float, float]:
    """The shortest length that the lattice must resolve, and the longest that it must hold."""
    lengths = [axis.length for axis in model.space]
    kernels: list[float] = []
    steps: list[float] = []
    for species in model.species:
        for interaction in species.interactions:
            kernels += filter(None, [_width(model, interaction)])
        for birth in species.births:
            along = [
                *birth.offspring.values(),
                *(birth.mutation.offspring.values() if birth.mutation else ()),
            ]
            for law in filter(None, [birth.dispersal, *along]):
                arguments = step_arguments(model, law)
                square = laws.variance(law.name, arguments) + laws.mean(law.name, arguments) ** 2
                steps += (
                    [math.sqrt(square / (len(lengths) if law is birth.dispersal else 1))] if square else []
                )
    widths = [*kernels, *steps, max(lengths) / 8]
    # Dispersal that is much shorter than every kernel only heaps pairs at distance 0.
    return max(min(widths), min(kernels, default=0) / 3), 6 * max(kernels + steps, default=math.inf)


def _width(model: PopulationModel, interaction: Interaction) -> float:
    """The root mean square of a kernel's reach along an axis."""
    kernel, lengths = radial(model, interaction), [axis.length for axis in model.space]
    mass = homogeneous.integral(lambda r: np.abs(kernel(r)), interaction.within, lengths)
    moment = homogeneous.integral(lambda r: np.abs(kernel(r)) * r**2, interaction.within, lengths)
    return math.sqrt(moment / mass / len(lengths)) if mass > 0 else 0.0


def _part(progress: Progress, start: float, length: float) -> Progress:
    return lambda share: progress(start + length * share)


def _integrate(model: PopulationModel, window: Floats, shape: Sequence[int], progress: Progress) -> _Run:
    run = _Run(Lattice(model, window, shape))
    system = System(model, run.lattice)
    stepper = Stepper(system, 1e-5, model.limit.step or math.inf)
    rates = [fold(expr, model.parameters) for species in model.species for expr in rate_formulas(species)]
    marks = set(breakpoints(rates, "t", 0.0, model.end, {}))
    peak = stepper.state[: system.count].real
    try:
        for stop in np.unique(np.r_[model.times, model.snapshot_times, list(marks)]):
            stepper.begin(stop, afresh=bool(marks))
            while stepper.time < stop:
                stepper.towards(stop)
                progress(stepper.time / model.end)
                peak = _watch(stepper, peak)
            density, _, pairs = system.unpack(stepper.state)
            if stop == model.times[len(run.rows)]:
                run.rows.append(_row(system, stop, density, pairs))
            if stop in model.snapshot_times:
                run.snapshots.append(_snapshot(system, density, pairs))
            system.check(stop, density, pairs)
            _inspect(run, stop, density, pairs)
    except RunError as error:
        run.failure = str(error)
    return run


def _watch(stepper: Stepper, peak: Floats) -> Floats:
    """End a species that has all but vanished, and return the largest densities so far."""
    density = stepper.state[: stepper.system.count].real
    if (density < -_GONE * peak.max()).any():
        cause = f"the closure makes a density negative at t = {stepper.time:.6g}"
        raise RunError(cause, "Try other weights in `limit.closure`.")
    for species in np.flatnonzero((density != 0) & (density < _GONE * peak)):
        stepper.restart(stepper.system.without(int(species), stepper.state))
    return np.maximum(peak, density)


def _inspect(run: _Run, time: float, density: Floats, pairs: Pairs) -> None:
    lattice = run.lattice
    for (i, j), values in pairs.items():
        if run.negative is None and values.min() < -1e-3 * values.max():
            run.negative = time
        excess = np.abs(values - density[i] * density[j])
        # Against the mean too, since offspring left on their parent's spot make the peak arbitrarily high.
        peak = min(excess.max(), max(density[i] * density[j], 100 * excess.mean()))
        for axis, variable in enumerate(lattice.model.space):
            if lattice.window[axis] < variable.length and peak > 1e-3 * density[i] * density[j]:
                face = excess.take(lattice.shape[axis] // 2, axis)
                run.spill = max(run.spill, np.ptp(np.r_[face.ravel(), 0]) / peak)


def _extrapolate(runs: list[_Run]) -> tuple[Floats, float]:
    """Richardson's rule for order 2, and an estimate of its largest relative error."""
    shared = min(len(run.rows) for run in runs[-3:])
    better = []
    for coarse, fine in zip(runs[-3:], runs[-3:][1:], strict=False):
        ratio = (fine.lattice.shape[0] / coarse.lattice.shape[0]) ** 2
        old, new = np.array(coarse.rows[:shared]), np.array(fine.rows[:shared])
        # In logarithms, which keeps a vanishing density positive.
        better.append(np.where(old * new > 0, new * np.abs(new / old) ** (1 / (ratio - 1)), new))
    rows = np.array(runs[-1].rows)
    # Two extrapolations can agree by chance, so the estimate is never below the correction itself.
    gaps = np.maximum(2 * np.abs(better[-1] - better[0]), np.abs(better[-1] - rows[:shared]))
    rows[:shared] = better[-1]
    return rows, float(np.nan_to_num(gaps / np.abs(rows).max(axis=0), posinf=0).max())


def _row(system: System, time: float, density: Floats, pairs: Pairs) -> Floats:
    model, row = system.model, []
    points = round(250_000 ** (1 / len(model.space)))
    for index, species in enumerate(model.species):
        row += [density[index] * model.K * model.volume, density[index]]
        for axis in model.space:
            row += (
                [axis.low + axis.length / 2, axis.length / math.sqrt(12)] if density[index] else [np.nan] * 2
            )
        if species.observe:
            names = [interaction.name for interaction in species.interactions]
            values = dict(zip(names, system.interactions(index, density, pairs), strict=True))
            sides = np.ix_(*(a.low + a.length * (np.arange(points) + 0.5) / points for a in model.space))
            values = {**values, **dict(zip(species.variable_names, sides, strict=True)), "t": time}
            for expr in (fold(formula.expr, model.parameters) for formula in species.observe.values()):
                known = is_affine(expr, frozenset(names))
                row.append(density[index] * evaluate(expr, values).mean() if known else np.nan)
    return np.array(row)


def _snapshot(system: System, density: Floats, pairs: Pairs) -> Arrays:
    model, arrays = system.model, {}
    for index, species in enumerate(model.species):
        arrays[f"{species.name}.density"] = np.full((1,) * len(model.space), density[index])
        arrays |= {
            f"{species.name}.{axis.name}.edges": np.array([axis.low, axis.high]) for axis in model.space
        }
        distance, mean = system.lattice.profile(pairs[index, index])
        arrays[f"{species.name}.pair.distance"] = distance
        arrays[f"{species.name}.pair.correlation"] = mean / density[index] ** 2
    return arrays
