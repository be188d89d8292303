"""The particle filter and its chains, against the master equation."""

import numpy as np
import pytest
from scipy import stats

import ibmsim
from ibmsim.errors import InputError, RunError
from ibmsim.execution.stopping import OutOfTime
from tests.support.fits import QUEUE, SEEN, STATES, TIMES, by_poisson, master_likelihood, write_table

pytestmark = pytest.mark.slow


@pytest.fixture
def fitted(model_of, tmp_path):
    def fit(overrides=None, out="fit", **options):
        if not (tmp_path / "data.csv").exists():
            write_table(tmp_path, time=TIMES, seen=SEEN)
        options = {"force": "resume" not in options, "workers": 1} | options
        return ibmsim.fit(model_of(QUEUE, overrides), method="simulation", out=tmp_path / out, **options)

    return fit


def assert_likelihood(found, right, wrong):
    assert 0 < found.log_likelihood_se <= 0.1
    assert abs(found.log_likelihood - right) < 4 * found.log_likelihood_se < abs(found.log_likelihood - wrong)


TRAIT = {
    "species.N.traits.z.range": [0, 1],
    "species.N.initial.state.z": 0.5,
    "species.N.immigration.state.z": 0.5,
}


@pytest.mark.parametrize(
    ("overrides", "weigh"),
    [
        ({}, by_poisson),
        ({"fit.observed.seen": "N.count"}, lambda x: 1.0 * (x == STATES)),
        ({"fit.observed.seen": "binomial(N.count, 0.8)"}, lambda x: stats.binom.pmf(x, STATES, 0.8)),
        ({"species.N.death": "d*(1 + 1e-9*t)"}, by_poisson),
        (TRAIT, by_poisson),
    ],
    ids=["poisson", "exact", "binomial", "thinned", "individuals"],
)
def test_the_likelihood_is_that_of_the_master_equation(fitted, overrides, weigh):
    found = fitted(overrides, evaluate=True)
    assert_likelihood(found, master_likelihood(6, 0.5, weigh), master_likelihood(4, 0.5, weigh))


def test_new_events_after_a_harvest_in_two_series(fitted, tmp_path):
    write_table(tmp_path, time=[0, 1, 2, 1], jar="AAAB", seen=[5, 2, 2, 1])
    cull = {
        "events": {"cull": {"at": [0, 1, 2], "probability": "a/15", "die": True}},
        "initial": {"count": 10},
    }
    found = fitted({"species.N": cull, "fit.observed.seen": "N.cull.new", "fit.group": "jar"}, evaluate=True)

    def exact(p):  # the second series has its first look after two culls
        first = stats.binom.logpmf([5, 2, 2], [10, 5, 3], p).sum()
        return first + stats.binom.logpmf(1, 10, 1 - (1 - p) ** 2)

    assert_likelihood(found, exact(0.4), exact(0.45))


def test_the_plague_in_eyam(tmp_path):
    """The value is from the master equation."""
    assert_likelihood(
        ibmsim.fit("eyam", method="simulation", evaluate=True, out=tmp_path, workers=1), -40.5819, -41.3
    )


def test_the_posterior_is_that_of_the_master_equation(fitted):
    grid = np.linspace(0.5, 20, 79)
    posterior = np.exp([master_likelihood(a, 0.5, by_poisson) for a in grid]) * stats.gamma.pdf(
        grid, 4, scale=1
    )
    below = (np.cumsum(posterior) - posterior / 2) / posterior.sum()
    found = fitted({"fit.parameters.a.prior": "gamma(4, 1)"}, ess=600, plots=True)
    one = found.estimates["a"]
    for key, level in (("low", 0.025), ("value", 0.5), ("high", 0.975)):
        assert abs(np.interp(one[key], grid, below) - level) < 4 * np.sqrt(level * (1 - level) / one["ess"])
    # Without the Jacobian of the logarithm, the median would be this.
    tilted = np.cumsum(posterior / grid) / (posterior / grid).sum()
    assert abs(np.interp(one["value"], grid + 0.125, tilted) - 0.5) > 2 * np.sqrt(0.25 / one["ess"])
    assert one["ess"] >= 600 and one["rhat"] < 1.02 and found.warnings == []
    assert np.median(found.samples["a"]) == one["value"] and (found.folder / "posterior.png").exists()


def test_an_interrupted_chain_resumes_to_the_same_result(fitted, tmp_path):
    whole = fitted(ess=20, out="whole")

    def interrupt(stage, share):
        if stage == "Sampling":
            raise KeyboardInterrupt

    with pytest.raises(OutOfTime):
        fitted(ess=20, max_seconds=1e-3)
    with pytest.raises(KeyboardInterrupt):
        fitted(ess=20, resume=True, progress=interrupt)
    stages = []
    again = fitted(ess=20, resume=True, workers=2, progress=lambda stage, share: stages.append(stage))
    assert stages[0] == "Sampling" and again.estimates == whole.estimates
    write_table(tmp_path, time=TIMES, seen=[1, 2, 3, 4])
    with pytest.raises(InputError, match="differ from those stored"):
        fitted(ess=20, resume=True)


def test_the_row_that_loses_every_particle_is_named(fitted, tmp_path):
    write_table(tmp_path, time=TIMES, seen=[8, 13, 900, 15])
    exact = {"fit.observed.seen": "N.count"}
    found = fitted(exact, evaluate=True, particles=500)
    assert found.log_likelihood == -np.inf and "lost at data.csv, row 4" in found.warnings[0]
    with pytest.raises(RunError, match=r"cannot start.*row"):
        fitted(exact, particles=500)
