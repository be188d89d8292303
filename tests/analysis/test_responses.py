import json
import math

import numpy as np
import pytest
from scipy import integrate

from ibmsim.analysis.stability.responses import analyze_responses
from ibmsim.errors import InputError
from ibmsim.limits.predator_prey.responses import Responses
from ibmsim.model import load


def points(name, overrides=None):
    found = analyze_responses(load(name, overrides)).equilibria
    return [(round(p.density["prey"], 6), round(p.density["predator"], 6), p.kind) for p in found]


def test_holling3_has_the_papers_stable_equilibrium():
    origin, inner = analyze_responses(load("holling3", None)).equilibria
    assert (origin.kind, origin.eigenvalues) == ("saddle", [2, -1])
    assert list(inner.density.values()) == pytest.approx([math.sqrt(0.5), 6 * math.sqrt(0.5)], rel=1e-12)
    # The trace is 2 - y φ′ and the determinant φ ψ′ y.
    assert inner.eigenvalues == pytest.approx(
        sorted(np.roots([1, 2 / 3, 8 / 3]), key=lambda z: -z.imag), rel=1e-8
    )
    assert inner.stable and inner.reached


def test_the_attack_rate_divides_y():
    """Section 3.1.3 of the paper leaves it out."""
    assert points("holling3", {"parameters.c": 2})[1] == (0.5, 3, "stable focus")


@pytest.mark.parametrize(
    ("power", "kind"), [(1.49, "unstable focus"), (1.5, "centre"), (1.51, "stable focus")]
)
def test_the_threshold_of_stability(power, kind):
    assert points("holling3", {"parameters.power": power})[1][2] == kind


def test_a_falling_psi_makes_a_saddle():
    """Section 2.5 of the paper swaps the cases."""
    assert points("dome-hunger") == [
        (0, 0, "saddle"),
        (5, 0, "stable node"),
        (0.333333, 1.244444, "unstable focus"),
        (2, 1.8, "saddle"),
    ]


def test_two_equilibria_closer_than_the_scan():
    """ψ has the sign of (B - 2.5) x - 1.5 x² - 1, whose roots meet at B = 2.5 + √6."""
    B = 2.5 + math.sqrt(6) + 1e-6
    found = [x for x, y, _ in points("dome-hunger", {"parameters.B": B}) if y]
    assert found == pytest.approx(sorted(np.roots([-1.5, B - 2.5, -1])), abs=2e-6)
    assert not [x for x, y, _ in points("dome-hunger", {"parameters.B": B - 2e-6}) if y]


@pytest.mark.parametrize(
    ("capacity", "kinds"),
    [(0.4, ["stable node"]), (1.9, ["saddle", "stable focus"]), (2.1, ["saddle", "unstable focus"])],
)
def test_the_paradox_of_enrichment(capacity, kinds):
    assert [
        kind for *_, kind in points("rosenzweig-macarthur", {"parameters.capacity": capacity})[1:]
    ] == kinds


def test_the_first_integral_is_constant_on_the_orbit():
    analysis = analyze_responses(load("hunger", {"predator.search.hazard": "2*prey"}))
    assert analysis.first_integral == "L(x, y) = 3 log(y) - 2 y - ∫[1, x] ψ(s)/s ds"
    assert analysis.equilibria[1].kind == "centre"
    psi = Responses(analysis.model, tabulated=True)
    levels = [
        3 * math.log(y) - 2 * y - integrate.quad(lambda s: psi.at(s).psi / s, 1, x)[0]
        for x, y in analysis.orbit[::200]
    ]
    assert np.ptp(levels) < 1e-5
    for name, overrides in (("holling2", None), ("hunger", {"prey.death": "prey"})):
        assert analyze_responses(load(name, overrides)).first_integral is None


def test_a_jump_across_zero_is_no_equilibrium():
    assert points("holling3", {"predator.search.time": "exponential(where(prey < 1.1, 10, 0.1))"})[1:] == []


def test_a_psi_that_only_tends_to_zero_has_no_root():
    assert points("holling3", {"predator.search.death": 0})[1:] == []


def test_a_continuum_is_named():
    analysis = analyze_responses(load("holling1", {"predator.search.birth": 1}))
    assert [point.isolated for point in analysis.equilibria] == [True, False]
    assert any("continuum" in note for note in analysis.notes)


def test_the_table_is_ready_for_json_even_with_gaps():
    analysis = analyze_responses(load("holling2", {"predator.search.time": "pareto(2*prey, 1)"}))
    table = json.loads(json.dumps(analysis.as_dict(), allow_nan=False))["responses"]
    for x, phi in zip(table["prey"], table["phi"], strict=True):
        assert phi == (pytest.approx(1 / (0.2 + 2 * x / (2 * x - 1))) if x > 0.5 else None)


def test_an_infinite_mean_is_refused():
    with pytest.raises(InputError, match="mean handling time"):
        analyze_responses(load("holling2", {"predator.handling.time": "pareto(0.9, 1)"}))
