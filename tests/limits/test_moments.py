import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ibmsim import limits
from ibmsim.errors import InputError
from ibmsim.limits import moments
from ibmsim.limits.moments.lattice import Lattice
from ibmsim.limits.moments.stepping import Stepper
from ibmsim.limits.moments.system import System

LINE = """
    K: 1
    parameters: {L: 1, b: 0.4, d: 0.2, c: 0.002, sm: 0.04, sw: 0.04}
    space:
      x: {range: [0, L], boundary: periodic}
    species:
      plant:
        interactions:
          crowding: {kernel: exp(-distance^2/(2*sw^2))/sqrt(2*pi*sw^2)}
        birth:
          rate: b
          offspring: {x: "normal(x, sm)"}
        death: d + c*crowding
        initial: {density: 50}
    time: {end: 10, every: 5}
"""
KERNEL = "species.plant.interactions.crowding.kernel"


def in_axes(count):
    """The same rules with Gaussian kernels in more axes."""
    changes = {KERNEL: f"exp(-distance^2/(2*sw^2))/(2*pi*sw^2)^({count}/2)"}
    for axis in "yz"[: count - 1]:
        changes[f"space.{axis}"] = {"range": [0, "L"], "boundary": "periodic"}
        changes[f"species.plant.birth.offspring.{axis}"] = f"normal({axis}, sm)"
    return changes


def gaussian(distance, variance, axes=1):
    return np.exp(-(distance**2) / (2 * variance)) / (2 * np.pi * variance) ** (axes / 2)


def by_direct_sums(K=1, weights=(4, 1, 1), fecundity=0.0, own=False, diffusion=0.0, arrivals=0.0):
    """The equations of LINE, with every triple written out. Sums of Gaussians at points are all but exact."""
    n, (alpha, beta, gamma) = 64, weights
    xi = np.fft.fftfreq(n)
    apart = np.subtract.outer(np.arange(n), np.arange(n)) % n
    shape, k = gaussian(xi, 0.04**2), 2 * np.pi * n * xi

    def change(_, state):
        N, C = state[0], state[1:]
        T = (alpha * np.outer(C, C) + (beta * C[:, None] + gamma * C) * C[apart]) / N - beta * N**3
        felt = T @ shape / n / (alpha + gamma) + (shape + own * shape[0]) * C / K
        mean = shape @ C / n + own * shape[0] * N / K
        births = 0.4 * N - fecundity * mean
        half = shape * births / K + shape[apart] @ (0.4 * C - fecundity * felt) / n - 0.2 * C - 0.002 * felt
        half += arrivals * N - diffusion * np.fft.ifft(k**2 * np.fft.fft(C)).real
        return np.r_[births - 0.2 * N - 0.002 * mean + arrivals, 2 * half]

    return solve_ivp(change, (0, 10), np.r_[50, np.full(n, 2500)], t_eval=[0, 5, 10], rtol=1e-9).y[0]


@pytest.mark.parametrize(
    ("changes", "arguments"),
    [
        ({}, {}),
        ({"K": 0.2, "limit.closure": [1, 2, 3]}, {"K": 0.2, "weights": (1, 2, 3)}),
        ({"species.plant.birth.rate": "b - 0.001*crowding"}, {"fecundity": 0.001}),
        ({"species.plant.interactions.crowding.include_self": True}, {"own": True}),
        ({"species.plant.dynamics.x": {"noise": 0.04, "drift": 3}}, {"diffusion": 0.0008}),
        ({"species.plant.immigration.rate": 5}, {"arrivals": 5}),
        ({"species.plant.birth": {"rate": "b", "dispersal": "normal(0, sm)"}}, {}),
    ],
)
def test_against_direct_sums(model_of, changes, arguments):
    solution = moments.solve(model_of(LINE, changes))
    expected = by_direct_sums(**arguments)
    assert solution.columns["plant.density"] == pytest.approx(expected, rel=5e-4)
    assert (
        np.abs(solution.columns["plant.density"] / expected - 1).max() < solution.error_estimate + 1e-5 < 2e-3
    )


def test_second_order_in_the_spacing(model_of):
    model, expected, errors = model_of(LINE), by_direct_sums()[-1], []
    for cells in (128, 256, 512):
        stepper = Stepper(System(model, Lattice(model, [1], [cells])), 1e-8, np.inf)
        while stepper.time < 10:
            stepper.towards(10)
        errors.append(abs(stepper.state[0].real - expected))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.15)


def test_fourth_order_in_time(model_of):
    model, ends = model_of(LINE, {"species.plant.dynamics.x.noise": 0.02}), []
    for steps in (8, 16, 32):
        stepper = Stepper(System(model, Lattice(model, [1], [32])), np.inf, np.inf)
        for stop in np.linspace(0, 10, steps + 1)[1:]:
            stepper.step = 10
            stepper.towards(stop)
        ends.append(stepper.state[0].real)
    assert np.log2((ends[0] - ends[1]) / (ends[1] - ends[2])) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_pair_correlation_of_critical_branching(model_of, axes):
    """Without competition the equations are exact: g = 1 + (1/KN) Σ P(Poisson(2bt) >= n) m*ⁿ."""
    from scipy.stats import poisson

    changes = {"parameters.c": 0, "parameters.d": 0.4, "parameters.L": 1000, "K": 3, "time.end": 2.5}
    solution = moments.solve(model_of(LINE, in_axes(axes) | changes))
    distance, found = (solution.snapshots[-1][f"plant.pair.{key}"] for key in ("distance", "correlation"))
    excess = sum(poisson.sf(n - 1, 2) * gaussian(distance, n * 0.04**2, axes) for n in range(1, 30)) / 150
    assert found - 1 == pytest.approx(excess, abs=0.04 * excess.max())
    assert solution.columns["plant.density"] == pytest.approx(50) and not solution.warnings


