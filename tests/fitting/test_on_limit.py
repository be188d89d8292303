"""Maximum likelihood on the limit, against closed forms."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import ibmsim
from ibmsim.errors import RunError
from tests.support.fits import QUEUE, SEEN, TIMES, write_table

pytestmark = pytest.mark.slow


@pytest.fixture
def fitted(model_of, tmp_path):
    def fit(overrides=None, text=QUEUE, **options):
        if not (tmp_path / "data.csv").exists():
            write_table(tmp_path, time=TIMES, seen=SEEN)
        return ibmsim.fit(model_of(text, overrides), out=tmp_path / "fit", force=True, workers=1, **options)

    return fit


def says(found, words):
    return any(words in warning for warning in found.warnings)


def mean(a, d=0.5, t=np.array(TIMES)):  # noqa: B008
    return a / d + (10 - a / d) * np.exp(-d * t)


def test_estimate_and_interval_are_those_of_the_closed_form(fitted):
    def likelihood(a):
        return stats.poisson.logpmf(SEEN, mean(a)).sum()

    best = optimize.minimize_scalar(lambda a: -likelihood(a), (1, 10)).x
    ends = [optimize.brentq(lambda a: likelihood(best) - likelihood(a) - 1.92073, best, x) for x in (0.5, 50)]
    found = fitted()
    assert list(found.estimates["a"].values()) == pytest.approx([best, *ends], rel=5e-4)
    assert [found.log_likelihood, found.aic] == pytest.approx([likelihood(best), 2 - 2 * likelihood(best)])
    assert ibmsim.load(found.folder / "fitted.yaml").parameters["a"] == found.estimates["a"]["value"]
    assert fitted(evaluate=True).log_likelihood == pytest.approx(likelihood(6))


def test_the_influenza_outbreak(tmp_path):
    """The values are from SciPy, on the SIR equations written by hand."""
    found = ibmsim.fit(
        "influenza", {"parameters": {"beta": 1, "gamma": 0.2}}, out=tmp_path, workers=1, plots=True
    )
    assert list(found.estimates["beta"].values()) == pytest.approx([1.68943, 1.65975, 1.71965], rel=1e-4)
    assert list(found.estimates["gamma"].values()) == pytest.approx([0.476116, 0.455106, 0.498071], rel=1e-4)
    assert json.loads((tmp_path / "fit.json").read_text())["log_likelihood"] == pytest.approx(
        -76.2891, abs=1e-3
    )
    assert says(found, "too narrow") and says(found, "more scattered")
    assert {path.name for path in ibmsim.plot(tmp_path)} == {"data.png", "profiles.png", "report.html"}


def test_new_events_groups_and_further_columns(fitted, tmp_path):
    write_table(tmp_path, time=[1, 3, 2, 4], jar="AABB", effort=[1, 0.5, 2, 1], seen=[5, 4, "NA", 12])
    dead = lambda t: 10 + 6 * t - mean(6, t=t)  # noqa: E731
    means = [dead(1), 0.5 * (dead(3) - dead(1)), dead(4) - dead(2)]
    found = fitted({"fit.observed.seen": "poisson(effort*N.death.new)", "fit.group": "jar"}, evaluate=True)
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf([5, 4, 12], means).sum())


def test_the_warning_follows_the_size_of_the_population(fitted):
    assert says(fitted(), "not valid at this population size")
    assert fitted({"K": 1000, "fit.observed.seen": "poisson(N.density)"}).warnings == []


def test_birth_and_death_cannot_be_told_apart(fitted):
    rates = {
        "species.N": {"birth": {"rate": "a"}, "death": "d", "initial": {"density": 10}},
        "parameters.a": 0.6,
    }
    found = fitted(rates | {"fit.parameters": {"a": {"range": [0.1, 3]}, "d": {"range": [0.1, 3]}}})
    assert says(found, "hardly tell a from d") and says(found, "is flat")


def test_an_estimate_at_the_end_of_its_range(fitted):
    found = fitted({"fit.parameters.a.range": [0.5, 4]})
    assert found.estimates["a"]["value"] == pytest.approx(4) and says(found, "end of its range, 4")


def test_two_peaks_are_reported(fitted):
    found = fitted(
        {"species.N.immigration.rate": "(a - 1)^2", "fit.parameters.a.range": [-4, 6], "parameters.a": 3}
    )
    assert says(found, "starts disagree")


def test_a_failure_of_the_model_is_a_likelihood_of_zero(fitted):
    found = fitted(
        {
            "species.N.immigration.rate": "sqrt(a - 3)",
            "parameters.a": 3.01,
            "fit.parameters.a.range": [0.5, 400],
        }
    )
    assert found.estimates["a"]["value"] == pytest.approx(3 + fitted().estimates["a"]["value"] ** 2, rel=1e-3)
    assert "taken as zero" in found.notes[0]


def test_an_impossible_row_is_named(fitted):
    with pytest.raises(RunError, match="row 5: this observation is impossible"):
        fitted({"fit.observed.seen": "poisson(N.count*(t < 5))"})


GROWTH = """
    K: 10000
    parameters: {g: 1, s: 0.05}
    species:
      fish:
        traits: {m: {range: [0, 3]}}
        dynamics: {m: {drift: g*(2 - m)}}
        initial: {density: 1, state: {m: "uniform(0.1, 0.3)"}}
    time: {end: 6}
    run: {seed: 1}
    fit:
      data: data.csv
      observed: {size: "normal(fish.m.mean, s)"}
      parameters: {g: {range: [0.1, 5]}}
"""


def test_a_model_with_a_trait(fitted, tmp_path):
    sizes = [0.72, 1.36, 1.76, 1.93]
    write_table(tmp_path, time=TIMES, size=sizes)
    best = optimize.curve_fit(lambda t, g: 2 - 1.8 * np.exp(-g * t), TIMES, sizes)[0][0]
    found = fitted(text=GROWTH)
    assert found.estimates["g"]["value"] == pytest.approx(best, rel=2e-3) and found.warnings == []


def test_a_second_peak_within_the_interval_is_reported(fitted):
    twice = {
        "species.N.immigration.rate": "6.4 - 2.5*exp(-a^2)",
        "fit.parameters.a.range": [-3, 3],
        "parameters.a": 2,
    }
    assert says(fitted(twice), "second peak")


def test_a_slip_in_one_row_is_named(fitted, tmp_path):
    write_table(tmp_path, time=TIMES, seen=[8, 130, 9, 15])
    assert "data.csv, row 3 lies" in fitted().warnings[0]


def test_new_events_at_the_start_get_their_own_remedy(fitted, tmp_path):
    write_table(tmp_path, time=[0, 1], seen=[3, 4])
    with pytest.raises(RunError, match="one period earlier"):
        fitted({"fit.observed.seen": "poisson(N.death.new)"})
