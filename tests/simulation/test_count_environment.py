"""Environments in the count engine, against closed forms."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from ibmsim import simulation
from ibmsim.errors import RunError
from ibmsim.model.environment_noise import EnvironmentNoise, kicked, noise_steps
from tests.support.paths import advance, assert_law, assert_mean, by_column, simulated, start

# Parameters switch on one part at a time, so that the statistical tests share one compilation.
POND = """
    K: 10
    parameters: {decay: 0, uptake: 0, harm: 0, n: 0, feed: 0, sigma: 0, theta: 0, luck: 0, spell: 0,
                 floor: -1e9, level: 1e9}
    environment:
      S:
        initial: 2
        interactions: {cells: {kernel: 1, with: a}}
        drift: -decay*S - uptake*S/(1 + S)*cells
      W: {initial: 0, range: [floor, .inf], drift: -theta*W, noise: sigma}
      G: {initial: 1, noise: luck*G}
      wet:
        initial: 0
        jumps:
          - {rate: spell*S*(1 - wet), to: 1}
      year: {initial: 0, jumps: {at: [0.5, 1], to: "normal(year/2, 1)"}}
    species:
      a:
        death: harm*S^2
        events:
          meal: {rate: feed*S, release: {S: -0.001}, birth: {species: b}}
        initial: {count: n}
      b: {initial: {count: 0}}
    passages:
      rain: {when: environment.wet == 1}
      high: {when: environment.S > level*t + 3}
    time: {end: 1, every: 0.5}
"""

ALONE = """
    environment:
      E: {{{}}}
    species:
      a: {{death: 0*E, initial: {{count: 1}}}}
    time: {{end: 2, every: 1}}
