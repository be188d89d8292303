"""The equilibrium that the initial state leads to."""

import warnings

import numpy as np

from ibmsim.analysis.stability.balance import Balance, Root
from ibmsim.analysis.stability.flow import Flow, Sums, face_of
from ibmsim.analysis.stability.linearisation import linearise
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import UNSEEN
from ibmsim.limits.adaptive.rates import NarrowPeaks, may_peak
from ibmsim.limits.common.stepping import Path, checked_steps, first_step

_MOST_STEPS = 6000
_RARE = 1e-9  # a declining density below this share of its largest so far is on its way out
_UNSETTLED = "the densities did not settle at an equilibrium; they may cycle"


def reached(flow: Flow) -> Root | str:
    """Or why none is. Logarithms are integrated, so a density comes back from however rare it has been."""
    from scipy.integrate import LSODA

    if not flow.is_valid(flow.initial):
        return "a rate is negative or undefined"
    face = flow.closure(face_of(flow.initial), surely=False)
    present = sorted(face)
    names, typical = [flow.names[i] for i in present], flow.typical[present]
    growth = Sums(flow.per_capita(face), names)
    searches = {i: NarrowPeaks(expr) for i, expr in enumerate(growth.written) if may_peak(expr, set(names))}
    peak = np.where(flow.initial > 0, flow.initial, 1e-14 * flow.typical)[present]
    if not growth(peak).any():
        return Balance(flow, face_of(flow.initial)).newton(flow.initial[flow.initial > 0]) or _UNSETTLED

    def densities(logs: Floats) -> Floats:
        # Inflow needs ratios of densities, so those that vanish together must not underflow.
        return np.exp(np.clip(logs, -230, 230))

    def slopes(_time: float, logs: Floats) -> Floats:
        return growth.slopes(densities(logs)) * densities(logs) * (logs > -230)

    def start(time: float, logs: Floats, stop: float) -> LSODA:
        first = first_step(growth(densities(logs)), slopes(time, logs), stop - time)
        return LSODA(
            lambda _, y: growth(densities(y)), time, logs, stop, first, rtol=1e-12, atol=1e-10, jac=slopes
        )

    def missed(first: float, last: float, path: Path) -> float | None:
        if not searches:
            return None
        points = densities(path(np.linspace(first, last, 3)).T)
        values = [dict(zip(names, point, strict=True)) for point in points]
        shares = (s.missed(values, UNSEEN * growth.sizes(points[0])[i] + 1e-300) for i, s in searches.items())
        return min(filter(None, shares), default=None)

    due = 1 / growth.sizes(typical).max(initial=1e-100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        steps = checked_steps(start, 0.0, np.log(peak), 1e40 * due, missed)
        for _, solver in zip(range(_MOST_STEPS), steps, strict=False):
            state = densities(solver.y)
            if (state > 1e30 * typical).any() or (
                solver.status == "failed" and (state > 1e6 * typical).any()
            ):
                return "the population grows without bound"
            peak = np.maximum(peak, state)
            if solver.t >= due:
                due, rates = 2 * solver.t, growth(state)
                staying = np.zeros(flow.size)
                staying[present] = state * ((state > _RARE * peak) | (rates > 1e-9 * growth.sizes(state)))
                if root := _nearby(flow, staying):
                    return root
            if solver.status == "failed" or np.isnan(state).any():
                break
    return _UNSETTLED


def _nearby(flow: Flow, state: Floats) -> Root | None:
    """The equilibrium that a state has all but reached, unless that repels along the way."""
    root = Balance(flow, face_of(state)).newton(state[state > 0])
    if not root or not np.allclose(root.densities, state, rtol=1e-6 + 10 * root.error, atol=0):
        return None
    reachable = flow.closure(face_of(flow.initial), surely=False)
    return None if linearise(flow, root, reachable).stable is False else root
