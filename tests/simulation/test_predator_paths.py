"""Predators and prey together: against a plain simulator, and at the edges."""

import io

import numpy as np
import pytest
from scipy import stats

from ibmsim import limits, simulation
from ibmsim.errors import CappedError, InputError, RunError
from ibmsim.simulation.predator_prey import process, reference
from tests.support.predators import (
    AMBUSH,
    FIXED,
    FORMULAS,
    MEMORYLESS,
    final_counts,
    follow,
    numbers,
    start,
    still,
    with_law,
)

CASES = {
    "memoryless": (MEMORYLESS, {}),
    "fixed handling": (AMBUSH, numbers(h=0.4)),
    "fixed search": (FIXED, {}),
    "infinite at 0": (FORMULAS, numbers(p=-0.6, c=0.6, q=2, hp=-0.5, hq=-1, h=1, dp=0)),
    "unbounded": (FORMULAS, numbers(p=2, c=6, q=3, hp=1, hq=1, dp=2)),
    "moving support": (FORMULAS, numbers(q=0, w=1, m=2)),
    "uniform": (with_law("uniform"), numbers(a=0.3, z=0.8, qa=-2, qz=-2)),
    "gamma": (with_law("gamma"), numbers(a=1, z=0.5, qa=-2, qz=-1)),
    "lognormal": (with_law("lognormal"), numbers(a=-0.7, z=0.5, qa=2, qz=1)),
}
each_case = pytest.mark.parametrize(("text", "overrides"), CASES.values(), ids=CASES)


def gaps(first, second):
    """In standard errors, of the means of the counts."""
    errors = np.hypot(stats.sem(first), stats.sem(second))
    return np.abs(first.mean(axis=0) - second.mean(axis=0)) / errors


@each_case
def test_counts_match_the_plain_simulator(model_of, text, overrides):
    model = model_of(text, overrides)
    plain = reference.simulate(model, np.random.default_rng(1), 300)
    assert gaps(final_counts(model, 900), plain).max() < 3.5
    assert gaps(final_counts(model_of(text, overrides | {"prey.birth": 1.3}), 300), plain).max() > 3.5


def test_a_search_feels_the_prey_that_others_eat(model_of):
    """Two predators and two prey, with hazard 2 prey² age. Drawn once, both would keep 8 age."""
    sizes = {"prey.scale": 1, "prey.initial": 2, "predator.scale": 1, "predator.initial": 2, "time.end": 0.5}
    quiet = {"prey.birth": 0, "prey.death": "0*prey"} | numbers(c=2, q=2, p=1, h=0, b=0, d=0)
    left = final_counts(model_of(FORMULAS, sizes | quiet), 6000)[:, 0]
    # In the time s = age², the first capture has rate 8 and the second rate 1.
    none, one = np.exp(-2), 8 / 7 * (np.exp(-0.25) - np.exp(-2))
    assert (
        stats.chisquare(np.bincount(left.astype(int)), 6000 * np.array([1 - none - one, one, none])).pvalue
        > 1e-3
    )


@each_case
def test_a_large_population_follows_the_limit(model_of, text, overrides):
    model = model_of(text, overrides | {"prey.scale": 400_000, "predator.scale": 1500, "time.end": 0.5})
    limit, row = limits.solve(model, "density").columns, follow(start(model), [model.end])[0]
    assert row[1] == pytest.approx(limit["prey.density"][-1], rel=0.04)
    assert row[3] == pytest.approx(limit["predator.density"][-1], rel=0.06)
    assert row[4] == pytest.approx(limit["predator.searching"][-1], abs=0.04)


@each_case
def test_few_proposals_are_wasted_at_any_size(model_of, text, overrides):
    for size, most in ((300, 4), (30_000, 2)):
        model = model_of(text, overrides | {"prey.scale": size, "predator.scale": size})
        follow(path := start(model), [model.end])
        assert path.proposals < most * path.events


