"""Strang's splitting of a superprocess: the density equation, and Feller's diffusion in each cell.

Feller's step is exact, so mass stays non-negative and becomes exactly zero with the right chance.
"""

from __future__ import annotations

import math
from time import perf_counter

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.common import generators
from ibmsim.limits.common.stretch import inside
from ibmsim.limits.density import recording
from ibmsim.limits.density.accuracy import PROMISED
from ibmsim.limits.density.coefficients import Coefficient
from ibmsim.limits.density.faults import Checked, Fault
from ibmsim.limits.density.missed_peaks import MissedPeaks
from ibmsim.limits.density.occupancy import Occupancy
from ibmsim.limits.density.regimes import bias_warnings
from ibmsim.limits.density.scales import unresolved
from ibmsim.limits.density.stepping import non_negative
from ibmsim.limits.density.system import Stage, System
from ibmsim.limits.superprocess.portable import export, load
from ibmsim.limits.superprocess.resolution import SHARE, activity, choose_layout, choose_step, choose_stops
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays, progress_arrays

_SECONDS = 0.1  # of work in one call of `advance`
_HEAVIEST = 1e100
_AT_EDGE = 1e-2  # the share of a species at the rim of a window that is worth a note


def feller(mass: Floats, scale: Floats, rng: np.random.Generator) -> Floats:
    """dX = sqrt(2 r X) dB after a time t, where `scale` is r t: Poisson many exponential families."""
    # Elsewhere the noise is nil, or below the rounding of the mass.
    random = np.flatnonzero((mass > 0) & (mass < 1e18 * scale))
    result = mass.copy()
    result[random] = scale[random] * rng.standard_gamma(rng.poisson(mass[random] / scale[random]))
    return result


class Superprocess:
    compile_seconds = 0.0

    def __init__(self, model: PopulationModel) -> None:
        assert model.scaling.turnover
        self.model, written = model, model.scaling.turnover
        self.layout, self.error = choose_layout(model)
        self.system = system = System(self.layout, cohorts=False)
        self.faults: list[list[Fault]] = [[] for _ in system.populations]
        rates = []
        for one, faults in zip(system.populations, self.faults, strict=True):
            rate = Checked(
                written, Coefficient.on_grid(fold(written.expr, model.parameters), one.axes), "rate"
            )
            rates.append(np.broadcast_to(rate({}, faults), one.shape).ravel())
        self.turnover = np.concatenate(rates)
        with np.errstate(all="ignore"):
            self.step = choose_step(system, self.turnover)
        self._peaks = MissedPeaks(system, 1e-3)
        self.stops = choose_stops(model, self.layout)
        self.first_row = recording.first_row(system)
        self.empty_row = recording.row(system, 0.0, np.zeros(len(system.initial)))
        self.closed = not any(species.arrivals for species in system.model.species)
        self.truncated = any(any(self.layout.truncated(key)) for key in self.layout.variables)
        self.notes = self._notes()

    def start(self, seed: np.random.SeedSequence) -> Splitting:
        return Splitting(self, generators.fresh(seed))

    def resume(self, saved: Arrays) -> Splitting:
        path = Splitting(self, generators.restored(saved["random"]))
        path.mass, (path.time, path.reached) = saved["mass"], saved["times"].tolist()
        path.at_edge = bool(saved["at_edge"])
        return path

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> Splitting:
        path = self.start(seed)
        path.mass, path.at_edge = load(self.system, portable), portable["at_edge"].item()
        path.time, path.reached = portable["time"].item(), portable["noise_until"].item()
        return path

    def flow(self, mass: Floats, start: float, stop: float, stretch: Floats) -> Floats:
        """The density equation, by Heun's method in steps that keep mass non-negative."""
        system, clock, time = self.system, inside(*stretch), start
        longest = math.inf  # of the next step, after one that passed over a peak in an interaction
        while time < stop:
            stage = system.evaluate(clock(time), mass)
            self._check(stage)
            pieces = max(math.ceil((stop - time) * max(self._quickness(stage), 1 / longest) - 1e-9), 1)
            dt = (stop - time) / pieces
            if pieces > 1e7 or not mass.max() < _HEAVIEST:
                raise RunError(
                    f"the density, or one of its rates, grows without bound at t = {time:.6g}",
                    "Add a death rate that rises with an interaction, or end earlier.",
                )
            end, guess = stop if pieces == 1 else time + dt, mass + dt * stage.slope
            after = system.evaluate(clock(end), np.maximum(guess, 0))
            if shorter := self._shorter(stage, after):
                longest = shorter
                continue
            time, mass = end, non_negative(system, (mass + guess + dt * after.slope) / 2)
            longest *= 2
        return mass

    def _shorter(self, first: Stage, last: Stage) -> float | None:
        """A step to try instead, if this one passes over a peak in an interaction, or runs into one."""
        dt = last.t - first.t
        if not self._peaks.possible or dt < 1e-9 * self.step:
            return None
        bend = dt * np.abs(last.slope - first.slope)
        if any(
            bend[one.masses].sum() > 0.01 * first.state[one.masses].sum() > 0
            for one in self.system.populations
        ):
            return dt / 2
        change = (last.state - first.state) / dt
        sooner = self._peaks.earlier_end(first, last, lambda t: first.state + (t - first.t) * change)
        return (sooner - first.t) / 2 if sooner else None

    def _quickness(self, stage: Stage) -> float:
        """One over the longest step: no node may lose more than it holds, and the mean must change little."""
        rate = activity(self.system, stage) / (2 * SHARE)
        for (part,), (own,), motions in zip(stage.parts, stage.own, stage.motions, strict=True):
            loss = -np.minimum(own * (part.mass > 0), 0).min()
            rate = max(rate, loss + sum(m.stiffness + 2 * m.crossing_rate for m in motions.values()))
        return rate

    def _check(self, stage: Stage) -> None:
        if error := self.system.check(stage):
            raise error
        for one, (part,), faults in zip(self.system.populations, stage.parts, self.faults, strict=True):
            for fault in faults:
                if error := fault.error(part.mass, float(part.mass.sum()), part.values, one.species.name):
                    raise error

    def _notes(self) -> list[str]:
        layout = self.layout
        grid = "".join(f", {layout.cells[key]} cells for {key[1]}" for key in layout.gridded)
        notes = [f"Splitting with exact Feller steps of at most {self.step:.3g}{grid}."]
        if self.error > 2 * PROMISED:
            size = f"about {self.error:.0%}" if self.error < 1 else "their own size"
            notes.append(
                f"Without noise this grid leaves values off by {size}; set more cells in limit.grid."
            )
        for cause in dict.fromkeys(unresolved(layout).values()):
            notes.append(f"The cells are wider than {cause}; set more in limit.grid.")
        return notes + bias_warnings(self.model)


