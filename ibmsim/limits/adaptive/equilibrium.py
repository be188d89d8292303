"""The equilibria of a community: the one near a guess, and the one that its dynamics lead to."""

import warnings
from collections.abc import Callable

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community

Equation = Callable[[Floats, float], Floats]

NEUTRAL = 1e-10  # a growth rate below this share of the turnover counts as zero
_RARE = 1e-9  # a declining strain below this share of its largest mass so far is on its way out
_HUGE = 1e30  # growth by this factor is growth without bound


class Unsettled(RunError):
    """The densities reach no equilibrium."""


def newton(community: Community, mass: Floats, iterations: int = 25) -> Floats | None:
    """The equilibrium near `mass` at which every strain is present, if Newton's method finds one."""
    for _ in range(iterations if community.size else 0):
        growth, slopes = community.per_capita(mass)
        step = solve(slopes * mass, -growth)
        size = np.abs(step).max()
        if not size < np.inf:
            return None
        mass = mass * (1 + step * min(1, 0.9 / max(-step.min(), 1e-300)))
        if size < 1e-7:
            # A singular system also yields a short step, without being solved.
            return mass if np.abs(growth).max() <= 1e-6 * np.abs(slopes * mass).max() else None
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
    zero = NEUTRAL * np.abs(rates).max()
    return bool(((rates.real < -zero) | (np.abs(rates) <= zero)).all())


def settle(community: Community, mass: Floats, budget: int = 20_000) -> Floats:
    """The equilibrium that the dynamics reach from `mass`. Strains that die out get exactly zero.

    The logarithms of the masses are integrated, so a strain comes back from however rare it has been.
    After `budget` steps without an equilibrium, Unsettled is raised.
    """
    mass = _seeded(community, mass)
    present = mass > 0
    result = np.zeros(community.size)
    if present.any():
        result[present] = _settle(community.only(present), mass[present], budget)
    return result


def _seeded(community: Community, mass: Floats) -> Floats:
    """Give a trace to species that are absent but receive immigrants or children."""
    for _ in range(community.size if community.has_inflow else 0):
        trace = 1e-9 * community.terms(mass)[1] / community.turnover(mass + 1e-300)
        mass = np.where(mass > 0, mass, np.maximum(trace, 0))
    return mass


def _settle(community: Community, mass: Floats, budget: int) -> Floats:
    from scipy.integrate import odeint

    community.check(mass)
    if community.size == 1 and (found := _slide(community, mass)) is not None:
        return found
    growth, jacobian = _in_logarithms(community)
    logs, peak = np.log(mass), mass
    ceiling = np.log(_HUGE * max(mass.max(), 1))
    span = 10 / community.turnover(mass)
    for _ in range(24):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            path, report = odeint(
                growth, logs, [0, span], Dfun=jacobian, rtol=1e-9, atol=1e-6, mxstep=budget, full_output=True
            )
        logs, budget = path[-1], budget - int(report["nst"][-1])
        if logs.max() > ceiling:
            raise Unsettled("the population grows without bound", "Let a rate depend on crowding.")
        if report["message"] != "Integration successful." or np.isnan(logs).any() or budget <= 0:
            break
        mass = np.exp(logs)
        peak = np.maximum(peak, mass)
        if (found := _arrival(community, mass, growth(logs, 0), peak)) is not None:
            return found
        span *= 4
    raise Unsettled(
        "the densities do not settle at an equilibrium; they may cycle",
        "`--method density`, in the regime `large-population`, follows them.",
    )


def _slide(community: Community, mass: Floats) -> Floats | None:
    """One strain moves one way, to the first zero of its growth."""
    from scipy.optimize import brentq

    direction = np.sign(community.change(mass)[0])
    masses = mass * np.exp(0.02 * direction * np.arange(3500))
    onward = direction * community.change(masses[:, None])[:, 0]
    stop = int(np.argmin(onward > 0))
    if stop and onward[stop] < 0:
        ends = masses[stop - 1 : stop + 1]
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

    if all(rules.affine for rules in community.rules) and not community.has_inflow:
        alone, _, slopes, _ = community.terms(np.zeros(community.size), slopes=True)
        return lambda logs, _: alone + slopes @ masses(logs), lambda logs, _: slopes * masses(logs)
    return growth, lambda logs, _: community.per_capita(masses(logs))[1] * masses(logs)


def _arrival(community: Community, mass: Floats, growth: Floats, peak: Floats) -> Floats | None:
    """The stable equilibrium that `mass` has all but reached, if there is one."""
    staying = (mass > _RARE * peak) | (growth > 0)
    if (mass[staying] == 0).any():
        return None
    remaining = community.only(staying)
    found = newton(remaining, mass[staying], iterations=4)
    if found is None or (np.abs(found / mass[staying] - 1) > 1e-3).any() or not is_stable(remaining, found):
        return None
    result = np.zeros(community.size)
    result[staying] = found
    if not staying.all():
        # Those left out must be unable to come back. Ratios such as S/N need a trace of them.
        trace = np.where(staying, result, 1e-30 * peak)
        block = community.jacobian(trace)[np.ix_(~staying, ~staying)]
        zero = NEUTRAL * community.turnover(trace)
        if not np.isfinite(block).all() or np.linalg.eigvals(block).real.max() > zero:
            return None
        if (community.terms(trace)[1] > 1e-20 * zero * peak / NEUTRAL)[~staying].any():
            return None
    return result
