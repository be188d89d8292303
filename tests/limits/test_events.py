"""The density equation of events and environments, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from ibmsim import limits
from ibmsim.limits import density
from tests.support.density import on_grid, order, solved

pytestmark = pytest.mark.slow


def assert_last(solution, rel, **expected):
    """Within `rel`, and within three times the column's own estimate unless that is negligible."""
    for name, value in expected.items():
        column = name.replace("_", ".")
        allowed = min(rel, max(3 * solution.column_errors[column], rel / 20))
        assert solution.columns[column][-1] == pytest.approx(value, rel=allowed), column


COLONIES = """
    species:
      a:
        traits: {m: {range: [0, .inf]}}
        interactions: {contact: {kernel: 1}}
        events:
          merger: {rate: contact/2, partner: {from: contact, die: true}, set: {m: m + partner.m}}
        initial: {density: 1, state: {m: exponential(1)}}
        observe: {mass: m, square: m^2, single: m < 1.5}
    time: {end: 2, every: 1}
"""


def test_smoluchowskis_equation(model_of):
    assert_last(solved(model_of(COLONIES)), 0.005, a_density=0.5, a_mass=1, a_square=4)
    whole = {"species.a.traits.m.whole": True, "species.a.initial.state.m": 1}
    assert_last(solved(model_of(COLONIES, whole)), 1e-4, a_density=0.5, a_square=3, a_single=0.25)


def test_merging_has_order_two(model_of):
    model, cells = model_of(COLONIES, {"limit.grid.m.range": [0, 40]}), [64, 128, 256]
    assert order(cells, [on_grid(model, n)[0]["a.square"][-1] - 4 for n in cells]) > 1.8


DIVIDING = """
    species:
      a:
        traits: {m: {range: [0, 1]}}
        events:
          split:
            rate: 1
            draw: {share: "uniform(0, 1)", n: poisson(m)}
            set: {m: share*m}
            birth: [{offspring: {m: (1 - share)*m}}, {species: b, count: n*(share < 0.3)}]
        initial: {density: 1, state: {m: "uniform(0.5, 1)"}}
        observe: {mass: m, square: m^2}
      b: {initial: {count: 0}}
    time: {end: 1, every: 1}
"""


def test_draws_are_shared_and_averaged_over(model_of):
    square = 7 / 12 * math.exp(-1 / 3)
    assert_last(
        solved(model_of(DIVIDING)), 0.005, a_density=math.e, a_mass=0.75, a_square=square, b_density=0.225
    )


CONVERTS = """
    space: {x: {range: [0, 1]}}
    species:
      a:
        traits: {kind: {values: [old, new]}}
        interactions: {near: {kernel: 1, within: 0.2}}
        events:
          talk: {rate: near*(kind == new), partner: {from: near, set: {kind: kind}}}
        initial:
          - {density: 1, state: {kind: old}}
          - {count: 0.2, state: {kind: new, x: "uniform(0, 0.25)"}}
    time: {end: 2, every: 2}
"""


def test_a_partner_is_changed_where_it_stands(model_of):
    x = (np.arange(1000) + 0.5) / 1000
    gaps = np.abs(x[:, None] - x)
    near, start = np.clip((0.2 - gaps) * 1000 + 0.5, 0, 1) / 1000, 0.8 * (x < 0.25)
    found = integrate.solve_ivp(lambda _, new: (1 + start - new) * (near @ new), (0, 2), start, rtol=1e-8)
    assert_last(solved(model_of(CONVERTS)), 0.003, a_kind_new=found.y[:, -1].mean(), a_count=1.2)


HUNT = """
    species:
      fox:
        interactions: {food: {kernel: 1, with: hare}}
        events:
          meal: {rate: 1, partner: {from: food, die: true}}
        initial: {density: 1}
      hare: {initial: {density: 0.5}}
    time: {end: 1, every: 0.25}
"""


def test_partners_run_out(model_of):
    found = solved(model_of(HUNT)).columns
    assert found["hare.density"] == pytest.approx([0.5, 0.25, 0, 0, 0], abs=1e-6)
    assert found["fox.meal.count"][-1] == pytest.approx(0.5, rel=1e-6)


