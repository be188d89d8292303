import math

import numpy as np
import pytest

from ibmsim.analysis.martingales.predator_terms import PredatorGenerator
from ibmsim.model import load

SIZES = {"prey.scale": 4, "predator.scale": 2}


def snapshot(searching, handling):
    ages = np.array([*searching, *handling], dtype=float)
    return {"predator.age": ages, "predator.searching": np.arange(len(ages)) < len(searching)}


def term(generator, terms, rule, observable):
    return terms[:, generator.rules.index(rule), generator.observables.index(observable)].tolist()


def test_each_rule_worked_out_by_hand():
    overrides = {"predator.search": {"hazard": "prey*age", "death": "age^2"}}
    generator, state = PredatorGenerator(load("holling3", SIZES | overrides)), snapshot([1, 2], [0.5])
    terms = generator.terms(6, state)
    assert dict(zip(generator.observables, generator.values(6, state), strict=True))["searchers"] == 2
    assert term(generator, terms, "prey.birth", "prey.count") == [12, 12, 12]
    assert term(generator, terms, "predator.search", "prey.count") == [-9, 9, 9]
    assert term(generator, terms, "predator.search", "predator.count") == [0, 0, 0]
    assert term(generator, terms, "predator.search.death", "searchers") == [-5, 5, 5]
    assert term(generator, terms, "predator.handling", "searchers") == [2, 2, 2]
    assert term(generator, terms, "predator.handling.birth", "predator.count") == [2, 2, 2]
    assert not generator.terms(0, state)[:, :3].any()


def test_ageing_is_the_slope_of_each_observable():
    generator = PredatorGenerator(load("ambush", SIZES))
    before, after = (generator.values(6, snapshot([1 + h, 2 + h], [0.5 + h])) for h in (-1e-6, 1e-6))
    assert generator.terms(6, snapshot([1, 2], [0.5]))[0, -1] == pytest.approx(2 * (after - before) / 2e-6)


@pytest.mark.parametrize("search", [{"time": 2}, {"hazard": "where(age < 2, 1, 1/(age < 2))"}])
def test_nothing_jumps_at_an_end_without_hazard(search):
    generator = PredatorGenerator(load("ambush", SIZES | {"predator.search": search}))
    assert generator.values(6, snapshot([2], [])) == pytest.approx(generator.values(5, snapshot([], [0])))
    assert generator.values(6, snapshot([], [1])) == pytest.approx(generator.values(6, snapshot([0], [])))
    assert bool(generator.notes) == ("hazard" in search)


def test_a_birth_that_pushes_a_searcher_past_its_support():
    generator = PredatorGenerator(load("holling3", SIZES | {"predator.search.time": "uniform(0, 1/prey)"}))
    terms = generator.terms(4, snapshot([0.9, 0.1], []))
    assert term(generator, terms, "prey.birth", "prey.count") == [0, 0, 0]
    assert term(generator, terms, "prey.birth", "searchers") == [-8, 8, 8]
    assert math.isfinite(terms.sum()) and not generator.notes