class Splitting:
    """One replicate. The density equation has been followed up to `time`, and the noise up to `reached`."""

    events = proposals = 0

    def __init__(self, process: Superprocess, rng: np.random.Generator) -> None:
        self.process, self.rng, self.mass = process, rng, process.system.initial
        self.time = self.reached = 0.0
        self.at_edge = False

    def advance(self, times: Floats, rows: Floats) -> int:
        process, filled, deadline = self.process, 0, perf_counter() + _SECONDS
        with np.errstate(all="ignore"):
            while filled < len(times) and perf_counter() < deadline:
                if process.closed and not self.mass.any():
                    rows[filled:], self.time = process.empty_row, float(times[-1])
                    return len(times)
                if self.time < times[filled]:
                    try:
                        self._step(times[filled])
                    except RunError:
                        if filled:
                            break
                        raise
                    continue
                rows[filled] = self._row()
                filled += 1
        return filled

    def _step(self, target: float) -> None:
        """From the middle of one Feller step to that of the next, or to a stop. All or nothing."""
        process, place = self.process, np.searchsorted(self.process.stops, self.time, "right")
        stretch = process.stops[place - 1 : place + 1]
        stop = min(float(stretch[1]), float(target))
        if self.reached >= stop:  # beyond it only if another version took the last step
            self.mass, self.time = process.flow(self.mass, self.time, stop, stretch), stop
            return
        pieces = max(math.ceil((stop - self.reached) / process.step - 1e-9), 1)
        dt = (stop - self.reached) / pieces
        middle = self.reached + dt / 2
        self.mass = feller(
            process.flow(self.mass, self.time, middle, stretch), process.turnover * dt, self.rng
        )
        self.time, self.reached = middle, stop if pieces == 1 else self.reached + dt

    def _row(self) -> Floats:
        process = self.process
        if process.truncated and not self.at_edge:
            occupancy = Occupancy(process.layout)
            occupancy.observe(process.system, process.system.evaluate(self.time, self.mass))
            self.at_edge = any(shares.max() > _AT_EDGE for shares in occupancy.ends.values())
        return recording.row(process.system, self.time, self.mass) if self.time else process.first_row

    def snapshot(self) -> Arrays:
        return recording.snapshot(self.process.system, self.mass)

    def records(self) -> Arrays:
        return {}

    def notes(self) -> list[str]:
        edge = "Mass reached the edge of the grid and was held there; widen the range in limit.grid."
        return self.process.notes + [edge] * self.at_edge

    def save(self) -> Arrays:
        return {
            "mass": self.mass,
            "times": np.array([self.time, self.reached]),
            "at_edge": np.array(self.at_edge),
            "random": generators.saved(self.rng),
        }

    def portable(self, saved: Arrays) -> Arrays:
        arrays = progress_arrays(self.time, 0, 0, saved["random"][:4])
        arrays |= {"noise_until": np.array(self.reached), "at_edge": np.array(self.at_edge)}
        return arrays | export(self.process.system, self.mass)
