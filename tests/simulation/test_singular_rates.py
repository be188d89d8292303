"""Rates that are infinite at a point, or too large, against closed forms and for their messages."""

import math

import numpy as np
import pytest
from scipy import integrate, special

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import evaluate
from ibmsim.simulation.singular_rates import averaged_at_singularities
from tests.support.paths import assert_mean, simulated

COHORT = """
    K: 1000
    species:
      a:
        traits: {age: {range: [0, .inf]}, k: {range: [0.1, 2]}}
        dynamics: {age: {drift: 1}}
        interactions: {foes: {kernel: 1, with: foe}}
        death: 0.5/sqrt(age)
        initial: {count: 2000, state: {age: 0, k: 0.4}}
      foe:
        initial: {count: 2000}
    time: {end: 1, every: 1}
"""

RENEWAL = """
    K: 1000
    species:
      founder:
        traits: {age: {range: [0, .inf]}}
        dynamics: {age: {drift: 1}}
        birth: {rate: 0.5/sqrt(age), species: young, offspring: {age: 0}}
        initial: {count: 1000, state: {age: 0}}
      young:
        traits: {age: {range: [0, .inf]}}
        dynamics: {age: {drift: 1}}
        interactions: {foes: {kernel: other.age >= 0, with: founder}}
        death: foes*0.3*age^-0.7
        immigration: {rate: 0.25*t^-0.75, state: {age: 0}}
        initial: {count: 0, state: {age: 0}}
    time: {end: 1, every: 1}
"""


def thinned_rate(model):
    """The death rate as the engine sees it, along the life of a founder."""
    expr = averaged_at_singularities(model, 0, model.species[0].actions[-1].rate.expr)
    return lambda age: evaluate(expr, {**model.parameters, "age": age, "t": age, "k": 0.4, "foes": 2.0})


def cumulated(rate, start=0.0):
    """The ages of a fine grid that is graded towards 0 and 0.5, and the hazard up to each."""
    graded = np.geomspace(1e-40, 0.5, 200_000)
    edges = np.unique(np.r_[0, graded, 0.5 - graded, 0.5 + graded, start])
    edges = edges[edges >= start]
    return edges[1:], np.cumsum(rate((edges[1:] + edges[:-1]) / 2) * np.diff(edges))


@pytest.mark.parametrize(
    ("death", "hazard"),
    [
        ("0.1*age^-0.9", 1),
        ("k/2*(age/2)^(k - 1)", 0.5**0.4),
        ("0.1 + foes*exp(-age)/sqrt(age)", 0.1 + 2 * math.sqrt(math.pi) * math.erf(1)),
        ("(1 + foes)*(k + age^-0.3 + 1/sqrt(age))", 3 * (0.4 + 1 / 0.7 + 2)),
        ("sqrt(foes/age)", 2 * math.sqrt(2)),
        ("1/sqrt(age*(foes + age))", 2 * math.asinh(math.sqrt(0.5))),
        ("abs(log(age))", 1),
        ("where(age < 0.5, foes/sqrt(age), k)", 4 * math.sqrt(0.5) + 0.2),
        ("where(age > 0.5, (age - 0.5)^-0.5, 0)", 2 * math.sqrt(0.5)),
        ("k/sqrt(abs(t - 0.5))", 1.6 * math.sqrt(0.5)),
        ("foes*t^-0.8", 10),
    ],
)
def test_averaging_keeps_the_cumulative_hazard(model_of, death, hazard):
    rate = thinned_rate(model_of(COHORT, {"species.a.death": death}))
    assert np.isfinite(rate(np.array([0, 0.5]))).all()
    assert cumulated(rate)[1][-1] == pytest.approx(hazard, rel=3e-4)


def test_one_who_starts_just_past_the_singularity_meets_the_true_rate(model_of):
    changes = {"species.a.death": "0.2*age^-0.8", "species.a.initial.state.age": 1e-6}
    hazard = cumulated(thinned_rate(model_of(COHORT, changes)), 1e-6)[1][-1]
    assert hazard == pytest.approx(1 - 1e-6**0.2, rel=1e-4)


def test_a_singularity_that_growth_never_leaves_is_not_averaged(model_of):
    model = model_of(COHORT, {"species.a.dynamics.age.drift": "age^0.75"})
    assert thinned_rate(model)(1e-8) == pytest.approx(5000)


@pytest.mark.parametrize("shape", [0.2, 0.5])
def test_the_error_in_the_mean_lifetime_is_of_order_one_plus_the_shape(model_of, shape):
    def error(changes):
        model = model_of(COHORT, {"species.a.death": f"{shape}*age^({shape} - 1)"} | changes)
        ages, hazard = cumulated(thinned_rate(model))
        young = ages < 1e-3
        return abs(np.trapezoid((np.exp(-hazard) - np.exp(-(ages**shape)))[young], ages[young]))

    assert math.log(error({"run.step": 1e-4}) / error({"run.step": 1e-5}), 10) > 1 + shape - 0.1
    assert error({}) < 2e-4 * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, 1)


@pytest.mark.slow
def test_newborns_and_immigrants_pass_through_infinite_rates(model_of):
    def expected(scale):
        """Newcomers arrive at 0.5 t^-0.5 + 0.25 t^-0.75, and survive to age a with exp(-scale a^0.3)."""
        survival = lambda t: np.exp(-scale * (1 - t) ** 0.3)  # noqa: E731
        parts = [k * integrate.quad(survival, 0, 1, weight="alg", wvar=(k - 1, 0))[0] for k in (0.5, 0.25)]
        return 1000 * sum(parts)

    assert_mean(simulated(model_of(RENEWAL), 60)["young.count"][:, -1], expected(1), wrong=expected(0.95))


@pytest.mark.slow
@pytest.mark.parametrize("death", ["1/age", "1/t"])
def test_a_rate_without_a_finite_integral_is_refused(model_of, death):
    with pytest.raises(RunError, match="is infinite") as refusal:
        simulated(model_of(COHORT, {"species.a.death": death}), 1)
    assert "not integrable" in refusal.value.remedy


@pytest.mark.slow
@pytest.mark.parametrize("traits", [{}, {"species.a.traits.x": {}, "species.a.initial.state.x": 0}])
def test_a_huge_rate_is_called_so(model_of, traits):
    text = "species: {a: {death: exp(700), initial: {count: 100000}}}\ntime: {end: 1}"
    with pytest.raises(RunError, match="too large"):
        simulated(model_of(text, traits), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("include_self", "words"), [(False, "share the position x = 0.25"), (True, "include_self")]
)
def test_a_kernel_that_is_infinite_at_contact_names_who_meets(model_of, include_self, words):
    text = """
        space: {x: {range: [0, 1]}}
        species:
          a:
            interactions: {near: {kernel: 1/distance}}
            death: 0.01*near
            initial: [{count: 5}, {count: 2, state: {x: 0.25}}]
        time: {end: 1}
    """
    with pytest.raises(RunError, match=words):
        simulated(model_of(text, {"species.a.interactions.near.include_self": include_self}), 1)
