import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ibmsim import limits, simulation
from ibmsim.errors import RunError
from ibmsim.limits import superprocess
from ibmsim.limits.common import generators
from ibmsim.limits.superprocess.splitting import feller
from tests.support.evolving import KISDI, ensemble, finish, score

FELLER = """
    K: 100
    parameters: {b: 1, d: 0.5, c: 0}
    species:
      cell:
        interactions: {n: {kernel: 1}}
        birth: {rate: b}
        death: d + c*n
        initial: {density: 1}
    scaling: {regime: small-mutations, eta: 1, turnover: 0.5}
    time: {end: 2, every: 2}
"""
TRAIT = """
    K: 100
    species:
      cell:
        traits: {x: {range: [-3, 3]}}
        birth: {rate: 0, mutation: {probability: 0.5, offspring: {x: "normal(x, 0.5)"}}}
        initial: {density: 1, state: {x: "normal(0, 0.3)"}}
        observe: {first: x}
    scaling: {regime: small-mutations, eta: 1, turnover: 0.5}
    time: {end: 1, every: 1}
    limit: {grid: {x: {cells: 30}}}
"""
SEED = np.random.SeedSequence(5)


def last(model, replicates):
    return {
        name: values[:, -1]
        for name, values in ensemble(superprocess.prepare(model), model, replicates).items()
    }


def test_fellers_step_is_exact():
    mass = feller(np.full(200_000, 0.6), np.full(200_000, 0.5), generators.fresh(SEED))
    assert abs(score(mass == 0, np.exp(-1.2))) < 3.5
    for u in (0.5, 3):
        assert abs(score(np.exp(-u * mass), np.exp(-0.6 * u / (1 + 0.5 * u)))) < 3.5
    assert feller(np.array([0, 2.0, 1e30]), np.array([1, 0, 1.0]), generators.fresh(SEED)).tolist() == [
        0,
        2,
        1e30,
    ]


def test_growth_and_true_extinction(model_of):
    density = last(model_of(FELLER, {"limit.step": 0.4}), 800)["cell.density"]
    chance = np.exp(-1 / (1 - np.exp(-1)))
    assert abs(score(density, np.e)) < 3.5 and density.min() == 0
    assert abs(score(density == 0, chance)) < 3.5 < abs(score(density == 0, chance**1.4))


def test_second_order_in_the_step(model_of, monkeypatch):
    """Without interactions each piece maps E exp(-u X) to another such, so the scheme's own law is known."""
    from ibmsim.limits.superprocess import splitting

    errors = []
    for step in (0.04, 0.02):
        seen = []
        monkeypatch.setattr(
            splitting, "feller", lambda m, scale, _, seen=seen: seen.append(scale[0] / m[0]) or m
        )
        last(model_of(FELLER, {"limit.step": step}), 1)
        errors.append(abs(1 / sum(seen) - 1 / (1 - np.exp(-1))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_competition_against_the_backward_equation(model_of):
    x = np.linspace(0, 10, 201)

    def backward(_, u):
        u = np.r_[u[0], u, u[-2]]
        return 0.5 * x * np.diff(u, 2) / 0.05**2 + x * (0.5 - x) * (u[2:] - u[:-2]) / 0.1

    mean, extinct = (
        solve_ivp(backward, (0, 2), u, "LSODA", lband=1, uband=1, rtol=1e-7).y[20, -1]
        for u in (x, 1.0 * (x == 0))
    )
    density = last(model_of(FELLER, {"parameters.c": 1}), 180)["cell.density"]
    assert abs(score(density, mean)) < 3.5 and abs(score(density == 0, extinct)) < 3.5
    assert abs(score(density, 0.5 / (1 - 0.5 * np.exp(-1)))) > 3.5


@pytest.mark.parametrize("regime", ["small-mutations", "rare-mutations"])
def test_the_bracket_is_twice_the_turnover(model_of, regime):
    first = last(model_of(TRAIT, {"scaling.regime": regime, "limit.step": 0.5}), 700)["cell.first"]
    variance = 2 * 0.5 * (0.3**2 + 0.5 * 0.5 * 0.5**2 / 2)
    assert abs(score(first**2, variance)) < 3.5 < abs(score(first**2, 2 * variance))


def test_against_the_simulation(model_of):
    scaling = {"regime": "rare-mutations", "eta": 1, "turnover": "0.1 + x/10"}
    changes = {"scaling": scaling, "K": 40, "time.end": 1, "parameters.sigma": 0.5, "limit.grid.x.cells": 40}
    model = model_of(KISDI, changes)
    simulated, limit = ensemble(simulation.prepare(model), model, 500), last(model, 80)
    for column in ("animal.density", "animal.x.mean"):
        assert abs(score(limit[column], np.nanmean(simulated[column][:, -1]))) < 3.5
    assert limit["animal.density"].std() == pytest.approx(simulated["animal.density"][:, -1].std(), rel=0.25)


def test_immigrants_revive_an_empty_habitat(model_of):
    changes = {"species.cell.immigration.rate": "20*(t > 1)*(t < 1.05)", "species.cell.initial.density": 0}
    density = last(model_of(FELLER, changes | {"limit.step": 0.5}), 60)["cell.density"]
    assert abs(score(density, np.exp(0.5 * 0.975))) < 3.5 < score(density, 0)


def test_noise_breaks_uniformity_in_space(model_of):
    model = model_of(
        FELLER, {"space.x": {"range": [0, 20], "boundary": "periodic"}, "species.cell.dynamics.x.noise": 0.3}
    )
    path = superprocess.prepare(model).start(SEED)
    finish(path, model.times, len(model.columns))
    density = path.snapshot()["cell.density"]
    assert density.min() >= 0 and density.max() > 3 * density.mean()


def test_interruption_leaves_the_path_unchanged(model_of, monkeypatch):
    from itertools import count

    from ibmsim.limits.superprocess import splitting

    model = model_of(TRAIT, {"time.every": 0.5, "species.cell.initial.density": 5, "limit.step": 0.1})
    process = superprocess.prepare(model)
    expected = finish(process.start(SEED), model.times, len(model.columns))
    clock = count(step=0.06)
    monkeypatch.setattr(splitting, "perf_counter", lambda: next(clock))
    path, rows, filled = process.start(SEED), np.empty(expected.shape), 0
    while filled < len(rows):
        filled += path.advance(model.times[filled:], rows[filled:])
        path = process.resume(path.save())
    assert rows.tolist() == expected.tolist()


def test_extinction_ends_a_long_run_at_once(model_of):
    model = model_of(FELLER, {"parameters.c": 1, "time.end": 1e9, "time.every": 1e8})
    assert last(model, 3)["cell.density"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    "changes", [{"species.cell.death": "x"}, {"scaling.turnover": "x", "species.cell.birth": {"rate": 0}}]
)
def test_a_negative_rate_is_an_error(model_of, changes):
    with pytest.raises(RunError, match="the rate `x` is -"):
        last(model_of(TRAIT, changes), 1)


def test_refusal_and_equation(model_of):
    assert "`eta` 1" in superprocess.refusal(model_of(FELLER, {"scaling.eta": 0.5}))
    assert limits.choose(model_of(FELLER)) == "superprocess"
    assert limits.equation(model_of(FELLER), "superprocess")[-1].endswith("r = 0.5")
