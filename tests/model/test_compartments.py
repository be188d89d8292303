"""Compartments and the moments of their reactions, against values worked out by hand."""

import numpy as np
import pytest

from ibmsim.formula.derivative import derivative
from ibmsim.formula.evaluate import evaluate
from ibmsim.model.compartments import Compartments
from ibmsim.model.reaction_moments import NoClosedForm, covariance, drift

CONTACT = """
    K: 10
    species:
      host:
        traits:
          status: {values: [well, ill]}
        interactions:
          exposure: {kernel: other.status == ill}
          all: {kernel: 1}
        events:
          contact:
            rate: 2*exposure*(status == well)
            partner: {from: exposure}
            set: {status: partner.status}
          cure: {rate: 3*(status == well), partner: {from: all, set: {status: status}}}
        initial: {count: 8, state: {status: "choice(well=3, ill=1)"}}
    time: {end: 1}
"""
BROOD = """
    species:
      a:
        traits:
          sex: {values: [f, m]}
        events:
          brood:
            rate: sex == f
            draw: {quality: "gamma(2, 1.5)"}
            birth: {count: poisson(quality), offspring: {sex: "choice(f=1, m=3)"}}
            die: true
        initial: {count: 1, state: {sex: f}}
    time: {end: 1}
"""


def at(compartments, exprs, *counts):
    values = compartments.model.parameters | {
        c.name: n for c, n in zip(compartments.all, counts, strict=True)
    }
    return {key: float(evaluate(expr, values)) for key, expr in exprs.items()}


@pytest.mark.parametrize(("large", "others"), [(False, 7), (True, 8)])
def test_a_partner_is_never_the_actor_but_in_the_limit(model_of, large, others):
    compartments = Compartments(model_of(CONTACT), large)
    up, down = 2 * 5 * 3 / 10, 3 * 5 * 3 / others
    assert at(compartments, drift(compartments.reactions()), 5, 3) == pytest.approx(
        {0: down - up, 1: up - down}
    )
    assert at(compartments, covariance(compartments.reactions()), 5, 3)[0, 1] == pytest.approx(-up - down)
    assert np.array_equal(compartments.initial_means(), [6, 2])


def test_a_rate_of_contact_keeps_its_slope_where_nobody_is_ill(model_of):
    compartments = Compartments(model_of(CONTACT), large=True)
    slope = derivative(drift(compartments.reactions())[1], compartments.all[1].name)
    assert at(compartments, {0: slope}, 10, 0)[0] == pytest.approx(2 - 3)


def test_a_shared_draw_correlates_a_litter(model_of):
    compartments = Compartments(model_of(BROOD))
    mean, square = 3, 4.5 + 9  # of the quality
    assert at(compartments, drift(compartments.reactions()), 1, 0) == pytest.approx({0: -0.25, 1: 2.25})
    found = at(compartments, covariance(compartments.reactions()), 1, 0)
    assert found[1, 1] == pytest.approx(0.75 * mean + 0.75**2 * square)
    assert found[0, 1] == pytest.approx(0.25 * 0.75 * square - 0.75 * mean)


def test_a_draw_without_a_closed_mean_is_refused(model_of):
    compartments = Compartments(model_of(BROOD.replace("poisson(quality)", "floor(quality)")))
    with pytest.raises(NoClosedForm, match="quality"):
        drift(compartments.reactions())