def test_a_rayleigh_distance_is_a_gaussian_step(model_of):
    plane = in_axes(2) | {"parameters.L": 0.5}
    plain = moments.solve(model_of(LINE, plane)).columns["plant.density"]
    changes = plane | {"species.plant.birth": {"rate": "b", "dispersal": "weibull(2, sm*sqrt(2))"}}
    assert moments.solve(model_of(LINE, changes)).columns["plant.density"] == pytest.approx(plain, rel=1e-3)


def test_equal_kernels_without_chance_deaths_leave_no_pattern(model_of):
    solution = moments.solve(model_of(LINE, {"parameters.d": 0, "time.end": 200, "time.every": 200}))
    assert solution.columns["plant.density"][-1] == pytest.approx(200, rel=1e-4)
    assert solution.snapshots[-1]["plant.pair.correlation"] == pytest.approx(1, abs=1e-3)


def test_the_gap_to_the_density_limit_falls_as_one_over_K(model_of):
    limit = 100 / (1 + np.exp(-2))
    gaps = [limit - moments.solve(model_of(LINE, {"K": K})).columns["plant.density"][-1] for K in (10, 100)]
    assert gaps[0] / gaps[1] == pytest.approx(10, rel=0.02)


def test_labelling_children_at_random_changes_nothing(model_of):
    """Two species that differ in name alone, with a lopsided step."""
    step, kernel = {"x": "normal(x + 0.03, sm)"}, "exp(-distance^2/(2*sw^2))/sqrt(2*pi*sw^2)"
    species = {
        name: {
            "interactions": {
                "own": {"kernel": kernel, "with": "red"},
                "rest": {"kernel": kernel, "with": "blue"},
            },
            "birth": [
                {"rate": f"{p}*b", "offspring": step, "species": s} for s, p in (("red", 0.3), ("blue", 0.7))
            ],
            "death": "d + c*(own + rest)",
            "initial": {"density": 50 * share},
        }
        for name, share in (("red", 0.3), ("blue", 0.7))
    }
    one = moments.solve(model_of(LINE, {"species.plant.birth.offspring": step})).columns["plant.density"]
    two = moments.solve(model_of(LINE, {"species": species})).columns
    assert two["red.density"] == pytest.approx(0.3 * one, rel=1e-5)
    assert two["blue.density"] == pytest.approx(0.7 * one, rel=1e-5)


def test_a_child_drifts_away_from_its_parent_in_the_right_direction(model_of):
    """Seeds land 0.2 ahead of a plant and drift back past it, so that they meet; drifting on, they do not."""

    def felt(drift):
        changes = {
            "species.plant.birth": {"rate": 1, "species": "seed", "offspring": {"x": "normal(x + 0.2, sm)"}},
            "species.plant.death": 0,
            "species.seed": {
                "interactions": {"near": {"kernel": 1, "with": "plant", "within": 0.05}},
                "dynamics": {"x": {"drift": drift}},
                "initial": {"density": 0},
                "observe": {"felt": "near"},
            },
            "time.end": 2,
        }
        return moments.solve(model_of(LINE, changes)).columns["seed.felt"][-1] - 100 * 50 * 0.1

    assert felt(-0.2) == pytest.approx(50 * 0.1 / 0.2, rel=0.01)
    assert felt(0.2) == pytest.approx(0, abs=0.1)


def test_cells_that_are_too_wide_are_flagged(model_of):
    assert "wider than a kernel" in moments.solve(model_of(LINE, {"limit.grid.x.cells": 8})).warnings[-1]


def test_a_dying_population_ends(model_of):
    solution = moments.solve(model_of(LINE, {"parameters.d": 1, "time.end": 1e9, "time.every": 1e9}))
    assert solution.columns["plant.density"].tolist() == [50, 0] and not solution.warnings


def test_a_brief_pulse_is_not_stepped_over(model_of):
    changes = {"parameters.c": 0, "species.plant.birth.rate": "d + 100*(t > 3.1)*(t < 3.11) + 0.1*sin(t)"}
    density = moments.solve(model_of(LINE, changes)).columns["plant.density"]
    assert density[-1] == pytest.approx(50 * np.exp(1 + 0.1 * (1 - np.cos(10))), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"space.x.boundary": "closed"}, "periodic"),
        ({"species.plant.death": "crowding^2"}, "not linear"),
        ({"species.plant.death": "x"}, "position"),
        ({KERNEL: "abs(x - other.x)"}, "position"),
        ({"species.plant.birth.offspring.x": "normal(x/2, sm)"}, "neither a step"),
        ({"species.plant.birth.offspring.x": "normal(x, crowding)"}, "constant dispersal"),
        ({"species.plant.initial.state.x": 0.5}, "uniformly"),
        ({"species.plant.traits.u": {}, "species.plant.initial.state.u": 0}, "traits"),
    ],
)
def test_refusals(model_of, changes, reason):
    with pytest.raises(InputError, match=reason):
        limits.choose(model_of(LINE, changes), "moments")


def test_equation(model_of):
    model = model_of(LINE)
    assert (
        limits.equation(model, "moments")[0]
        == "dN[plant]/dt = b N[plant] − (d N[plant] + c ∫ w[crowding] C[plant,plant])"
    )
    assert all(line.count("{") == line.count("}") for line in limits.equation(model, "moments", latex=True))
