"""The canonical equation of adaptive dynamics: the substitution sequence when mutation steps are small."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ibmsim.errors import RunError, at_time
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.equation import canonical_equation as equation
from ibmsim.limits.adaptive.equilibrium import Unsettled, is_stable, newton, settle
from ibmsim.limits.adaptive.mutation import Mutations, mutations_of
from ibmsim.limits.adaptive.rates import rates_of
from ibmsim.limits.adaptive.scope import FEATURES
from ibmsim.limits.adaptive.scope import evolution_refusal as refusal
from ibmsim.limits.adaptive.selection import curvature, is_always_rough, trait_scales
from ibmsim.limits.adaptive.trait_peaks import TraitPeaks
from ibmsim.limits.common.accuracy import relative_errors
from ibmsim.limits.common.stepping import Path, checked_steps
from ibmsim.limits.density.accuracy import doubtful_columns
from ibmsim.limits.solution import Progress, Solution
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays

__all__ = ["FEATURES", "equation", "refusal", "solve"]

_NEEDS_SMOOTH = "The canonical equation needs a smooth fitness; `--method substitution` does not."
_MOST_STEPS = 5000
_MOST_LOSSES = 50  # of the equilibrium


def solve(model: PopulationModel, progress: Progress | None = None, tolerance: float = 1e-7) -> Solution:
    """The traits and densities over time. A rougher solution gives the error of each column."""
    report = progress or (lambda share: None)
    with np.errstate(all="ignore"):
        rough = _Trajectory(model, mutations_of(model, rough=True), 100 * tolerance, lambda s: report(s / 3))
        fine = _Trajectory(model, mutations_of(model), tolerance, lambda s: report((1 + 2 * s) / 3))
    rows = np.array(fine.rows)
    shared = min(len(rough.rows), len(rows))
    gaps = np.abs(rows[:shared] - rough.rows[:shared])
    errors = dict(zip(model.columns, relative_errors(gaps, rows).tolist(), strict=True))
    if doubtful := doubtful_columns(errors):
        fine.warnings.append(f"The solution is sensitive: {doubtful}.")
    return Solution(
        times=model.times[: len(rows)],
        columns=dict(zip(model.columns, rows.T, strict=True)),
        snapshots=fine.snapshots,
        error_estimate=max(errors.values()),
        column_errors=errors,
        notes=["The traits follow the selection gradient, with the densities at equilibrium after time 0."],
        warnings=fine.warnings,
        failure=fine.failure,
    )


class _Flow:
    """The velocity of every strain's traits, laid end to end. NaN where the equilibrium is lost."""

    def __init__(self, community: Community, mass: Floats, mutations: list[Mutations]) -> None:
        self.community, self.mass, self.mutations = community.only(mass > 0), mass[mass > 0], mutations
        traits = self.community.traits
        variables = [
            v for r, t in zip(community.rates, traits, strict=True) for v in r.species.variables * len(t)
        ]
        self.low, self.high = np.array([v.low for v in variables]), np.array([v.high for v in variables])
        self.periodic = np.array([v.boundary == "periodic" for v in variables], dtype=bool)
        self.start = np.concatenate([t.ravel() for t in traits])
        self.scales = np.concatenate(
            [trait_scales(self.community, s, t, self.mass).ravel() for s, t in enumerate(traits)]
        )

    def at(self, state: Floats) -> Community:
        """The strains with these traits, kept within their ranges."""
        wrapped = self.low + (state - self.low) % (self.high - self.low)
        state = np.where(self.periodic, wrapped, np.clip(state, self.low, self.high))
        old = self.community.traits
        parts = np.split(state, np.cumsum([t.size for t in old])[:-1])
        return Community(self.community.rates, [p.reshape(t.shape) for p, t in zip(parts, old, strict=True)])

    def equilibrium(self, state: Floats) -> tuple[Community, Floats | None]:
        """The strains, and the stable equilibrium that continues the last one, if any does."""
        community = self.at(state)
        mass = newton(community, self.mass)
        if mass is not None and is_stable(community, mass):
            path = [self.mass, (self.mass + mass) / 2, mass]
            if not (community.may_peak and community.missed_peak(path)):
                return community, mass
        if not community.may_peak:
            return community, None
        # Newton's method cannot cross a threshold, but the dynamics can.
        try:
            mass = settle(community, self.mass, budget=1000)
        except Unsettled:
            return community, None
        return community, mass if np.allclose(mass, self.mass, rtol=0.1, atol=0) else None

    def velocity(self, _time: float, state: Floats) -> Floats:
        """The right side of the canonical equation."""
        community, mass = self.equilibrium(state)
        if mass is None:
            return np.full(len(state), np.nan)
        parts = [np.zeros(traits.shape) for traits in community.traits]
        for mutations in self.mutations:
            species = mutations.species
            traits, values = community.traits[species], community.values(species, mass)
            supply = mutations.supply(values, mass[community.slices[species]])
            share = np.where(supply > 0, supply / community.rates[species].gain(values), 0)
            selection = community.selection(species, mass, traits)
            parts[species] += share[:, None] * mutations.response(values, traits, selection)
        velocity = np.concatenate([part.ravel() for part in parts])
        blocked = np.where(velocity > 0, state >= self.high, state <= self.low) & ~self.periodic
        return np.where(blocked, 0, velocity)

    def jacobian(self, time: float, state: Floats) -> Floats:
        """Of the velocity, by differences. It only guides the solver's iterations."""
        steps, here = 1e-7 * self.scales, self.velocity(time, state)
        columns = np.array([self.velocity(time, state + step) - here for step in np.diag(steps)])
        return np.nan_to_num(columns.T / steps, posinf=0, neginf=0)


