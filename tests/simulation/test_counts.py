"""Species without variables, against master equations and closed forms."""

import numpy as np
import pytest
from scipy import integrate, sparse

from ibmsim.errors import CappedError, RunError
from tests.support.models import FREE, LOGISTIC, PAIR
from tests.support.paths import advance, assert_mean, referred, simulated, start, verified


def pair_law(b=1.5, season=0.8, c=0.6, size=30):
    """The law of PAIR at its end, from the forward equation."""
    a, z = (grid.ravel() for grid in np.indices((size, size)))

    def jump(rate, da, dz):
        possible = (a + da >= 0) & (a + da < size) & (z + dz >= 0) & (z + dz < size)
        rate, here = (rate * possible)[possible], np.flatnonzero(possible)
        entries = (np.r_[rate, -rate], (np.r_[here + da * size + dz, here], np.r_[here, here]))
        return sparse.csr_array(entries, shape=(size**2, size**2))

    births = jump(b * a / (1 + 2 * z / 4), 1, 0)
    others = jump(a * (0.2 + c * (a - 1) / 4), -1, 0) + jump(z * c * (z / 4) ** 2, 0, -1)
    others += jump(0.4 * a + 0.3 * z * a / 4 + 0.2 * 4, 0, 1)

    def change(t, p):
        return (1 + season * np.sin(3 * t)) * (births @ p) + others @ p

    law = integrate.solve_ivp(change, (0, 2), 1.0 * ((a == 5) & (z == 1)), rtol=1e-7, atol=1e-10).y[:, -1]
    return lambda statistic: float(law @ statistic(a, z))


# Without time in any rate, another engine runs.
STEADY = {"species.a.birth.0.rate": "b/(1 + foes)"}


@pytest.mark.parametrize(("season", "replicates", "error"), [(0.0, 20_000, 1.1), (0.8, 2000, 1.35)])
def test_two_species_follow_their_master_equation(model_of, season, replicates, error):
    found = simulated(model_of(PAIR, {} if season else STEADY), replicates)
    right, wrong = pair_law(season=season), pair_law(season=season, c=0.6 * error)
    counts = found["a.count"][:, -1], found["z.count"][:, -1]
    for statistic in (lambda a, z: a, lambda a, z: z, lambda a, z: a * a, lambda a, z: a * z):
        assert_mean(statistic(*counts), right(statistic), wrong(statistic))


def test_seasonal_rates_follow_the_generator(model_of):
    found = verified(model_of(PAIR, {"K": 2000, "time.end": 10}), effort=0.1)
    assert found.agrees
    assert found.resolution["a.death"] < 0.05


def test_the_reference_follows_the_master_equation(model_of):
    found = referred(model_of(PAIR), 100, step=0.1)
    right, wrong = pair_law(), pair_law(c=1.5)
    assert_mean(found["a.count"][:, -1], right(lambda a, z: a), wrong(lambda a, z: a))
    assert_mean(found["z.count"][:, -1], right(lambda a, z: z), wrong(lambda a, z: z))


def free(model_of, time=None, **parameters):
    changes = {f"parameters.{name}": value for name, value in parameters.items()}
    return model_of(FREE, changes | {f"time.{key}": value for key, value in (time or {}).items()})


def test_a_row_holds_the_state_before_the_next_event(model_of):
    brief = {"end": 0.002, "every": 0.002}
    alone = {"parameters.b": 0, "parameters.d": 10, "species.a.initial.density": 0.01, "time": brief}
    assert_mean(simulated(model_of(LOGISTIC, alone), 10_000)["a.count"][:, -1], 0.9802, wrong=0.99)
    assert_mean(simulated(free(model_of, brief, n=1, d=10), 300)["a.count"][:, -1], 0.9802, wrong=0)


def test_arrivals_start_from_a_rate_of_zero(model_of):
    counts = simulated(free(model_of, {"end": 5}, ramp=2), 600)["a.count"][:, -1]
    assert_mean(counts, 25, wrong=25 * 1.07)
    assert_mean((counts - 25) ** 2, 25, wrong=25 * 1.6)


def test_a_brief_pulse_is_not_stepped_over(model_of):
    counts = simulated(free(model_of, n=100, pulse=5e6), 100)["a.count"]
    assert (counts[:, 1] == 100).all()
    assert_mean(counts[:, 2], 100 * np.e, wrong=100 * np.exp(1.05))


def test_nothing_is_evaluated_past_the_end(model_of):
    counts = simulated(free(model_of, n=100, root=1, last=1), 200)["a.count"][:, -1]
    assert_mean(counts, 100 * np.exp(2 / 3), wrong=100 * np.exp(1.05 * 2 / 3))


def test_extinction_ends_the_work(model_of):
    time = {"end": 1e9, "every": 1e7}
    for model in (
        free(model_of, time, n=10, b=1, d=2),
        model_of(LOGISTIC, {"parameters.d": 3, "time": time}),
    ):
        path = start(model)
        assert not advance(path, model)[1:].any()
        assert path.proposals < 10_000


def test_a_density_is_rounded_to_the_nearest_count(model_of):
    model = model_of(FREE, {"K": 100, "parameters.n": 0.29})
    assert advance(start(model), model)[0].tolist() == [29, 0.29]


def test_a_rate_that_turns_negative_stops_the_run_after_its_good_rows(model_of):
    model = free(model_of, {"end": 3}, n=1000, d=1.2, fade=1)
    path, rows, done = start(model), np.zeros((len(model.times), 2)), 0
    with pytest.raises(RunError, match=r"d - fade\*t"):
        while done < len(rows):
            done += path.advance(model.times[done:], rows[done:])
    assert done == 3
    assert rows[:3, 0].all()


def test_growth_stops_at_the_cap(model_of):
    changes = {"parameters.b": 10, "parameters.d": 0, "time.end": 100, "run.max_individuals": 100_000}
    for model in (
        model_of(FREE, changes | {"parameters.n": 10}),
        model_of(LOGISTIC, changes | {"parameters.c": 0}),
    ):
        with pytest.raises(CappedError):
            advance(start(model), model)


def test_events_are_counted(model_of):
    model = free(model_of, n=50, b=2)
    path = start(model)
    assert advance(path, model)[-1, 0] == 50 + path.events
    assert path.proposals >= path.events > 50
