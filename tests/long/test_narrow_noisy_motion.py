"""Narrow features of a drift, where chance decides when they are met."""

import math

from scipy import integrate, stats

from tests.support.paths import assert_law, assert_mean, last_snapshot, simulated

FOOD = """
    K: 200
    species:
      food: {immigration: {rate: 1}, initial: {count: 0}}
      a:
        traits: {x: {range: [0, 10]}}
        interactions: {c: {kernel: 1, with: food}}
        dynamics: {x: {drift: (c > 3.001)*(c < 3.101)}}
        initial: {count: 1, state: {x: 0}}
    time: {end: 20, every: 20}
"""
ZONE = """
    species:
      walled:
        traits: {x: {range: [0, 1]}}
        dynamics: {x: {drift: "where(abs(x - 0.5) < 0.005, 200, 0)", noise: 2}}
        initial: {count: 400, state: {x: 0.25}}
    time: {end: 1, every: 1}
"""


def test_a_window_in_a_random_count_is_open_for_its_gamma_time(model_of):
    x = simulated(model_of(FOOD), 150)["a.x.mean"][:, -1]
    assert_law(x, stats.gamma(20, scale=1 / 200).cdf, wrong=stats.gamma(17, scale=1 / 200).cdf)


def test_a_diffusion_feels_a_narrow_zone_of_drift(model_of):
    snapshot = last_snapshot(model_of(ZONE))
    # The stationary density rises by exp(2 ∫ drift / noise²) = e across the zone.
    above = 0.495 * math.e + integrate.quad(lambda y: math.exp(100 * y), 0.005, 0.01)[0]
    total = 0.495 * (1 + math.e) + 0.01 * (math.e - 1)
    assert_mean(snapshot["walled.x"] > 0.5, above / total, wrong=0.5)
