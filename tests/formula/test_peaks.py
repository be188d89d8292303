import numpy as np
import pytest

from ibmsim.formula.parse import parse
from ibmsim.formula.peaks import PeakSearch


def line(first, last):
    return [{"n": value} for value in (first, (np.asarray(first) + last) / 2, last)]


@pytest.mark.parametrize(
    "text",
    [
        "2*(3 < n < 3.0001)",
        "1 - (abs(n - 3) < 0.0001)",
        "n + 100*exp(-((n - 3)/0.0001)^2)",
        "tanh((n - 3)*1e5) - tanh((n - 3.0001)*1e5)",
        "n^2 - 6*n + 9 < 1e-6",
        "1/(1 + 1e8*(n - 3)^2)",
    ],
)
def test_a_step_is_ended_on_a_peak_that_it_passed_over(text):
    search = PeakSearch(parse(text))
    assert 1 + 7 * search.missed(line(1.0, 8.0), 1e-7) == pytest.approx(3, abs=0.2)
    assert search.missed(line(4.0, 8.0), 1e-7) is None


@pytest.mark.parametrize("text", ["n/(1 + n)", "n > 3", "floor(n)", "n*exp(-n/20)", "sqrt(n) - n/100"])
def test_ramps_and_jumps_are_left_to_the_solver(text):
    assert PeakSearch(parse(text)).missed(line(1.0, 8.0), 1e-7) is None


def test_a_path_that_enters_a_window_and_turns_back():
    path = [{"n": np.array(values)} for values in ([1, 1], [2, 2.9], [1, 2])]
    assert PeakSearch(parse("n > 2.93")).missed(path, 1e-7) == pytest.approx(0.57, abs=0.1)
    assert PeakSearch(parse("n > 2.93")).missed(path, [1e-7, np.inf]) is None


def test_a_peak_too_small_to_matter_is_passed_over():
    search = PeakSearch(parse("3 < n < 3.007"))  # a thousandth of the step
    assert search.missed(line(1.0, 8.0), 1e-2) is None
    assert search.missed(line(1.0, 8.0), 1e-4) is not None
