"""The time that is left, on a clock that the test turns."""

from types import SimpleNamespace

import pytest

from ibmsim.cli import progress

YEAR = 365.25 * 86400


@pytest.fixture
def logged(monkeypatch, capsys):
    """What is printed when `share(t)` is done after t seconds, told every tenth of a second."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def logged(share, seconds, quiet=False):
        with progress.progress_bar(quiet) as tell:
            for tick in range(10 * seconds):
                clock.now = tick / 10
                done = share(clock.now)
                tell("Compiling" if done is None else "Simulating", done)
        return capsys.readouterr().err.splitlines()

    return logged


@pytest.mark.parametrize("quiet", [False, True])
def test_years_are_foretold_once_within_seconds(logged, quiet):
    (line,) = logged(lambda t: t / (3 * YEAR), 6, quiet)
    assert "about 3 years more" in line


def test_compiling_does_not_count_in_the_pace(logged):
    assert logged(lambda t: None if t < 30 else (t - 30) / 630, 61) == [
        "Simulating: 4.8%, about 10 minutes left"
    ]


def test_a_run_that_slows_down_is_warned_of_then(logged):
    lines = logged(lambda t: min(t, 100) / 1000 + t / 1e7, 200)
    assert ["Warning" in line for line in lines] == [False, False, True, False]
    assert "100 days left" in lines[-1]
