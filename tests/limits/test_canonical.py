import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ibmsim.limits import canonical, substitution
from tests.support.evolving import (
    CHEMOSTAT,
    KISDI,
    NONLINEAR,
    RESOURCE,
    ensemble,
    nonlinear_density,
    nonlinear_rates,
)

LAW = "species.animal.birth.mutation.offspring.x"


def kisdi_trait(times, variance=0.01, start=1.2):
    """x′ = ½ Σ (11/12)(4 − x)(20/11)(3.45 − x), solved exactly."""
    ratio = (3.45 - start) / (4 - start) * np.exp(-0.55 * 5 / 6 * variance * times)
    return (3.45 - 4 * ratio) / (1 - ratio)


def test_kisdi_in_closed_form(model_of):
    solution = canonical.solve(model_of(KISDI, {"time.end": 200, "time.every": 20}))
    x = kisdi_trait(solution.times)
    assert solution.columns["animal.x.mean"] == pytest.approx(x, rel=1e-6)
    assert solution.columns["animal.density"][1:] == pytest.approx(11 * (4 - x[1:]) / 12, rel=1e-6)
    assert solution.error_estimate < 1e-4 and not solution.warnings


def test_error_falls_with_the_tolerance(model_of):
    model = model_of(KISDI, {"time.end": 200, "time.every": 20})
    solutions = [canonical.solve(model, tolerance=tolerance) for tolerance in (1e-3, 1e-7)]
    errors = [np.abs(s.columns["animal.x.mean"] / kisdi_trait(model.times) - 1).max() for s in solutions]
    assert errors[1] < errors[0] / 1000
    assert all(error < s.error_estimate for error, s in zip(errors, solutions, strict=True))


def test_it_stops_at_the_branching_point_and_says_so(model_of):
    solution = canonical.solve(model_of(KISDI, {"time.end": 1e9, "time.every": 1e8}))
    assert solution.columns["animal.x.mean"][-1] == pytest.approx(3.45)
    assert len(solution.warnings) == 1 and "may branch" in solution.warnings[0]


def test_two_traits_and_nonlinear_rates(model_of):
    def velocity(_, traits):
        n = nonlinear_density(*traits)
        sides = [
            [nonlinear_rates(*(traits + s * h), n, traits[1])[0] for h in np.eye(2)] for s in (1e-6, -1e-6)
        ]
        return 0.5 * 0.5 * n * np.array([0.01, 0.04]) * np.subtract(*sides) / 2e-6

    solution = canonical.solve(model_of(NONLINEAR))
    expected = solve_ivp(velocity, (0, 40), [0, 0.5], t_eval=solution.times, rtol=1e-9, atol=1e-11).y
    assert solution.columns["moth.x.mean"] == pytest.approx(expected[0], abs=1e-6)
    assert solution.columns["moth.y.mean"] == pytest.approx(expected[1], abs=1e-6)


def test_a_consumer_and_its_resource(model_of):
    columns = canonical.solve(model_of(CHEMOSTAT)).columns
    x = columns["grazer.x.mean"][1:]
    assert columns["food.density"][1:] == pytest.approx((1 + x**2) / x)
    assert x[-1] == pytest.approx(1, abs=1e-4)


def test_two_residents_move_apart(model_of):
    groups = [{"density": 0.5, "state": {"x": x}} for x in (-0.1, 0.1)]
    solution = canonical.solve(model_of(RESOURCE, {"species.finch.initial": groups, "time.end": 1e5}))
    # The gradient vanishes where exp(8 x²) = 2/0.5² − 1.
    assert solution.snapshots[-1]["finch.x"] == pytest.approx(np.sqrt(np.log(7) / 8) * np.array([-1, 1]))


@pytest.mark.parametrize(
    ("law", "variance"),
    [
        ("laplace(x, 0.1)", 0.02),
        ("uniform(x - 0.3, x + 0.3)", 0.03),
        ("x + 0.1", 0.02),
        ("uniform(x - 0.6, x + 0.3)", 0.02),
        ("x - 0.1", 0),
    ],
)
def test_only_steps_up_the_gradient_count(model_of, law, variance):
    solution = canonical.solve(model_of(KISDI, {LAW: law}))
    assert solution.columns["animal.x.mean"] == pytest.approx(kisdi_trait(solution.times, variance), rel=1e-5)


def test_the_sequence_approaches_it_as_steps_shrink(model_of):
    gaps = []
    for sigma, replicates in ((0.4, 600), (0.1, 400)):
        model = model_of(
            KISDI,
            {
                "parameters.sigma": sigma,
                "parameters.start": 3,
                "time.end": 0.3 / sigma**2,
                "time.every": 0.3 / sigma**2,
            },
        )
        mean = ensemble(substitution.prepare(model), model, replicates)["animal.x.mean"][:, -1].mean()
        gaps.append(abs(mean - canonical.solve(model).columns["animal.x.mean"][-1]))
    assert gaps[1] < gaps[0] / 2


def test_a_trait_stops_at_the_end_of_its_range(model_of):
    solution = canonical.solve(model_of(KISDI, {"species.animal.traits.x.range": [0, 1.5], "time.end": 20}))
    assert solution.columns["animal.x.mean"] == pytest.approx(np.minimum(kisdi_trait(solution.times), 1.5))


def test_evolutionary_suicide(model_of):
    """Selection raises x, and past x = 2 the equilibrium 1 + sqrt(2 - x) is gone."""
    changes = {
        "species.animal.interactions": {"n": {"kernel": 1}, "size": {"kernel": "other.x"}},
        "species.animal.birth.rate": "x + 1",
        "species.animal.death": "(n - 1)^2 + 2*size/n - 1",
        "time.end": 300,
    }
    solution = canonical.solve(model_of(KISDI, changes))
    assert solution.failure is None and "dies out" in solution.warnings[0]
    assert np.nanmax(solution.columns["animal.x.mean"]) == pytest.approx(2, abs=0.01)
    assert solution.columns["animal.density"][-1] == 0


@pytest.mark.parametrize("kernel", ["exp(-abs(x - other.x))", "1 + (x < other.x)"])
def test_a_fitness_without_a_gradient_is_not_followed(model_of, kernel):
    solution = canonical.solve(model_of(KISDI, {"species.animal.interactions.crowding.kernel": kernel}))
    assert "kink or a jump" in solution.failure and len(solution.times) == 1


@pytest.mark.parametrize("start", ["5.2", "-2.8", "lognormal(log(1.2), 0)"])
def test_a_start_is_one_point_within_a_periodic_range(model_of, start):
    changes = {"species.animal.traits.x.boundary": "periodic", "species.animal.initial.state.x": start}
    solution = canonical.solve(model_of(KISDI, changes))
    assert solution.columns["animal.x.mean"] == pytest.approx(kisdi_trait(solution.times), rel=1e-5)


def test_limit_step_caps_the_steps(model_of):
    shares = []
    canonical.solve(model_of(KISDI, {"limit.step": 0.25}), shares.append)
    assert np.diff(shares).max() <= 2 / 3 * 0.25 / 10 + 1e-12


@pytest.mark.slow
def test_a_narrow_peak_of_fitness_holds_the_trait(model_of):
    changes = {"species.animal.birth.rate": "4 - x + 0.1*exp(-((x - 2)/1e-4)^2)", "time.end": 200}
    solution = canonical.solve(model_of(KISDI, changes | {"time.every": 100}))
    assert solution.columns["animal.x.mean"][-1] == pytest.approx(2, abs=1e-6) and kisdi_trait(200) > 2.5
    assert list(solution.column_errors) == list(solution.columns)
