"""Every back end computes each feature of a model or refuses it by name. None passes over one."""

import dataclasses

import numpy as np
import pytest

from ibmsim import limits, simulation
from ibmsim.analysis.martingales.verification import examine, unstopped
from ibmsim.analysis.stability.study import study
from ibmsim.errors import InputError
from ibmsim.model import environment, events, features, population
from ibmsim.model.features import Feature
from ibmsim.simulation import reference
from tests.support.paths import advance

PLAIN = """
    K: 12
    species:
      a: {birth: {rate: 2}, death: 1.5, initial: {density: 1}}
      b: {death: 1, initial: {density: 1}}
    time: {end: 0.6, every: 0.6}
"""
A = "species.a."
CROWDED = {A + "interactions.N.kernel": 1, A + "death": "1 + N"}
TRAIT = CROWDED | {A + "traits.u.range": [0, 1], A + "initial.state.u": 0.3, A + "death": "1 + N + 2*u"}
TRAIT |= {"limit.grid.u.cells": 10}
SPACE = {"space.x": {"range": [0, 1], "boundary": "periodic"}, "limit.grid.x.cells": 16}
SPACE |= {
    A + "interactions.N": {"kernel": 2.5, "within": 0.2},
    A + "death": "1 + N",
    A + "birth.dispersal": 0.1,
}
MUTANTS = TRAIT | {A + "birth.mutation": {"probability": 0.9, "offspring": {"u": "normal(u, 0.3)"}}}
EVENT = {A + "events.e.rate": 2}
DYING = EVENT | {A + "events.e.die": True}
OUTSIDE = {"environment.E.initial": 1, A + "death": "3*E"}

# For each feature, a model without it, and the further changes that bring it in and alter the result.
CASES = {
    Feature.SPACE: (CROWDED, SPACE),
    Feature.EDGES: (SPACE | {A + "birth.dispersal": 0.4}, {"space.x.boundary": "absorbing"}),
    Feature.TRAITS: (CROWDED, TRAIT),
    Feature.MOTION: (TRAIT, {A + "dynamics.u.drift": 1}),
    Feature.INTERACTIONS: ({}, CROWDED),
    Feature.TIME: (CROWDED, {A + "death": "1 + N + 9*t"}),
    Feature.CENSUS: (TRAIT, {A + "initial": {"file": "census.csv"}}),
    Feature.OBSERVABLES: (CROWDED, {A + "observe.twice": 2}),
    Feature.ARRIVALS: (CROWDED, {A + "immigration.rate": 2}),
    Feature.OTHER_SPECIES: (CROWDED, {A + "birth.species": "b"}),
    Feature.DRAWN_STATES: (TRAIT, {A + "birth.offspring.u": 0.8}),
    Feature.DISPERSAL: (
        SPACE | {A + "birth.dispersal": None, "space.x.boundary": "absorbing"},
        {A + "birth.dispersal": 0.3},
    ),
    Feature.MUTATION: (TRAIT, MUTANTS),
    Feature.REPLACEMENT: (CROWDED | DYING | {A + "birth.rate": 4}, {A + "events.e.birth.species": "b"}),
    Feature.SEVERAL_PRODUCTS: (
        CROWDED | EVENT | {A + "events.e.birth.species": "a"},
        {A + "events.e.birth.1.species": "b"},
    ),
    Feature.LITTERS: (CROWDED, {A + "birth.count": 2}),
    Feature.CHANGE: (CROWDED | EVENT, {A + "events.e.become": "b"}),
    Feature.PARTNERS: (CROWDED | EVENT, {A + "events.e.partner": {"from": "N", "die": True}}),
    Feature.SHARED_DRAWS: (
        CROWDED | EVENT,
        {A + "events.e.draw.n": "1 + 1", A + "events.e.birth.count": "n"},
    ),
    Feature.SCHEDULES: (CROWDED, {A + "events.e": {"at": [0.3], "probability": 0.5, "die": True}}),
    Feature.THRESHOLDS: (
        TRAIT | {A + "dynamics.u.drift": 1},
        {A + "events.e": {"when": "u >= 0.6", "die": True}},
    ),
    Feature.COUNTED_EVENTS: (CROWDED, DYING),
    Feature.CATEGORIES: (
        CROWDED,
        {A + "traits.s.values": ["p", "q"], A + "initial.state.s": "q", A + "death": "1 + N + 0.5*(s == q)"},
    ),
    Feature.WHOLE_TRAITS: (
        CROWDED,
        TRAIT | {A + "traits.u.whole": True, A + "initial.state.u": 1, "limit.grid": None},
    ),
    Feature.DISCRETE_LAWS: (CROWDED | {A + "birth.count": 2}, {A + "birth.count": "poisson(3)"}),
    Feature.BETA_LAW: (TRAIT, {A + "initial.state.u": "beta(5, 2)"}),
    Feature.PASSAGES: (CROWDED, {"passages.p.when": "b.density < 0.9"}),
    Feature.ENVIRONMENT: (CROWDED, OUTSIDE),
    Feature.RANDOM_ENVIRONMENT: (OUTSIDE, {"environment.E.initial": "uniform(0, 0.5)"}),
    Feature.ENVIRONMENT_JUMPS: (OUTSIDE, {"environment.E.jumps": {"at": [0.1], "to": 0}}),
    Feature.FIELDS: (SPACE | OUTSIDE, {"environment.E": {"initial": "x", "cells": {"x": 4}}}),
    Feature.RELEASES: (OUTSIDE | EVENT, {A + "events.e.release.E": 1}),
    Feature.ENVIRONMENT_THRESHOLDS: (
        OUTSIDE | {"environment.E.drift": 1},
        {A + "events.e": {"when": "E > 1.3", "die": True}},
    ),
    Feature.UNEVEN: (SPACE, {A + "initial.density": "2*x"}),
    Feature.SMALL_MUTATIONS: (MUTANTS, {"scaling": {"regime": "small-mutations", "eta": 1}}),
    Feature.RARE_MUTATIONS: (MUTANTS, {"scaling": {"regime": "rare-mutations", "eta": 1}}),
    Feature.TRAIT_SUBSTITUTION: (
        MUTANTS,
        {"scaling": {"regime": "trait-substitution", "mutation_scale": 0.05}},
    ),
}
# What these compute rightly does not depend on the feature.
INDIFFERENT = {
    "analyze": {Feature.SPACE, Feature.OBSERVABLES, Feature.PASSAGES, Feature.CENSUS, Feature.BETA_LAW}
    | {Feature.MUTATION, Feature.SMALL_MUTATIONS, Feature.RARE_MUTATIONS, Feature.TRAIT_SUBSTITUTION},
    "density": {Feature.TRAIT_SUBSTITUTION},
}


