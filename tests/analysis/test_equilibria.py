import numpy as np
import pytest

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


def test_a_continuum_is_given_once(model_of):
    analysis = study(model_of(ONE, {"species.cell.birth.rate": 1, "species.cell.death": 1}))
    assert [(e["kind"], e["isolated"]) for e in analysis["equilibria"]] == [
        ("neutral", True),
        ("neutral", False),
    ]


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
