"""The table of a fit, and the laws of observation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ibmsim
from ibmsim.errors import InputError
from ibmsim.fitting.observation import log_density
from ibmsim.fitting.problem import Problem
from tests.support.fits import QUEUE

CLEAN = "time,seen\n0.5,8\n1.5,13\n3,9\n"


@pytest.fixture
def problem(model_of, tmp_path):
    def build(content=CLEAN, overrides=None):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Problem(model_of(QUEUE, overrides))

    return build


@pytest.mark.parametrize(
    ("content", "overrides"),
    [
        ("Time;Seen\r\n3;9\r\n0,5;8\r\n1,5;13\r\n", {}),
        (("Flask counts\n\n" + CLEAN).encode("utf-16"), {}),
        ("time,seen\n2020-03-01,8\n2020-03-02,13\n2020-03-03T12:00,9\n", {"fit.start": "2020-02-29T12:00"}),
        ("time,seen\n2000.6,8\n2001.6,13\n2003.1,9\n", {"time": {"start": 2000.1, "end": 2006}}),
    ],
)
def test_the_same_data_written_otherwise(problem, content, overrides):
    data = problem(content, overrides).data
    assert data.times[data.now].tolist() == [0.5, 1.5, 3]
    assert data.values["seen"].tolist() == [8, 13, 9]


def test_groups_gaps_and_repeated_times(problem):
    data = problem("jar,time,seen\nB,2,1\nA,3,NA\nB,1,2\nA,1,4\nB,2,5\n", {"fit.group": "jar"}).data
    assert [data.groups[group] for group in data.group] == list("BBBAA")
    assert data.times[data.now].tolist() == [1, 2, 2, 1, 3]
    assert np.where(data.before < 0, -1, data.times[data.before]).tolist() == [-1, 1, 1, -1, 1]
    assert np.isnan(data.values["seen"][-1]) and "rows 2 and 6 have the same time" in data.notes[0]


@pytest.mark.parametrize(
    ("content", "overrides", "words"),
    [
        (CLEAN.replace("13", "-2"), {}, "row 3, column 'seen'.*negative"),
        (CLEAN.replace("13", "1.5"), {}, "row 3, column 'seen'.*not whole"),
        (CLEAN.replace("13", "many"), {}, "row 3, column 'seen'.*not a number"),
        (CLEAN.replace("3,9", "7,9"), {}, "row 4, column 'time'.*after the run ends"),
        (CLEAN.replace("3,9", "-1,9"), {}, "row 4, column 'time'.*before the run starts"),
        (CLEAN.replace("3,9", ",9"), {}, "row 4, column 'time'"),
        ("time,seen\n2020-03-01,8\n", {}, "is a date(.|\n)*fit.start"),
        (CLEAN.replace("seen", "sene"), {}, "no column 'seen'(.|\n)*sene"),
        (CLEAN.replace("8", "0"), {"fit.observed.seen": "lognormal(log(N.count), 1)"}, "not positive"),
        (CLEAN, {"fit.observed.seen": "poisson(N.cuont)"}, "N.count"),
        (CLEAN, {"fit.observed.seen": "poisson(rho*N.count)"}, "no column 'rho', and no parameter"),
        (CLEAN, {"species.N.immigration.rate": 1}, "no formula uses a"),
        (CLEAN, {"fit.parameters.a.range": [0, ".inf"]}, "infinite"),
        (CLEAN, {"fit.data": "other.csv"}, "no file"),
        (CLEAN, {"fit": None}, "no `fit`"),
    ],
)
def test_what_is_refused(problem, content, overrides, words):
    with pytest.raises(InputError, match=words):
        problem(content, overrides)


def test_the_limit_refuses_exact_data_and_leaves_no_folder(problem, tmp_path):
    with pytest.raises(InputError, match=r"exact(.|\n)*--method simulation"):
        ibmsim.fit(problem(overrides={"fit.observed.seen": "N.count"}).model, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@given(st.integers(0, 40), st.integers(0, 40), st.floats(0.01, 0.99))
def test_densities_hold_all_their_constants(n, x, p):
    assert log_density("binomial", (n, p), x) == pytest.approx(stats.binom.logpmf(x, n, p))
    assert log_density("poisson", (n * p,), x) == pytest.approx(stats.poisson.logpmf(x, n * p))
    assert log_density("lognormal", (n, p), x + 1) == pytest.approx(
        stats.lognorm.logpdf(x + 1, p, 0, np.exp(n))
    )
    spread = np.exp(log_density("negative_binomial", (n * p, 3), np.arange(2000)))
    assert [spread.sum(), spread @ np.arange(2000)] == pytest.approx([1, n * p])