class _Trajectory:
    """The solution at one tolerance."""

    def __init__(
        self, model: PopulationModel, mutations: list[Mutations], tolerance: float, progress: Progress
    ) -> None:
        self.model, self.tolerance, self.progress = model, tolerance, progress
        self.mutations, rates = mutations, rates_of(model)
        self.peaks = [TraitPeaks(model, index, own) for index, own in enumerate(rates)]
        self.longest = model.limit.step or np.inf
        self.most_steps = _MOST_STEPS + model.end / self.longest
        self.rows: list[Floats] = []
        self.snapshots: list[Arrays] = []
        self.warnings: list[str] = []
        self.failure: str | None = None
        self.time, self.steps, self.branching = 0.0, 0, False
        community, mass = Community.initial(model, rates)
        self._record(0.0, lambda _: (community, mass))
        try:
            self._run(community, mass)
        except RunError as error:
            self.failure = str(at_time(error, self.time))

    def _run(self, community: Community, mass: Floats) -> None:
        """Follow the equation, and let the densities settle anew each time that their equilibrium ends."""
        flow = _Flow(community, settle(community, mass), self.mutations)
        for _ in range(_MOST_LOSSES):
            beyond = self._follow(flow)
            if beyond is None:
                return
            community = flow.at(beyond)
            mass = settle(community, flow.mass)
            lost = sorted({self.model.species[s].name for s in community.species[mass == 0]})
            outcome = (
                f"a strain of `{'`, `'.join(lost)}` dies out" if lost else "the densities jump to another"
            )
            self.warnings.append(f"At t = {self.time:.4g} evolution ends the equilibrium, and {outcome}.")
            flow = _Flow(community, mass, self.mutations)
        raise RunError("the equilibrium keeps being lost", "Try `--method substitution`.")

    def _follow(self, flow: _Flow) -> Floats | None:
        """Integrate to the end, or to where the equilibrium is lost: then return traits just beyond."""
        from scipy.integrate import Radau

        if not len(flow.start):
            self._record(self.model.end, lambda _: (flow.community, flow.mass))
            return None
        self._inspect(flow.community, flow.mass)
        state, velocity = flow.start, flow.velocity(self.time, flow.start)
        if not np.isfinite(velocity).all():
            raise RunError("the selection gradient is undefined", "Try `--method substitution`.")

        def start(time: float, traits: Floats, stop: float) -> Radau:
            speed = np.abs(np.nan_to_num(flow.velocity(time, traits)) / flow.scales).max()
            return Radau(
                flow.velocity, time, traits, stop, jac=flow.jacobian, rtol=self.tolerance,
                atol=self.tolerance * flow.scales, max_step=self.longest,
                first_step=min(stop - time, 1e-3 / speed),
            )  # fmt: skip

        def missed(first: float, last: float, path: Path) -> float | None:
            if all(search.idle for search in self.peaks):
                return None
            states = [flow.equilibrium(path(time)) for time in np.linspace(first, last, 3)]
            known = [(community, mass) for community, mass in states if mass is not None]
            if len(known) < 3:
                return 0.5 if states[1][1] is None else None
            share = min((share for search in self.peaks for share in search.missed(known)), default=None)
            # The step is taken again, with the cliff as the end of the range.
            return 0.5 if share is None and self._stop_at_cliff(flow, *known[0], known[2][0]) else share

        for solver in checked_steps(start, self.time, state, self.model.end, missed):
            community, mass = flow.equilibrium(solver.y)
            if solver.status == "failed" or mass is None or not np.isfinite(solver.f).all():
                return state + 1e-5 * velocity / np.abs(velocity / flow.scales).max()
            dense = solver.dense_output()
            self._record(solver.t, lambda time, dense=dense: flow.equilibrium(dense(time)))  # type: ignore[misc]
            self.time, state, velocity, flow.mass = solver.t, solver.y, solver.f, mass
            self._inspect(community, mass)
            self.progress(self.time / self.model.end)
        return None

    def _stop_at_cliff(self, flow: _Flow, community: Community, mass: Floats, after: Community) -> bool:
        """No small mutation leads down a jump of fitness. A single trait stops there."""
        for species, search in enumerate(self.peaks):
            if cliff := search.cliff(community, mass, after.traits[species]):
                strain, traits = cliff
                where = f"fitness jumps down at {community.describe(species, traits)}"
                if len(flow.start) > 1 or flow.periodic.any():
                    raise RunError(where, _NEEDS_SMOOTH)
                rising = after.traits[species][strain, 0] > traits[0]
                (flow.high if rising else flow.low)[0] = traits[0]
                self.warnings.append(f"Evolution halts where {where}: no small mutation can pass.")
                return True
        return False

    def _record(self, time: float, state: Callable[[float], tuple[Community, Floats | None]]) -> None:
        """Add the rows and snapshots up to a time."""

        def known(when: float) -> tuple[Community, Floats]:
            community, mass = state(when)
            if mass is None:
                raise RunError("the equilibrium is lost", "Try `--method substitution`.")
            return community, mass

        times, snapshot_times = self.model.times, self.model.snapshot_times
        for when in times[len(self.rows) : np.searchsorted(times, time, "right")]:
            community, mass = known(when)
            self.rows.append(community.row(mass, self.model.K, when))
        for when in snapshot_times[len(self.snapshots) : np.searchsorted(snapshot_times, time, "right")]:
            community, mass = known(when)
            self.snapshots.append(community.snapshot(mass))

    def _inspect(self, community: Community, mass: Floats) -> None:
        """Check what the equation assumes, at a state that it has reached."""
        self.steps += 1
        stalled = self.steps > self.most_steps
        community.check(mass)
        for species, traits in enumerate(community.traits):
            for strain in range(len(traits) if traits.size else 0):
                if stalled or is_always_rough(community, species, mass, strain):
                    problem = "the solver stalls" if stalled else "fitness has a kink or a jump"
                    raise RunError(
                        f"{problem} at the resident, {community.describe(species, traits[strain])}",
                        _NEEDS_SMOOTH,
                    )
                if not self.branching:
                    self._watch_branching(community, mass, species, strain)

    def _watch_branching(self, community: Community, mass: Floats, species: int, strain: int) -> None:
        """Warn once that a minimum of fitness lies within a mutation step of a resident."""
        traits, values = community.traits[species], community.values(species, mass)
        kinds = [m for m in self.mutations if m.species == species]
        if not kinds:
            return
        spread = np.sqrt(np.max([m.variances(values, len(traits))[strain] for m in kinds], axis=0))
        hessian = spread * curvature(community, species, mass, traits[strain]) * spread[:, None]
        slope = spread * community.selection(species, mass, traits)[strain]
        least = (
            2 * np.linalg.norm(slope) + 1e-12 * community.turnovers(mass)[community.slices[species]][strain]
        )
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[-1] > least:
            self.branching = True
            self.warnings.append(
                f"From t = {self.time:.4g} `{self.model.species[species].name}` "
                f"({community.describe(species, traits[strain])}) is within a mutation step of a minimum of "
                "fitness, where it may branch. This equation cannot; `--method substitution` can."
            )