def test_at_a_set_time_actors_take_turns(model_of):
    """With s the share that has had a turn, dU/ds = −2 p g and dg/ds = −p g²/U, so g² = U."""
    once = {"species.fox.events.meal.rate": None, "species.fox.events.meal.at": [0.5]}
    assert solved(model_of(HUNT, once)).columns["fox.meal.count"][2] == pytest.approx(0.5, rel=1e-5)
    once |= {"species.fox.interactions.food.with": "fox", "species.fox.events.meal.probability": 0.6}
    once |= {"species.fox.events.meal.die": True}
    assert solved(model_of(HUNT, once)).columns["fox.density"][1:3] == pytest.approx([1, 0.16], rel=1e-5)


WALKERS = """
    parameters: {mu: 0.5, sigma: 0.7}
    species:
      a:
        traits: {x: {}}
        dynamics: {x: {drift: mu, noise: sigma}}
        events:
          arrival: {when: x >= 1, become: b}
        initial: {density: 1, state: {x: 0}}
      b:
        traits: {x: {range: [0, 2]}}
        initial: {count: 0, state: {x: 0}}
    time: {end: 2, every: 1}
"""


def test_a_threshold_absorbs_to_second_order(model_of):
    model, passed = model_of(WALKERS), stats.invgauss(0.49 / 0.5, scale=1 / 0.49).cdf(2)
    assert_last(solved(model), 0.003, b_density=passed, a_arrival_count=passed, b_x_mean=1)
    spread = model_of(
        WALKERS, {"species.a.initial.state.x": "normal(-1, 0.3)", "limit.grid.x.range": [-6, 2]}
    )
    values = [on_grid(spread, n, 1e-7)[0]["b.density"][-1] for n in (64, 128, 256, 1024)]
    assert order([64, 128, 256], np.array(values[:3]) - values[3]) > 1.6


def test_a_threshold_that_is_passed_or_that_moves(model_of):
    steady = {"parameters.sigma": 0, "species.a.initial.state.x": "normal(0, 0.5)"}
    laying = steady | {
        "species.a.events.arrival": {"when": "x >= 0.5", "birth": {"species": "b", "offspring": {"x": 1}}}
    }
    assert_last(solved(model_of(WALKERS, laying)), 0.005, a_density=1, b_density=stats.norm.cdf(1))
    sweeping = steady | {"parameters.mu": 0, "species.a.events.arrival": {"when": "x < t - 1.5", "die": True}}
    assert_last(solved(model_of(WALKERS, sweeping)), 0.01, a_density=stats.norm.sf(1))


def test_noise_across_a_threshold_that_stays_true_has_no_limit(model_of):
    failure = density.solve(model_of(WALKERS, {"species.a.events.arrival.become": None})).failure
    assert "infinitely often" in failure


LOAD = """
    species:
      a:
        traits: {load: {whole: true, range: [0, .inf]}}
        events:
          gain: {rate: 6, set: {load: load + 1}}
          wash: {at: [3], set: {load: "binomial(load, 0.5)"}}
        initial: {density: 1, state: {load: poisson(2)}}
    passages:
      many: {when: a.gain.count == 9}
      done: {when: a.wash.count > 0, stop: true}
    time: {end: 4, every: 1}
"""


def test_a_whole_trait_and_passages(model_of):
    found = solved(model_of(LOAD)).columns
    assert found["a.load.mean"][:4] == pytest.approx([2, 8, 14, 10], rel=1e-5)
    assert found["a.load.sd"][:4] ** 2 == pytest.approx([2, 8, 14, 10], rel=1e-4)
    assert np.isnan(found["a.count"][4]) and np.isnan(found["passage.many"][1])
    assert [found["passage.many"][-1], found["passage.done"][-1]] == pytest.approx([1.5, 3])


POND = """
    K: 100
    environment:
      S:
        initial: 1
        range: [0, .inf]
        interactions: {cells: {kernel: 1, with: a}}
        drift: -0.3*cells
        jumps: {at: [1], to: S + 1}
    species:
      a:
        death: 1
        events:
          leak: {rate: 2, release: {S: -0.1}}
          flee: {when: S < 0.8, birth: {species: b}}
        initial: {density: 1}
      b: {initial: {count: 0}}
    time: {end: 2, every: 1}
"""


