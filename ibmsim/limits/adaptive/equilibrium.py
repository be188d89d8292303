"""The equilibria of a community: the one near a guess, and the one that its dynamics lead to."""

import warnings
from collections.abc import Callable

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.boxes import Mask, subdivide
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.ramps import WIDTH
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.common.stepping import Path, checked_steps, first_step

Equation = Callable[[Floats, float], Floats]

NEUTRAL = 1e-10  # a growth rate below this share of the strain's own rates counts as zero
_RARE = 1e-9  # a declining strain below this share of its largest mass so far is on its way out
_HUGE = 1e30  # growth by this factor is growth without bound


class Unsettled(RunError):
    """The densities reach no equilibrium."""


def newton(community: Community, mass: Floats, iterations: int = 25) -> Floats | None:
    """The equilibrium near `mass` at which every strain is present, if Newton's method finds one."""
    for _ in range(iterations if community.size else 0):
        growth, slopes = community.per_capita(mass)
        # Each equation on its own scale, since species may live at very different speeds.
        scales = np.maximum(np.abs(slopes * mass).max(axis=1), 1e-300)
        step = solve(slopes * mass / scales[:, None], -growth / scales)
        size = np.abs(step).max()
        if not size < np.inf:
            return None
        mass = mass * (1 + step * min(1, 0.9 / max(-step.min(), 1e-300)))
        # A ramp in place of a threshold is narrower than the usual last step.
        if size < (1e-11 if community.may_peak else 1e-7):
            # A singular system also yields a short step, without being solved.
            return mass if (np.abs(growth) <= 1e-6 * scales).all() else None
    return None if community.size else mass


def solve(matrix: Floats, vector: Floats) -> Floats:
    """The shortest solution where there are many, as along a line of equilibria."""
    if len(vector) == 1:
        return vector / matrix[0] if vector[0] else vector
    if not (np.isfinite(matrix).all() and np.isfinite(vector).all()):
        return np.full(len(vector), np.nan)
    return np.asarray(np.linalg.lstsq(matrix, vector, rcond=1e-13)[0], np.float64)


def is_stable(community: Community, mass: Floats) -> bool:
    """Whether small disturbances die away. A line of equilibria passes; a centre does not."""
    if community.size == 0:
        return True
    jacobian = community.jacobian(mass)
    if not np.isfinite(jacobian).all():
        return False
    rates = jacobian[0] if community.size == 1 else np.linalg.eigvals(jacobian)
    speeds = np.abs(jacobian * mass / mass[:, None]).max(axis=1)
    zero = NEUTRAL * speeds.min() + 1e-15 * speeds.max()
    return bool(((rates.real < -zero) | (np.abs(rates) <= zero)).all())


def settle(community: Community, mass: Floats, budget: int = 20_000) -> Floats:
    """The equilibrium that the dynamics reach from `mass`. Strains that die out get exactly zero.

    The logarithms of the masses are integrated, so a strain comes back from however rare it has been.
    After `budget` steps without an equilibrium, Unsettled is raised.
    """
    mass = _with_traces(community, mass)
    present = mass > 0
    result = np.zeros(community.size)
    if present.any():
        result[present] = _settle(community.only(present), mass[present], budget)
    return result


def _with_traces(community: Community, mass: Floats) -> Floats:
    """Give a trace to species that are absent but receive immigrants or children."""
    for _ in range(community.size if community.has_inflow else 0):
        trace = 1e-9 * community.terms(mass)[1] / community.turnover(mass + 1e-300)
        mass = np.where(mass > 0, mass, np.maximum(trace, 0))
    return mass


def _settle(community: Community, mass: Floats, budget: int) -> Floats:
    """Integrate over ever longer times, until an equilibrium is all but reached."""
    community.check(mass)
    if community.size == 1 and (found := _first_zero(community, mass)) is not None:
        return found
    equations = _in_logarithms(community)
    logs, peak = np.log(mass), mass
    ceiling = np.log(_HUGE * mass.max())
    span = 10 / community.turnover(mass)
    for _ in range(36):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            logs, budget = _integrate(community, equations, logs, span, budget)
        if logs.max() > ceiling:
            raise Unsettled("the population grows without bound", "Let a rate depend on crowding.")
        if np.isnan(logs).any() or budget <= 0:
            break
        mass = np.exp(logs)
        peak = np.maximum(peak, mass)
        if (found := _nearby_equilibrium(community, mass, equations[0](logs, 0), peak)) is not None:
            return found
        span *= 4
    raise Unsettled(
        "the densities do not settle at an equilibrium; they may cycle",
        "`--method density`, in the regime `large-population`, follows them.",
    )