@each_case
def test_the_path_ignores_recording_and_interruption(model_of, monkeypatch, text, overrides):
    model = model_of(text, overrides | {"prey.scale": 1500, "predator.scale": 300, "predator.initial": 0.5})
    plain = start(model)
    expected = follow(plain, [0.5, 1])
    monkeypatch.setattr(process, "_BUDGET", 700)
    times, rows, done = np.arange(1001) / 1000, np.empty((1001, 5)), 0
    path = start(model)
    while done < len(times):
        done += path.advance(times[done:], rows[done:])
        np.savez(file := io.BytesIO(), **path.save())
        path = simulation.prepare(model).resume(dict(np.load(io.BytesIO(file.getvalue()))))
    assert np.array_equal(rows[[500, 1000]], expected)
    assert (path.events, path.proposals) == (plain.events, plain.proposals)
    assert all(np.array_equal(path.snapshot()[name], array) for name, array in plain.snapshot().items())


@each_case
def test_growth_keeps_every_predator(model_of, text, overrides):
    model = model_of(
        text,
        overrides
        | numbers(b=12, d=0.1)
        | {"prey.scale": 1e4, "predator.scale": 1e4}
        | {"predator.initial": 0.004},
    )
    path = start(model)
    for time in np.arange(1, 100) / 20:
        row, snapshot = follow(path, [time])[0], path.snapshot()
        assert len(snapshot["predator.age"]) == row[2]
        assert snapshot["predator.searching"].mean() == row[4]
        assert np.all((snapshot["predator.age"] >= 0) & (snapshot["predator.age"] <= time))
        if row[2] > 3000:
            return
    pytest.fail("the predators never outgrew their first arrays")


@each_case
def test_without_prey_no_search_ends(model_of, text, overrides):
    doomed = {"prey.birth": 0, "predator.initial": 10, "time.end": 1e9} | numbers(b=0, d=0)
    follow(path := start(model_of(text, overrides | doomed | {"prey.death": "50*prey"})), [1e6])
    events = path.events
    row = follow(path, [1e9])[0]
    assert (row[0], row[2], path.events) == (0, 40, events)


@each_case
def test_extinction_of_both_ends_at_once(model_of, text, overrides):
    model = model_of(text, overrides | {"prey.birth": 0, "time.end": 1e9} | numbers(b=0))
    rows = follow(path := start(model), model.times)
    assert np.array_equal(rows[-1], [0, 0, 0, 0, np.nan], equal_nan=True)
    assert path.proposals < 5000


def test_an_empty_status_with_a_pole_does_not_slow_the_run(model_of):
    model = model_of(FORMULAS, {"prey.birth": 0, "time.end": 1e9} | numbers(b=0, hw=1))
    rows = np.empty((len(model.times), 5))
    assert start(model).advance(model.times, rows) == len(rows)


def test_handling_that_takes_no_time_without_prey(model_of):
    for text, overrides in ((MEMORYLESS, {}), (FORMULAS, numbers(hq=-1))):
        model = model_of(text, overrides | {"prey.birth": 0, "predator.initial": 50, "prey.initial": 0.5})
        path = start(model)
        rows = follow(path, np.linspace(0, 5, 2000))
        gone = rows[(rows[:, 0] == 0) & (rows[:, 2] > 0)]
        assert len(gone) and np.all(gone[:, 4] == 1)


def test_a_mild_pole_is_passed_and_the_age_beyond_is_an_error(model_of):
    model = model_of(FORMULAS, still(50, 2) | numbers(w=0.5, edge=-1e9, h=0))
    with pytest.raises(RunError, match=r"is (undefined|infinite) at age = 1, prey = 1 "):
        follow(start(model), [model.end])


def test_rates_near_overflow_end_a_status_at_once_or_are_refused(model_of):
    model = model_of(FORMULAS, numbers(c=1e308, h=0) | {"predator.initial": 2})
    assert follow(start(model), [1e-9])[0].tolist() == [4, 1 / 3, 8, 2, 0]
    for text, overrides in (
        (FORMULAS, numbers(b=1e308)),
        (MEMORYLESS, numbers(d=1e308)),
        (AMBUSH, {"prey.birth": 1e308}),
    ):
        with pytest.raises(RunError):
            follow(start(model_of(text, overrides)), [1])