def test_an_environment_with_releases_jumps_and_a_threshold(model_of):
    assert_last(solved(model_of(POND)), 1e-5, environment_S=1.5 + 0.5 * math.exp(-2), b_density=0.6)


def spread(model, species):
    solution = limits.solve(model, "fluctuations")
    assert solution.failure is None, solution.failure
    return solution.columns[f"{species}.density_sd"][-1] ** 2 * model.K


def test_fluctuations_of_litters_harvests_and_batches(model_of):
    text = """
        K: 50
        species:
          a:
            birth: {rate: 0.3, count: poisson(3)}
            immigration: {at: [1], count: poisson(K/2)}
            events: {catch: {at: [1], probability: 0.4, die: true}}
            initial: {density: 1}
        time: {end: 1, every: 1}
    """
    mean = math.exp(0.9)
    assert spread(model_of(text), "a") == pytest.approx(
        0.36 * 4 * mean * (mean - 1) + 0.24 * mean + 0.5, rel=1e-3
    )


def test_fluctuations_of_merging_do_not_depend_on_the_masses(model_of):
    """Counts alone follow dv/dt = −2 n v + n²/2, with n = 2/(2 + t)."""
    assert spread(model_of(COLONIES), "a") == pytest.approx(2 / 3 * (4**3 - 8) / 4**4, rel=0.01)


def test_fluctuations_at_a_threshold_are_binomial(model_of):
    passed = stats.invgauss(0.49 / 0.5, scale=1 / 0.49).cdf(2)
    assert spread(model_of(WALKERS), "b") == pytest.approx(passed * (1 - passed), rel=0.03)


def test_fluctuations_through_a_resource(model_of):
    """Each birth uses up a unit, so with S + n = 2 this is the pure birth process of rate n (2 − n)."""
    text = """
        environment: {S: {initial: 1.5}}
        species:
          a: {events: {split: {rate: S, birth: {}, release: {S: -1}}}, initial: {density: 0.5}}
        time: {end: 1, every: 1}
    """
    slope = lambda _, y: [y[0] * (2 - y[0]), 4 * (1 - y[0]) * y[1] + y[0] * (2 - y[0])]  # noqa: E731
    expected = integrate.solve_ivp(slope, (0, 1), [0.5, 0], rtol=1e-9).y[1, -1]
    assert spread(model_of(text, {"species.a.events.split.birth": {"species": "a"}}), "a") == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize(
    ("source", "count", "mass"),
    [
        ("initial: {density: 1, state: {m: 'uniform(3, 6)'}}", 1 / 3 * 2 + 2 / 3 * 3, 4.5),
        ("initial: {count: 0}, immigration: {rate: 1, state: {m: 'uniform(2.5, 3.5)'}}", 2, 3),
    ],
    ids=["founders", "immigrants"],
)
def test_the_grid_reaches_those_who_land_beyond_a_threshold(model_of, source, count, mass):
    division = "{when: m >= 2, set: {m: m/2}, birth: {offspring: {m: m/2}}}"
    own = (
        f"traits: {{m: {{range: [0, .inf]}}}}, events: {{split: {division}}}, observe: {{mass: m}}, {source}"
    )
    columns = solved(model_of(f"{{K: 100, species: {{a: {{{own}}}}}, time: {{end: 1, every: 1}}}}")).columns
    assert [columns["a.density"][-1], columns["a.mass"][-1]] == pytest.approx([count, mass], rel=0.01)


INFECTION = """
    K: 1000
    species:
      I:
        interactions: {contact: {kernel: 1, with: S}}
        events:
          infect: {rate: contact, partner: {from: contact, become: I}}
        initial: {density: 0.1}
      S: {initial: {density: 0.9}}
    time: {end: 2, every: 2}
"""


def test_a_partner_without_traits_changes_its_species(model_of):
    found = solved(model_of(INFECTION)).columns["I.density"][-1]
    assert found == pytest.approx(1 / (1 + 9 * np.exp(-2)), rel=1e-5)


def test_a_litter_that_is_not_whole_is_refused(model_of):
    model = model_of(INFECTION, {"species.S.birth": {"rate": 1, "count": "1 + t"}})
    assert "fractional part of the count `1 + t`" in limits.solve(model, "density").failure
