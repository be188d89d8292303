import numpy as np
import pytest

from ibmsim.analysis.comparison.rarity import unseen_outcome

STAGES = """
    K: 1000
    species:
      parent:
        interactions: {met: {kernel: 1, with: child}}
        birth: {rate: 1, species: child}
        initial: {density: 1}
      child: {initial: {count: 0}}
    time: {end: 3, every: 1}
"""
BREEDS = {"species.child.birth": {"rate": 1}}


@pytest.mark.parametrize(
    ("changes", "parents", "lasts"),
    [
        ({}, 1000, False),
        ({}, 10, True),
        ({"species.parent.birth": None, "species.child.immigration": {"rate": "t > 1"}}, 10, False),
        (BREEDS, 1000, True),
        ({"species.parent.birth.rate": "met"}, 1000, True),
        (BREEDS | {"species.child.immigration": {"rate": 2}}, 1000, False),
        (BREEDS | {"species.child.immigration": {"rate": 0.01}}, 1000, True),
        (BREEDS | {"species.child.immigration": {"rate": "2*(t < 1)"}}, 1000, True),
    ],
)
def test_rarity_is_forgotten_only_where_the_supply_is_sure(model_of, changes, parents, lasts):
    counts = np.tile([0.0, 20, 500, 900], (6, 1))
    run = {"child.count": counts, "child.density": counts / 1000, "parent.count": parents + 0 * counts}
    unseen = unseen_outcome(model_of(STAGES, changes), "child", "child.density", run, counts[0] / 1000)
    assert unseen == pytest.approx([0, 0.02, 0.5 * lasts, 0.9 * lasts])