"""


@pytest.fixture
def pond(model_of):
    return lambda step=None, **values: model_of(
        POND, {f"parameters.{name}": value for name, value in values.items()} | {"run.step": step}
    )


@pytest.fixture
def alone(model_of, monkeypatch):
    """The path of one variable, without compiling."""
    monkeypatch.setenv("IBMSIM_MODE", "interpreted")
    return lambda keys, changes=None: simulated(model_of(ALONE.format(keys), changes), 1)


@pytest.mark.slow
def test_a_rate_follows_the_environment_between_events(pond):
    survival = np.exp(-0.5 * 4 * (1 - np.exp(-6)) / 6)
    found = simulated(pond(decay=3, harm=0.5, n=30, step=1), 1000)
    assert_mean(found["a.count"][:, -1], 30 * survival, wrong=30 * survival**1.1)
    assert found["environment.S"][:, -1] == pytest.approx(2 * np.exp(-3), rel=3e-6)


@pytest.mark.slow
def test_uptake_follows_its_equation(pond):
    found = simulated(pond(uptake=1.5, n=20, step=1), 1)["environment.S"][0, -1]
    assert found == pytest.approx(special.lambertw(2 * np.exp(2 - 3)).real, rel=2e-6)


@pytest.mark.slow
@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(feed=st.floats(0, 500), seed=st.integers(0, 1000))
def test_what_is_released_is_conserved(pond, feed, seed):
    found = simulated(pond(feed=feed, n=20, step=1), 1, seed)
    assert found["environment.S"] + 1e-4 * found["b.count"] == pytest.approx(2, abs=1e-10)


@pytest.mark.slow
def test_a_jump_comes_at_the_rate_that_the_environment_gives_it(pond):
    found = simulated(pond(decay=-1, spell=6, step=1), 600)

    def law(rate):
        return lambda t: 1 - np.exp(-2 * rate * np.expm1(t))

    assert_law(found["passage.rain"][:, -1], law(6), wrong=law(8))
    assert_law(found["environment.year"][:, -1], stats.norm(0, 1.25**0.5).cdf, wrong=stats.norm(0, 1.7).cdf)


@pytest.mark.slow
def test_a_passage_of_the_environment_has_its_time(pond):
    time = simulated(pond(decay=-2, level=1, step=1), 1)["passage.high"][0, -1]
    assert 2 * np.exp(2 * time) == pytest.approx(time + 3, rel=1e-6)


@pytest.mark.slow
def test_noise_has_its_law(pond):
    found = simulated(pond(sigma=2, floor=0, luck=0.8, step=0.1), 2000)
    assert_law(found["environment.W"][:, -1], stats.halfnorm(0, 2).cdf, wrong=stats.halfnorm(0, 1.6).cdf)
    assert_mean(np.log(found["environment.G"][:, -1]), -0.32, wrong=0)


@pytest.mark.slow
def test_the_engine_takes_the_noise_that_a_limit_is_given(pond):
    model, seed = pond(sigma=2, theta=3, floor=-0.5, luck=0.5, step=1 / 700), np.random.SeedSequence(1)
    found = by_column(model, advance(start(model), model))
    noise, steps = EnvironmentNoise.seeded(model, seed), np.diff(noise_steps(model))
    for i, (size, decay) in {1: (lambda x: 2 + 0 * x, 3), 2: (lambda x: 0.5 * x, 0)}.items():
        variable, level = model.environment[i], noise.start(i)
        numbers = np.concatenate([noise.kicks(i, block) for block in range(2)], axis=1).T
        for step, pair in zip(steps, numbers, strict=False):
            half = np.exp(-decay * step / 2)
            level = kicked(variable, level * half, size, step, pair) * half
        assert found[variable.column][-1] == pytest.approx(level, abs=1e-5)
    year = noise.jumped(4, 0, 1, {"t": 1, "year": noise.jumped(4, 0, 0, {"t": 0.5, "year": 0})})
    assert found["environment.year"][-1] == pytest.approx(year)


def test_the_kick_has_weak_order_two(pond):
    variable, (nodes, weights) = pond().environment[2], special.roots_hermitenorm(20)

    def error(steps):
        after = kicked(variable, np.ones(20), lambda x: x, 1 / steps, (nodes, np.ones(20)))
        return abs((after**2 @ weights / weights.sum()) ** steps - np.e)

    assert np.log2(error(20) / error(40)) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_steps_of_noise_suit_the_environment_or_say_that_they_do_not(pond):
    assert np.diff(noise_steps(pond(sigma=1, theta=500))).max() == pytest.approx(2e-4, rel=0.01)
    path = start(model := pond(sigma=1, theta=500, step=0.01))
    advance(path, model)
    assert "Set `run.step` to 0.0002" in path.notes()[0]


@pytest.mark.slow
def test_a_path_resumes_exactly_and_restarts_from_its_levels(pond):
    model = pond(decay=1, harm=0.3, n=40, sigma=1, spell=1, step=1 / 900)
    process, whole, path = simulation.prepare(model), advance(start(model), model), start(model)
    middle = advance(path, model, model.times[:2])[-1]
    saved = path.save()
    np.testing.assert_array_equal(advance(process.resume(saved), model, [1.0])[0], whole[-1])
    again = process.restart(path.portable(saved), np.random.SeedSequence(2))
    np.testing.assert_array_equal(advance(again, model, [0.5])[0], middle)


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ("initial: 0, drift: -1e9*(E - t)", 2),
        ("initial: 0, drift: 1e7*(abs(t - 0.7) < 1e-7)", 2),
        ("initial: 0, drift: 1 - 0.999*(abs(E - 0.3) < 0.0005)", 1.001),
        ("initial: 0, drift: 1e4*exp(-((t - 1.3)/1e-4)^2)", np.pi**0.5),
        ("initial: 0.2, range: [0, 5], drift: t - 1", 0.5),
        ("initial: 1, range: [0, 5], drift: -2*sqrt(E)", 0),
        ("initial: 1, jumps: [{at: [0, 2], to: 3*E}, {at: [2], to: E + 1}]", 10),
        ("initial: 3, jumps: {at: [1], to: 'binomial(E + 2, 1)'}", 5),
    ],
)
def test_a_drift_or_jump_is_followed_however_stiff_or_narrow(alone, keys, value):
    assert alone(keys)["environment.E"][0, -1] == pytest.approx(value, rel=1e-5, abs=1e-9)


def test_a_passage_is_found_at_a_turning_point(alone):
    found = alone("initial: 0, drift: 0.7 - t", {"passages.top.when": "environment.E > 0.2449"})
    assert found["passage.top"][0, -1] == pytest.approx(0.7 - 0.0002**0.5, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("initial: 1, drift: sqrt(1 - t)", "the drift sqrt"),
        ("initial: -1, noise: sqrt(E)", "the noise sqrt"),
        ("initial: 1, jumps: {rate: -E, to: 0}", "is negative"),
        ("initial: 1, jumps: {at: [1], to: 'normal(0, -E)'}", "gives E no value at t = 1"),
    ],
)
def test_a_formula_without_a_value_is_named(alone, keys, words):
    with pytest.raises(RunError, match=words):
        alone(keys)


@pytest.mark.slow
def test_a_variable_slides_along_a_jump_of_its_drift_and_a_blow_up_is_named(model_of):
    text = ALONE.format("initial: 0.5, drift: 'where(E < 1, 1, -1) + boom*E^2'") + "    parameters: {boom: 0}"
    assert simulated(model_of(text), 1)["environment.E"][0, -1] == pytest.approx(1, abs=1e-5)
    with pytest.raises(RunError, match=r"grows without bound|becomes infinite") as raised:
        simulated(model_of(text, {"parameters.boom": 4}), 1)
    time = integrate.quad(lambda e: 1 / (1 + 4 * e * e), 0.5, 1)[0] + np.log(3) / 4
    assert f"t = {time:.3f}"[:-1] in str(raised.value)
