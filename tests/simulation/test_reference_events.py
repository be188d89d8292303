"""The reference simulator on events with known laws. The engines are in turn held against it."""

import numpy as np
import pytest
from scipy import stats

from ibmsim.errors import RunError
from tests.support.paths import assert_mean, referred


def test_one_case_infects_its_partner_before_it_recovers(model_of):
    model = model_of("""
        species:
          host:
            traits: {status: {values: [S, I, R]}}
            interactions: {open: {kernel: other.status == S}}
            events:
              infection: {rate: 2*open*(status == I), partner: {from: open, set: {status: I}}}
              recovery: {rate: status == I, set: {status: R}}
            initial: [{count: 1, state: {status: S}}, {count: 1, state: {status: I}}]
        time: {end: 40, every: 40}
    """)
    found = referred(model, 400)
    assert_mean(found["host.infection.count"][:, -1], 2 / 3, wrong=1 / 2)
    assert np.all(found["host.status.R"][:, -1] == 1 + found["host.infection.count"][:, -1])


def test_things_due_at_one_instant_go_in_order_and_before_the_row(model_of):
    model = model_of("""
        species:
          fish:
            events:
              spawn: {at: [0.1*3], birth: {count: poisson(2)}}
              catch: {at: [0.3], probability: 0.5, die: true}
            immigration: {at: [0.3], count: 7}
            initial: {count: 10}
        time: {end: 0.3, every: 0.1}
    """)
    found = referred(model, 200)
    assert np.all(found["fish.count"][:, :-1] == 10)
    assert_mean(found["fish.count"][:, -1], 30 / 2 + 7, wrong=(30 + 7) / 2)


def test_a_scheduled_event_removes_each_individual_once(model_of):
    model = model_of("""
        species:
          a:
            interactions: {all: {kernel: 1}}
            events: {pairing: {at: [1], partner: {from: all, die: true}, become: pair}}
            initial: {count: 11}
          pair: {initial: {count: 0}}
        time: {end: 1, every: 1}
    """)
    found = referred(model, 3)
    assert [set(found[name][:, -1]) for name in ("a.count", "pair.count", "a.pairing.count")] == [
        {1},
        {5},
        {5},
    ]


def test_a_diffusion_is_caught_on_a_threshold_between_steps(model_of):
    model = model_of("""
        species:
          a:
            traits: {x: {}}
            dynamics: {x: {noise: 1}}
            events: {hit: {when: x >= 1, die: true}}
            initial: {count: 2000, state: {x: 0}}
        time: {end: 1, every: 1}
    """)
    hits = referred(model, 10, step=0.25)["a.hit.count"][:, -1] / 2000
    assert_mean(hits, 2 * stats.norm.sf(1), wrong=2 * stats.norm.sf(1.1))


def test_a_threshold_acts_again_only_after_it_was_false(model_of):
    model = model_of("""
        species:
          a:
            events: {season: {when: sin(2*pi*t) >= 0}}
            initial: {count: 2}
        time: {end: 2.25, every: 2.25}
    """)
    assert referred(model, 1, step=0.1)["a.season.count"].tolist() == [[2, 6]]


def test_events_that_trigger_each_other_for_ever_are_an_error(model_of):
    model = model_of("""
        species:
          a:
            traits: {x: {}}
            events:
              down: {when: x > 0, set: {x: -1}}
              up: {when: x < 0, set: {x: 1}}
            initial: {count: 1, state: {x: 1}}
        time: {end: 1}
    """)
    with pytest.raises(RunError, match="for ever"):
        referred(model, 1)


def test_a_passage_stops_the_path_at_its_exact_time(model_of):
    model = model_of("""
        species: {a: {death: 1, initial: {count: 3}}}
        passages: {last: {when: a.count == 1, stop: true}}
        time: {end: 50, every: 50}
    """)
    found = referred(model, 500)
    assert_mean(found["passage.last"][:, -1], 1 / 3 + 1 / 2, wrong=1)
    assert np.isnan(found["a.count"][:, -1]).all()
