"""Every kind of event in each individual engine: the bookkeeping, the generator, and what is conserved."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ibmsim import simulation
from ibmsim.simulation.population.driver import path
from tests.support.event_scenarios import EVENT_SCENARIOS
from tests.support.paths import advance, by_column, start, verified

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", EVENT_SCENARIOS)
def test_the_invariants_hold_after_each_event(model_of, monkeypatch, name):
    monkeypatch.setenv("IBMSIM_MODE", "interpreted")
    monkeypatch.setattr(path, "CHUNK", 1)
    model = model_of(EVENT_SCENARIOS[name], {"time": {"end": 1, "every": 1}})
    replicate = start(model)
    advance(replicate, model)
    assert replicate.events > 20


@pytest.mark.parametrize("name", EVENT_SCENARIOS)
def test_the_engine_follows_the_generator_and_resumes_exactly(model_of, name):
    model = model_of(EVENT_SCENARIOS[name])
    assert verified(model, 0.1).agrees
    assert not verified(model, 0.1, {"parameters.r": 1.6}).agrees
    whole, half = advance(start(model), model), start(model)
    advance(half, model, model.times[:2])
    rest = advance(simulation.prepare(model).resume(half.save()), model, model.times[2:])
    np.testing.assert_array_equal(rest, whole[2:])


CONSERVING = """
    K: 20
    parameters: {split: 1, merge: 1, beta: 1}
    species:
      colony:
        traits: {m: {whole: true, range: [1, .inf]}}
        interactions: {contact: {kernel: 1}}
        events:
          merger: {rate: merge*contact, partner: {from: contact, die: true}, set: {m: m + partner.m}}
          division:
            rate: split*(m > 1)
            draw: {part: "binomial(m - 2, 0.5)"}
            set: {m: part + 1}
            birth: {offspring: {m: m - part - 1}}
        initial: {count: 30, state: {m: 4}}
        observe: {mass: K*m}
      host:
        traits: {status: {values: [S, I, R]}}
        interactions: {others: {kernel: 1}}
        events:
          infection:
            rate: beta*(status == I)
            partner: {from: others, set: {status: "where(partner.status == S, I, partner.status)"}}
          recovery: {rate: status == I, set: {status: R}}
        initial: {count: 25, state: {status: "choice(S=4, I=1)"}}
    time: {end: 3, every: 0.5}
"""


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rates=st.fixed_dictionaries(dict.fromkeys(("split", "merge", "beta"), st.floats(0, 5))),
    seed=st.integers(0, 99),
)
def test_mass_and_heads_are_conserved_exactly(model_of, rates, seed):
    model = model_of(CONSERVING, {f"parameters.{name}": rate for name, rate in rates.items()})
    found = by_column(model, advance(start(model, seed), model))
    assert (found["colony.mass"] == 120).all()
    assert (found["colony.count"] == 30 + found["colony.division.count"] - found["colony.merger.count"]).all()
    assert (sum(found[f"host.status.{value}"] for value in "SIR") == 25).all()
    assert (found["host.status.R"] == found["host.recovery.count"]).all()