def test_a_wall_far_up_a_ladder_does_not_trap_a_newcomer(model_of):
    model = model_of(FORMULAS, still(200, 0.9) | numbers(c=0.01, p=-0.5, w=2, edge=1e-20, h=0))
    follow(path := start(model), [model.end])
    assert path.proposals < 5000


def test_a_fixed_time_is_over_at_its_very_instant(model_of):
    sizes = {"prey.scale": 64, "predator.scale": 64, "prey.initial": 2} | numbers(s=0.5, d=0)
    rows = follow(start(model_of(FIXED, sizes)), [0, 0.499, 0.5])
    assert rows[:, 4].tolist() == [1, 1, 0]


def test_events_count_captures_and_returns(model_of):
    model = model_of(AMBUSH, still(100, 20))
    row = follow(path := start(model), [model.end])[0]
    assert path.events == 2 * (1e14 - row[0]) - round(100 * (1 - row[4]))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            numbers(q=0, w=1, m=2, edge=-1e9, c=0.2),
            r"predator.search.hazard\).*is negative .* at age = .*, prey = ",
        ),
        (numbers(p=-1), r"predator.search.hazard\).*rises too fast towards age 0"),
        (numbers(dp=-0.5), r"predator.search.death\).*is infinite at age = 0"),
        (numbers(b=-1), r"predator.handling.birth\).*is negative .* at age = .* \(t = "),
        ({"prey.death": "-1*prey"}, r"prey.death.*is negative \(-1\) at prey = 1 \(t = 0\)"),
    ],
)
def test_a_fault_names_formula_state_and_time(model_of, overrides, message):
    model = model_of(FORMULAS, {"time.end": 3, "prey.scale": 30, "predator.scale": 30} | overrides)
    with pytest.raises(RunError, match=message):
        follow(start(model), model.times)


def test_a_law_that_loses_its_meaning_is_named(model_of):
    model = model_of(with_law("uniform"), numbers(a=0.5, z=0.6, qz=-1) | {"prey.birth": 5, "time.end": 5})
    with pytest.raises(RunError, match=r"comes to uniform\(0.5, 0.4\d*\) at prey = 1.25"):
        follow(start(model), model.times)


def test_a_rate_above_its_bound_stops_the_run(model_of):
    engine = simulation.prepare(model_of(AMBUSH, {"predator.initial": 10}))
    path = engine.start(np.random.SeedSequence(1))
    path.state.constants = 3 * path.state.constants  # the formulas change, and their bounds do not
    with pytest.raises(RunError, match="exceed their bound"):
        follow(path, [1])


def test_the_cap_keeps_the_earlier_rows(model_of):
    overrides = {"prey.birth": 10, "prey.death": "0*prey", "time.end": 100, "run.max_individuals": 5000}
    model = model_of(MEMORYLESS, overrides | {"predator.initial": 0, "time.every": 0.1})
    path, rows = start(model), np.empty((len(model.times), 5))
    filled = path.advance(model.times, rows)
    assert 3 < filled < 10 and rows[filled - 1, 0] <= 5000
    with pytest.raises(CappedError, match="5,001 prey and 0 predators"):
        path.advance(model.times[filled:], rows[filled:])
    with pytest.raises(InputError, match="would start with"):
        simulation.prepare(model_of(MEMORYLESS, {"predator.scale": 1e14}))


def test_numbers_do_not_recompile(model_of):
    first, second = (simulation.prepare(model_of(AMBUSH, numbers(shape=k, h=k, d=k - 1))) for k in (1, 2))
    assert first.simulate is second.simulate


def test_initial_counts_are_rounded_to_the_nearest(model_of):
    sizes = {"prey.scale": 100, "prey.initial": 0.29, "predator.scale": 100, "predator.initial": 0.145}
    assert follow(start(model_of(MEMORYLESS, sizes)), [0])[0].tolist() == [29, 0.29, 15, 0.15, 1]
