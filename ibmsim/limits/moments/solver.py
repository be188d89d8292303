"""Solve the moment equations on finer and finer lattices, and extrapolate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ibmsim.errors import InputError, RunError
from ibmsim.formula import laws
from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.common.accuracy import relative_errors
from ibmsim.limits.density.accuracy import doubtful_columns
from ibmsim.limits.moments.lattice import Lattice, kernel_rule, step_arguments
from ibmsim.limits.moments.recording import recorder_of, snapshot
from ibmsim.limits.moments.stepping import Stepper
from ibmsim.limits.moments.subgrid import interaction_error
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
    """The solution on one lattice."""

    system: System
    densities: list[Floats] = field(default_factory=list)
    means: list[list[list[float]]] = field(default_factory=list)  # [row][species][interaction]
    rows: list[Floats] = field(default_factory=list)
    snapshots: list[Arrays] = field(default_factory=list)
    spill: float = 0.0  # the largest correlation at a face of the window, as a share of the largest of all
    negative: float | None = None  # when a pair density first was
    failure: str | None = None

    @property
    def lattice(self) -> Lattice:
        return self.system.lattice


def solve(model: PopulationModel, progress: Progress | None = None) -> Solution:
    """Mean densities and pair correlations, with an error estimate for each column."""
    with np.errstate(all="ignore"):
        report = progress or (lambda share: None)
        runs = _refine(model, _part(report, 0, 0.95))
        rows, errors = _extrapolate(runs)
        errors += _subgrid_effect(runs, _part(report, 0.95, 0.05))
        errors += recorder_of(model).errors(model.times, runs[-1].densities, runs[-1].means, rows)
    column_errors = dict(zip(model.columns, errors.tolist(), strict=True))
    finest = runs[-1]
    cells = " × ".join(map(str, finest.lattice.shape))
    weights = ", ".join(f"{weight:g}" for weight in model.limit.closure)
    notes = [
        f"Pair densities on {cells} cells, extrapolated from coarser lattices; closure weights {weights}.",
        "The error estimate covers the lattice, not the closure: `compare` measures that.",
    ]
    warnings = []
    if doubtful := doubtful_columns(column_errors):
        warnings.append(f"On this lattice {doubtful}; raise `limit.grid.AXIS.cells`.")
    if finest.lattice.spacing.max() > _scales(model)[0]:
        warnings.append("The cells are wider than a kernel or a step, so the error may exceed its estimate.")
    if finest.spill > 10 * _DECORRELATED:
        warnings.append("Pairs stay correlated over longer distances than the lattice holds.")
    if finest.negative is not None:
        warnings.append(f"The closure makes a pair density negative from t = {finest.negative:.4g}.")
    if np.isnan(rows[0, [i for i, c in enumerate(model.columns) if _is_observed(model, c)]]).any():
        warnings.append("An `observe` entry that is not linear in its interactions is left empty.")
    columns = dict(zip(model.columns, rows.T, strict=True))
    times, error = model.times[: len(rows)], float(errors.max())
    return Solution(times, columns, finest.snapshots, error, notes, warnings, finest.failure, column_errors)


def _is_observed(model: PopulationModel, column: str) -> bool:
    """Whether a column is an `observe` entry."""
    return any(column == f"{s.name}.{name}" for s in model.species for name in s.observe)


def _refine(model: PopulationModel, progress: Progress) -> list[_Run]:
    """Solutions on ever finer lattices, until they are accurate or too costly."""
    lengths = np.array([axis.length for axis in model.space])
    finest, reach = _scales(model)
    budget = _BUDGET / math.comb(len(model.species) + 1, 2)
    asked = [grid.cells if (grid := model.limit.grid.get(axis.name)) else None for axis in model.space]
    window = np.minimum(lengths, 2 * reach)

    def run_on(shape: Sequence[int], report: Progress) -> _Run:
        return _integrate(System(model, Lattice(model, window, shape)), report)

    while True:
        # The coarsest lattice finds how far correlations reach.
        counts = window / finest
        counts /= max(1, 2.2 * (np.maximum(counts, 8).prod() / budget) ** (1 / len(counts)))
        first = run_on(_even(counts), _part(progress, 0, 0.1))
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
        return [run_on(k * half, _part(progress, k / 3, 1 / 3)) for k in (1, 2)]
    runs = [first]
    for level, factor in enumerate(np.outer(2 ** np.arange(10), [1.5, 2]).ravel()):
        shape = (factor * coarsest).astype(int)
        if len(runs) >= 3 and (shape.prod() > budget or runs[-1].failure or _is_accurate(runs)):
            break
        left = 0.9 * 0.6**level
        runs.append(run_on(shape, _part(progress, 1 - left, 0.4 * left)))
    return runs


def _is_accurate(runs: list[_Run]) -> bool:
    """Whether the lattices agree with each other, and with the kernels."""
    return _extrapolate(runs)[1].max() < TARGET and _subgrid_error(runs) < 2 * TARGET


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
        for product in (product for event in species.actions for product in event.products):
            for law in product.every_law():
                arguments = step_arguments(model, law)
                square = laws.variance(law.name, arguments) + laws.mean(law.name, arguments) ** 2
                steps += (
                    [math.sqrt(square / (len(lengths) if law is product.dispersal else 1))] if square else []
                )
    widths = [*kernels, *steps, max(lengths) / 8]
    # Dispersal that is much shorter than every kernel only heaps pairs at distance 0.
    return max(min(widths), min(kernels, default=0) / 3), 6 * max(kernels + steps, default=math.inf)


def _width(model: PopulationModel, interaction: Interaction) -> float:
    """The root mean square of a kernel's reach along an axis."""
    rule = kernel_rule(model, interaction)
    masses = np.abs(rule.masses)
    return math.sqrt(masses @ rule.nodes**2 / masses.sum() / len(model.space)) if masses.any() else 0.0


