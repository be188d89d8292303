import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ibmsim.analysis.stability.study import study
from ibmsim.errors import InputError
from tests.support.models import ONE, PREDATION

STAGES = """
    species:
      seed:
        birth: {rate: 1, species: plant}
        death: 2
        initial: {density: 1}
      plant:
        interactions: {n: {kernel: 1}}
        birth: {rate: 6, species: seed}
        death: 1 + n
        initial: {density: 0}
    time: {end: 1}
"""


def table(analysis):
    return [
        (pytest.approx(list(e["density"].values())), e["kind"], e["reached"]) for e in analysis["equilibria"]
    ]


def test_an_allee_effect(model_of):
    analysis = study(model_of(ONE))
    assert table(analysis) == [([0], "stable", False), ([1], "unstable", False), ([3], "stable", True)]
    assert [e["eigenvalues"][0][0] for e in analysis["equilibria"]] == pytest.approx([-3, 2, -6])


@pytest.mark.parametrize(
    ("capacity", "kind"), [(1.1, "stable node"), (2.5, "stable focus"), (3, "centre"), (4, "unstable focus")]
)
def test_the_paradox_of_enrichment(model_of, capacity, kind):
    assert table(study(model_of(PREDATION, {"parameters.capacity": capacity}))) == [
        ([0, 0], "saddle", False),
        ([capacity, 0], "saddle", False),
        ([1, 2 * (1 - 1 / capacity)], kind, capacity < 3),
    ]


def test_immigration_leaves_no_empty_equilibrium(model_of):
    changes = {
        "species.cell.birth.rate": 0,
        "species.cell.immigration.rate": 4,
        "species.cell.initial.density": 0,
    }
    assert table(study(model_of(ONE, changes))) == [([1], "stable", True)]


def test_children_of_another_species(model_of):
    analysis = study(model_of(STAGES))
    assert table(analysis) == [([0, 0], "saddle", False), ([6, 2], "stable node", True)]
    expected = np.sort(np.linalg.eigvals([[-2, 6], [1, -5]]))[::-1]
    assert [real for real, _ in analysis["equilibria"][1]["eigenvalues"]] == pytest.approx(expected)
    assert table(study(model_of(STAGES, {"species.plant.birth.rate": 1}))) == [([0, 0], "stable node", True)]


def test_a_continuum_is_shown_by_its_ends_and_the_point_reached(model_of):
    twins = {"species.hare.death": "n + p", "species.lynx.birth.rate": 1, "species.lynx.death": "n + p"}
    analysis = study(model_of(PREDATION, twins | {"species.lynx.interactions.p": {"kernel": 1}}))
    assert table(analysis)[1:] == [
        ([1, 0], "neutral", False),
        ([0, 1], "neutral", False),
        ([0.5, 0.5], "neutral", True),
    ]
    assert [e["isolated"] for e in analysis["equilibria"]] == [True, False, False, False]


def test_a_density_that_never_changes(model_of):
    analysis = study(model_of(ONE, {"species.cell.birth.rate": 1, "species.cell.death": 1}))
    assert table(analysis) == [([2], "neutral", True)] and "cell stays at 2" in analysis.notes[0]


def test_space_is_averaged_on_a_torus_only(model_of):
    space = {f"space.{axis}": {"range": [0, 3], "boundary": "periodic"} for axis in "xy"}
    changes = space | {"species.cell.interactions.n.within": 0.5}
    densities = [e["density"]["cell"] for e in study(model_of(ONE, changes))["equilibria"]]
    assert densities == pytest.approx(np.array([0, 1, 3]) / (np.pi / 4))
    for change, reason in (
        ({"space.y.boundary": "closed"}, "edges"),
        ({"species.cell.death": "x"}, "position"),
    ):
        with pytest.raises(InputError, match=reason):
            study(model_of(ONE, changes | change))


def rates(birth, death, start=2):
    return {
        "species.cell.birth.rate": birth,
        "species.cell.death": death,
        "species.cell.initial.density": start,
    }


@pytest.mark.parametrize(
    ("birth", "death", "expected"),
    [
        ("2*(n < 3)", 1, [([0], "unstable", False), ([3], "stable", True)]),
        ("where(n > 3, 2, 0.5)", 1, [([0], "stable", True), ([3], "unstable", False)]),
        (
            "2.01*n",
            "1.01 + n^2",
            [([0], "stable", False), ([1], "unstable", False), ([1.01], "stable", True)],
        ),
        ("1 + max(0, 3 - n)", "1 + 5*max(0, n - 3)", [([0], "unstable", False), ([3], "stable", True)]),
        ("1/(1 + n)", 1, [([0], "neutral", True)]),
        ("1/sqrt(n)", 1, [([0], "unstable", False), ([1], "stable", True)]),
        ("2*n", "1 + n^2", [([0], "stable", False), ([1], "neutral", True)]),
        (
            2,
            "n/5 + 9*(abs(n - 3) < 1e-4)",
            [
                ([0], "unstable", False),
                ([2.9999], "stable", True),
                ([3.0001], "unstable", False),
                ([10], "stable", False),
            ],
        ),
    ],
)
def test_thresholds_kinks_and_close_pairs(model_of, birth, death, expected):
    assert table(study(model_of(ONE, rates(birth, death)))) == expected


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(-12, 12), st.integers(-12, 12), st.integers(1, 5))
def test_units_of_density_and_time_do_not_matter(model_of, density, time, digits):
    unit, speed, upper = 10.0**density, 10.0**time, 1 + 10.0**-digits
    changes = rates(f"{speed}*{1 + upper}*n/{unit}", f"{speed}*({upper} + (n/{unit})^2)", 2 * unit)
    analysis = study(model_of(ONE, changes | {"K": 100 / min(unit, 1)}))
    assert [e["density"]["cell"] / unit for e in analysis["equilibria"]] == pytest.approx(
        [0, 1, upper], rel=1e-8
    )
    assert [e["stable"] for e in analysis["equilibria"]] == [True, False, True] and analysis["complete"]


@pytest.mark.parametrize("slow", [1e-10, 1e-18])
def test_rates_far_apart(model_of, slow):
    changes = {"species.lynx.birth.rate": f"{slow}*n/(1 + n)", "species.lynx.death": slow / 2}
    points = study(model_of(PREDATION, changes))["equilibria"]
    assert [e["kind"] for e in points] == ["saddle", "saddle", "stable node"]
    # The trace is -0.1 and the determinant 0.15 × slow.
    assert [real for real, _ in points[2]["eigenvalues"]] == pytest.approx(
        [-1.5 * slow, -0.1], rel=1e-6, abs=0
    )


def test_a_predator_holds_its_prey_on_a_threshold(model_of):
    changes = {"species.hare.birth.rate": "4*(n < 2)", "species.lynx.death": "0.5 + p"}
    changes["species.lynx.interactions.p"] = {"kernel": 1}
    inner = study(model_of(PREDATION, changes))["equilibria"][-1]
    assert list(inner["density"].values()) == pytest.approx([2, 1 / 6])
    assert inner["stable"] and inner["reached"] and not inner["smooth"]
    assert inner["eigenvalues"] == [[pytest.approx(-1 / 6), 0]]
