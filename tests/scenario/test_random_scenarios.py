"""The generator of random scenarios, on which the studies of the engines and the limits rest."""

import pytest

from ibmsim.formula import written
from tests.support.random_scenarios import ENVIRONMENTS, EVENTS, VARIANTS, draw

STRUCTURES = [
    first + VARIANTS * k for first, n in ((0, 110), (EVENTS, 66), (ENVIRONMENTS, 22)) for k in range(n)
]


@pytest.mark.slow
def test_every_structure_is_valid_in_any_units():
    for seed in STRUCTURES:
        scenario = draw(seed + seed % 3, other_units=seed % 2, blunt=seed % 4 == 0)
        assert list(scenario.model().columns) == list(scenario.column_units), seed


def test_a_seed_repeats_and_its_variants_differ_only_in_numbers():
    for seed in STRUCTURES[:22]:
        first, second = draw(seed), draw(seed + 1)
        assert first == draw(seed)
        assert first.tags == second.tags
        assert first.tree != second.tree


def test_the_language_is_covered():
    scenarios = [draw(seed) for seed in STRUCTURES]
    text = repr([scenario.tree for scenario in scenarios])
    laws = [f"{name}(" for name in written.LAWS if name != "fixed"]
    keys = [
        "within",
        "with",
        "include_self",
        "dispersal",
        "mutation",
        "immigration",
        "observe",
        "file",
        "hazard",
        *("at", "when", "set", "move", "become", "die", "partner", "draw", "values", "whole", "passages"),
        *("jumps", "cells", "velocity", "release"),
    ]
    words = ["closed", "periodic", "absorbing", "small-mutations", "rare-mutations", "trait-substitution"]
    assert [part for part in (*laws, *map(repr, keys + words)) if part not in text] == []
    hard = {
        "window",
        "peak",
        "tie",
        "barrier",
        "heavy tail",
        "singular hazard",
        "coupled motion",
        "equal traits",
    }
    assert hard <= set().union(*(scenario.tags for scenario in scenarios))
