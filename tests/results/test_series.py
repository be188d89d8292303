import csv

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ibmsim.results import series
from ibmsim.results.summary import summarise


@given(rows=arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 5)), elements=st.floats()))
def test_every_float_comes_back(tmp_path_factory, rows):
    path, times = tmp_path_factory.getbasetemp() / "series.csv", np.arange(len(rows)) / 10
    path.write_bytes(series.header("abcde"[: rows.shape[1]], True) + series.encode(times, rows, 10))
    expected = np.column_stack([np.full(len(rows), 10), times, rows])
    np.testing.assert_array_equal(series.read(path)[1], expected)
    cells = list(csv.reader(path.read_text().splitlines()))[1:]
    np.testing.assert_array_equal([[float(cell or "nan") for cell in row] for row in cells], expected)


def test_whole_numbers_have_no_point_and_missing_ones_no_text():
    rows = np.array([[29, np.nan, 100.05], [0, np.nan, np.nan]])
    assert series.encode(np.array([0, 0.3]), rows) == b"0,29,,100.05\n0.3,0,,\n"


def test_a_torn_last_line_is_left_out(tmp_path):
    (path := tmp_path / "series.csv").write_bytes(b"time,n\n0,123\n1,12")
    assert series.read(path)[1].tolist() == [[0, 123]]


def test_a_summary_by_blocks_is_that_of_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_READ_BYTES", 300)
    values, times = np.random.default_rng(1).normal(size=(40, 3, 4)), np.array([0, 0.5, 1])
    values[..., 0] += 1e9  # where a sum of squares would lose the spread
    values[..., 1] = 0.1
    values[::3, :, 2] = np.nan
    values[:7, :, 3] = 0
    rows = (series.encode(times, path, i) for i, path in enumerate(values))
    (path := tmp_path / "series.csv").write_bytes(series.header("abcd", True) + b"".join(rows))
    summary = summarise(path, times[1:])
    np.testing.assert_allclose(summary.mean, np.nanmean(values, 0)[1:], rtol=1e-12)
    np.testing.assert_allclose(summary.sd, np.nanstd(values, 0, ddof=1)[1:], rtol=1e-6, atol=1e-15)
    assert (summary.mean[0, 1], summary.sd[0, 1]) == (0.1, 0)
    assert summary.count[0].tolist() == [40, 40, 26, 40]
    assert summary.zeros[0].tolist() == [0, 0, 0, 7]