def _integrate(
    community: Community, equations: tuple[Equation, Equation], logs: Floats, span: float, budget: int
) -> tuple[Floats, int]:
    """The logarithms of the masses a time `span` later, and the steps left: none if the solver failed."""
    from scipy.integrate import LSODA, odeint

    growth, jacobian = equations
    if not community.may_peak:
        path, report = odeint(
            growth, logs, [0, span], Dfun=jacobian, rtol=1e-9, atol=1e-6, mxstep=budget, full_output=True
        )
        return path[-1], (budget - int(report["nst"][-1])) * (report["message"] == "Integration successful.")
    # Only a solver that sees a ramp in place of a threshold can rest on it.
    ramped = any(rate.expr != rate.written for rates in community.rates for rate in rates.changes)

    def start(time: float, state: Floats, stop: float) -> LSODA:
        return LSODA(
            lambda t, y: growth(y, t), time, state, stop, jac=lambda t, y: jacobian(y, t),
            first_step=first_step(growth(state, time), jacobian(state, time), stop - time),
            rtol=1e-12, atol=WIDTH / 100 if ramped else 1e-6,
        )  # fmt: skip

    def missed(first: float, last: float, path: Path) -> float | None:
        return community.missed_peak(list(np.exp(path(np.linspace(first, last, 3)).T)))

    for solver in checked_steps(start, 0.0, logs, span, missed):
        logs, budget = solver.y, budget - 1 if solver.status != "failed" else 0
        if budget <= 0 or logs.max() > 300:
            break
    return logs, budget


def _first_zero(community: Community, mass: Floats) -> Floats | None:
    """One strain moves one way, to the first zero of its growth. Bounds show that none is passed over."""
    from scipy.optimize import brentq

    direction, species = np.sign(community.change(mass)[0]), int(community.species[0])
    rates = community.rates[species]

    def masses(distance: Floats) -> Floats:
        return mass * np.exp(direction * distance)[:, None]

    def speeds(distance: Floats) -> Floats:
        return direction * community.change(masses(distance))[:, 0]

    def may_stop(near: Floats, far: Floats) -> Mask:
        first, last = (community.values(species, masses(end)) for end in (near, far))
        corners = (
            {name: pick(first[name], last[name]) for name in first} for pick in (np.minimum, np.maximum)
        )
        slowest = rates.growth.bounds(*corners)[int(direction < 0)] + rates.inflow / masses(far)
        # Beyond a point that has stopped, nothing matters.
        return (direction * slowest[:, 0] < 0) & (np.minimum.accumulate(speeds(near)) > 0)

    distances = np.linspace(0, 70, 3501)  # in logarithms of the mass
    if not rates.affine:
        distances, _ = subdivide(distances, may_stop, 3000)
    onward = speeds(distances)
    stop = int(np.argmin(onward > 0))
    if stop and onward[stop] <= 0 and onward[stop : stop + 50].min() < 0:
        ends = masses(distances[stop - 1 : stop + 1])[:, 0]
        return np.array([brentq(lambda m: community.change(np.array([m]))[0], *ends, xtol=1e-15 * ends[0])])
    return np.zeros(1) if direction < 0 and (onward > 0).all() else None


def _in_logarithms(community: Community) -> tuple[Equation, Equation]:
    """The rate of change of the logarithms of the masses, and its Jacobian."""

    def masses(logs: Floats) -> Floats:
        # Inflow needs ratios of masses, so those that vanish together must not underflow.
        return np.exp(np.minimum(np.maximum(logs, -600), 300))

    def growth(logs: Floats, _time: float) -> Floats:
        rates, inflow = community.terms(mass := masses(logs))
        return rates + inflow / mass

    if all(rates.affine for rates in community.rates) and not community.has_inflow:
        alone, _, slopes, _ = community.terms(np.zeros(community.size), slopes=True)
        return lambda logs, _: alone + slopes @ masses(logs), lambda logs, _: slopes * masses(logs)
    return growth, lambda logs, _: community.per_capita(masses(logs))[1] * masses(logs)


def _nearby_equilibrium(community: Community, mass: Floats, growth: Floats, peak: Floats) -> Floats | None:
    """The stable equilibrium that `mass` has all but reached, if there is one."""
    staying = (mass > _RARE * peak) | (growth > 0)
    if (mass[staying] == 0).any():
        return None
    remaining = community.only(staying)
    found = newton(remaining, mass[staying], iterations=5)
    if found is None or (np.abs(found / mass[staying] - 1) > 1e-3).any() or not is_stable(remaining, found):
        return None
    result = np.zeros(community.size)
    result[staying] = found
    if not staying.all():
        # Those left out must be unable to come back. Ratios such as S/N need a trace of them.
        trace = np.where(staying, result, 1e-30 * peak)
        block = community.jacobian(trace)[np.ix_(~staying, ~staying)]
        zero = NEUTRAL * community.turnovers(trace)
        if not np.isfinite(block).all() or np.linalg.eigvals(block).real.max() > zero[~staying].min():
            return None
        if (community.terms(trace)[1] > 1e-20 * zero * peak / NEUTRAL)[~staying].any():
            return None
    return result
