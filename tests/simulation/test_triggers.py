"""`at`, `when` and `passages` among individuals, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from ibmsim import simulation
from ibmsim.errors import RunError
from tests.support.paths import advance, assert_law, assert_mean, last_snapshot, simulated, start

pytestmark = pytest.mark.slow

WALKER = """
    parameters: {mu: 0.5, sigma: 1, n: 1}
    species:
      a:
        traits: {x: {}}
        dynamics: {x: {drift: mu, noise: sigma}}
        events:
          arrival: {when: x >= 1, become: b, set: {at: t}}
        initial: {count: n, state: {x: 0}}
      b:
        traits: {x: {}, at: {}}
        initial: {count: 0, state: {x: 0, at: 0}}
    time: {end: 40, every: 40}
"""


def test_a_noisy_threshold_is_met_at_an_inverse_gaussian_time_and_on_it(model_of):
    found = last_snapshot(model_of(WALKER, {"parameters.n": 20_000, "parameters.mu": 1}))
    assert_law(found["b.at"], stats.invgauss(1).cdf, stats.invgauss(1, scale=1.05).cdf)
    assert found["b.x"] == pytest.approx(1, abs=1e-9)


def test_a_steady_drift_meets_it_exactly(model_of):
    found = last_snapshot(model_of(WALKER, {"parameters.sigma": 0, "parameters.mu": 0.3}))
    assert found["b.at"] == pytest.approx([1 / 0.3], rel=1e-11)


GROWER = """
    species:
      cell:
        traits: {m: {range: [0, .inf]}}
        dynamics: {m: {drift: m}}
        events:
          division: {when: m >= 2, set: {m: m/2}, birth: {offspring: {m: m/2}}}
          note: {when: "abs(m - 1.5) < 1e-6"}
        initial: {count: 1, state: {m: 1}}
        observe: {mass: m}
    passages:
      eight: {when: cell.count >= 8}
      late: {when: cell.count >= 30 and t > 3.6, stop: true}
    time: {end: 5, every: 1}
"""


def test_division_at_a_size_follows_the_growth_and_no_narrow_window_is_missed(model_of):
    found = {name: column[0] for name, column in simulated(model_of(GROWER), 1).items()}
    assert found["cell.count"][:4].tolist() == [1, 2, 4, 16]
    assert found["cell.note.count"][:4].tolist() == [0, 1, 7, 15]
    assert found["cell.mass"][:4] == pytest.approx(np.exp(range(4)), rel=2e-5)
    assert found["passage.eight"][-1] == pytest.approx(3 * math.log(2), rel=2e-5)
    assert found["passage.late"][-1] == 3.6
    assert np.isnan(found["cell.count"][4:]).all()


CLOCKS = """
    species:
      a:
        traits: {age: {range: [0, 2]}, stage: {values: [young, old]}}
        dynamics: {age: {drift: 1}}
        events:
          ripen: {when: age >= 1.5, set: {stage: old}}
          wall: {when: age >= 2}
          season: {when: sin(2*pi*t) > 0.5}
          cull: {at: [1.5], probability: stage == old, birth: {offspring: {age: 1.8, stage: young}}}
        initial: {count: 3, state: {age: 0, stage: young}}
    passages:
      six: {when: a.stage.old == 6}
    time: {end: 3, every: 0.5}
"""


def test_a_condition_fires_once_each_time_that_it_turns_true_and_at_once_for_a_newborn(model_of):
    found = {name: column[0].tolist() for name, column in simulated(model_of(CLOCKS), 1).items()}
    assert found["a.ripen.count"] == found["a.stage.old"] == [0, 0, 0, 6, 6, 6, 6]
    assert found["a.wall.count"] == [0, 0, 0, 0, 6, 6, 6]
    assert found["a.season.count"] == [0, 3, 3, 6, 6, 12, 12]
    assert found["passage.six"][-1] == pytest.approx(1.5, rel=1e-11)


def test_events_that_trigger_each_other_for_ever_stop_the_run(model_of):
    events = {"up": {"when": "age < 1", "set": {"age": 1.2}}, "down": {"when": "age > 1", "set": {"age": 0}}}
    with pytest.raises(RunError, match="trigger each other for ever"):
        simulated(model_of(CLOCKS, {"species.a.events": events, "run.max_individuals": 100}), 1)


PAIRING = """
    parameters: {p: 1}
    species:
      a:
        traits: {m: {}}
        interactions: {others: {kernel: 1}, heavier: {kernel: other.m > m}}
        events:
          merger: {at: [1], probability: p, partner: {from: others, die: true}, set: {m: m + partner.m}}
          brood: {at: [2], birth: {count: poisson(heavier), offspring: {m: 0}}}
        initial: {count: 101, state: {m: "uniform(0, 1)"}}
        observe: {mass: m}
    time: {end: 2, every: 1}
"""


def test_at_a_set_time_nobody_is_removed_twice_and_formulas_see_the_state_before(model_of):
    found = simulated(model_of(PAIRING), 200)
    assert (found["a.count"][:, 1] == 51).all()
    assert found["a.mass"][:, 2] == pytest.approx(found["a.mass"][:, 0], rel=1e-12)
    assert_mean(found["a.count"][:, 2] - 51, 51 * 50 / 2, 51 * 52 / 2)


def test_actors_go_in_random_order(model_of):
    """Of three, each willing with chance 1/2, one pair forms unless none is willing."""
    found = simulated(model_of(PAIRING, {"species.a.initial.count": 3, "parameters.p": 0.5}), 2000)
    assert_mean(found["a.merger.count"][:, 1], 7 / 8, 3 / 4)


def test_a_passage_sees_an_absorption_when_it_happens(model_of):
    changes = {
        "species.a.events": None,
        "species.a.traits.x": {"range": [-1000, 1], "boundary": "absorbing"},
        "parameters.mu": 1,
        "passages.gone": {"when": "a.count == 0", "stop": True},
    }
    times = simulated(model_of(WALKER, changes), 1500)["passage.gone"][:, -1]
    assert_law(times, stats.invgauss(1).cdf, stats.invgauss(1, scale=1.3).cdf)


def test_a_path_with_triggers_resumes_exactly_and_restarts_with_its_state(model_of):
    model = model_of(CLOCKS)
    whole, path, process = advance(start(model), model), start(model), simulation.prepare(model)
    advance(path, model, model.times[:4])
    saved = path.save()
    assert np.array_equal(advance(process.resume(saved), model, model.times[4:]), whole[4:])
    restarted = process.restart(path.portable(saved), np.random.SeedSequence(2))
    assert advance(restarted, model, model.times[4:]) == pytest.approx(whole[4:])