def _part(progress: Progress, start: float, length: float) -> Progress:
    """Report a part of the work as a share of the whole."""
    return lambda share: progress(start + length * share)


def _integrate(system: System, progress: Progress) -> _Run:
    """The solution on one lattice, as far as it goes."""
    model, run, recorder = system.model, _Run(system), recorder_of(system.model)
    stepper = Stepper(system, 1e-5, model.limit.step or math.inf)
    rates = [fold(f.expr, model.parameters) for species in model.species for f in species.formulas()]
    marks = set(breakpoints(rates, "t", 0.0, model.end, {}))
    peak = stepper.state[: system.count].real
    try:
        for stop in np.unique(np.r_[model.times, model.snapshot_times, list(marks)]):
            stepper.begin(stop, afresh=bool(marks))
            while stepper.time < stop:
                stepper.towards(stop)
                progress(stepper.time / model.end)
                peak = _drop_extinct(stepper, peak)
            density, _, pairs = system.unpack(stepper.state)
            if stop == model.times[len(run.rows)]:
                run.densities.append(density.copy())
                run.means.append([system.interactions(i, density, pairs) for i in range(system.count)])
                run.rows.append(recorder.row(stop, density, run.means[-1]))
            if stop in model.snapshot_times:
                run.snapshots.append(snapshot(system, density, pairs))
            system.check(stop, density, pairs)
            _inspect(run, stop, density, pairs)
    except RunError as error:
        run.failure = str(error)
    return run


def _drop_extinct(stepper: Stepper, peak: Floats) -> Floats:
    """End a species that has all but vanished, and return the largest densities so far."""
    density = stepper.state[: stepper.system.count].real
    if (density < -_GONE * peak.max()).any():
        cause = f"the closure makes a density negative at t = {stepper.time:.6g}"
        raise RunError(cause, "Try other weights in `limit.closure`.")
    for species in np.flatnonzero((density != 0) & (density < _GONE * peak)):
        stepper.restart(stepper.system.without(int(species), stepper.state))
    return np.maximum(peak, density)


def _inspect(run: _Run, time: float, density: Floats, pairs: Pairs) -> None:
    """Note negative pair densities, and correlation at the faces of the window."""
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


def _extrapolate(runs: list[_Run]) -> tuple[Floats, Floats]:
    """Richardson's rule for order 2, and an estimate of the largest relative error of each column."""
    shared = min(len(run.rows) for run in runs[-3:])
    better = []
    for coarse, fine in pairwise(runs[-3:]):
        ratio = (fine.lattice.shape[0] / coarse.lattice.shape[0]) ** 2
        old, new = np.array(coarse.rows[:shared]), np.array(fine.rows[:shared])
        # In logarithms, which keeps a vanishing density positive.
        better.append(np.where(old * new > 0, new * np.abs(new / old) ** (1 / (ratio - 1)), new))
    rows = np.array(runs[-1].rows)
    # Two extrapolations can agree by chance, so the estimate is never below the correction itself.
    gaps = np.maximum(2 * np.abs(better[-1] - better[0]), np.abs(better[-1] - rows[:shared]))
    rows[:shared] = better[-1]
    return rows, relative_errors(gaps, rows)


def _subgrid_error(runs: list[_Run]) -> float:
    """The relative error of the mean interactions, from features narrower than the finest cells."""
    coarse, fine = runs[-2:]
    times = fine.system.model.times[: len(fine.rows)]
    picked = np.unique(np.linspace(0, len(times) - 1, 50).astype(int))
    densities, means = np.array(fine.densities)[picked], [fine.means[i] for i in picked]
    return interaction_error(coarse.system, fine.system, times[picked], densities, means)


def _subgrid_effect(runs: list[_Run], progress: Progress) -> Floats | float:
    """What that error does to each column, seen by changing every kernel as much on the coarsest lattice."""
    error, first = _subgrid_error(runs), runs[0]
    if error < TARGET / 10:
        return 0.0
    change = min(error, 0.1)
    other = _integrate(System(first.system.model, first.lattice, 1 - change), progress)
    shared = min(len(first.rows), len(other.rows))
    rows = np.array(first.rows[:shared])
    # Twice, since the error comes from a caricature of the equations.
    return 2 * error / change * relative_errors(np.abs(rows - other.rows[:shared]), rows)