def path_of(process, model):
    return advance(process.start(np.random.SeedSequence(1)), model).tolist()


def limit(method):
    def compute(model):
        limits.choose(model, method)
        if limits.is_stochastic(method, model):
            return path_of(limits.prepare(model, method), model)
        solution = limits.solve(model, method)
        assert solution.failure is None
        return {name: column.tolist() for name, column in solution.columns.items()}

    return compute


def verify(model):
    found = examine(model, simulation.prepare(unstopped(model)), seed=1, effort=0.002)
    assert found.agrees
    return found.checks


BACK_ENDS = {
    "run": lambda model: path_of(simulation.prepare(model), model),
    "reference": lambda model: reference.simulate(model, np.random.default_rng(1), 0.05).tolist(),
    "verify": verify,
    "analyze": lambda model: study(model).summary(),
    **{method: limit(method) for method in limits.METHODS},
}


@pytest.fixture
def pair_of(model_of, tmp_path):
    (tmp_path / "census.csv").write_text("u\n" + "0.7\n" * 12)

    def build(feature):
        before, changes = CASES[feature]
        return model_of(PLAIN, before), model_of(PLAIN, before | changes)

    return build


@pytest.mark.parametrize("feature", Feature, ids=lambda feature: feature.name)
def test_each_feature_is_found_and_refused_by_its_key(pair_of, feature):
    without, model = pair_of(feature)
    assert feature not in features.used(without)
    assert features.refusal(model, set(Feature)) is None
    assert f"{feature.value}, as in `" in features.refusal(model, set(Feature) - {feature})


@pytest.mark.slow
@pytest.mark.parametrize("feature", Feature, ids=lambda feature: feature.name)
def test_each_back_end_heeds_a_feature_or_refuses_it(pair_of, monkeypatch, feature):
    monkeypatch.setenv("IBMSIM_MODE", "interpreted")
    without, model = pair_of(feature)
    for name, compute in BACK_ENDS.items():
        try:
            found = repr(compute(model))
        except InputError:
            assert name not in ("run", "reference"), f"{name} must take every feature"
            continue
        if feature not in INDIFFERENT.get(name, ()):
            try:
                assert found != repr(compute(without)), f"{name} passes over it"
            except InputError:
                continue  # it takes the model only with the feature


def test_a_new_field_of_the_model_is_not_forgotten():
    """Give it a Feature, so that the back ends which do not know it refuse it. Then list it here."""
    known = {
        events.Event: "name trigger actor removes_actor products partner draws counter releases",
        events.Product: "species laws dispersal mutation count copies same kept",
        events.Partner: "interaction species removed",
        population.Variable: "name low high boundary values whole",
        population.Interaction: "name kernel source within include_self",
        population.Species: "name variables interactions events dynamics initial observe",
        environment.EnvironmentVariable: "name low high initial interactions drift noise jumps cells "
        "diffusion velocity",
    }
    for kind, names in known.items():
        assert [field.name for field in dataclasses.fields(kind)] == names.split()
