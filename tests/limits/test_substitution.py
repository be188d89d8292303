import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

from ibmsim import limits, simulation
from ibmsim.errors import InputError, RunError
from ibmsim.limits import substitution
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.equilibrium import settle
from ibmsim.limits.adaptive.invasion import invade
from ibmsim.limits.adaptive.rates import rates_of
from tests.support.evolving import (
    CHEMOSTAT,
    KISDI,
    NONLINEAR,
    RESOURCE,
    ensemble,
    finish,
    nonlinear_density,
    nonlinear_rates,
    score,
)

SEED = np.random.SeedSequence(3)


def run(model, seed=SEED):
    path = substitution.prepare(model).start(seed)
    return path, dict(zip(model.columns, finish(path, model.times, len(model.columns)).T, strict=True))


def kisdi_chance(y, x):
    """f/b for a mutant y among residents x."""
    crowding = 11 * (4 - x) / 12 * 2 * (1 - 1 / (1 + 1.2 * np.exp(-4 * (y - x))))
    return np.maximum(1 - crowding / (4 - y), 0)


def test_first_jump_of_a_nonlinear_model_with_two_traits(model_of):
    model = model_of(NONLINEAR, {"time.end": 20, "time.every": 20})
    n = nonlinear_density(0, 0.5)
    z = np.linspace(-6, 6, 601)
    birth, death = nonlinear_rates(0.1 * z[:, None], 0.5 + 0.2 * z, n, 0.5)
    chance = (np.maximum(1 - death / birth, 0) * np.outer(norm.pdf(z), norm.pdf(z))).sum() * 0.02**2
    rate = 0.5 * (0.5 + n**2) * n * chance
    found = ensemble(substitution.prepare(model), model, 1200)
    stayed = found["moth.x.mean"][:, 1] == 0
    assert abs(score(stayed, np.exp(-20 * rate))) < 3.5 < abs(score(stayed, np.exp(-20 * 1.3 * rate)))
    for x, y, density in zip(
        *(found[f"moth.{c}"][:20, 1] for c in ("x.mean", "y.mean", "density")), strict=True
    ):
        assert density == pytest.approx(nonlinear_density(x, y), rel=1e-7)


@pytest.mark.parametrize(("boundary", "kept"), [("closed", 0.5), ("absorbing", 1)])
def test_mutants_beyond_the_range_are_redrawn_or_lost(model_of, boundary, kept):
    changes = {"parameters.start": 0, "species.animal.traits.x.boundary": boundary, "time.end": 0.4}
    model = model_of(KISDI, changes)
    y = (np.arange(1000) + 0.5) / 1000
    rate = 4 * 11 / 3 * np.mean(kisdi_chance(y, 0) * norm.pdf(y, 0, 0.1)) / kept
    stayed = ensemble(substitution.prepare(model), model, 1000)["animal.x.mean"][:, -1] == 0
    assert abs(score(stayed, np.exp(-0.4 * rate))) < 3.5


def test_time_zero_shows_the_initial_state(model_of):
    _, columns = run(model_of(KISDI, {"parameters.mu": 0}))
    assert columns["animal.density"] == pytest.approx([1] + 10 * [11 * 2.8 / 12])


def test_coexistence_is_reported_and_followed(model_of):
    path, columns = run(model_of(RESOURCE, {"parameters.start": 0}))
    state = path.snapshot()
    x, mass = state["finch.x"], state["finch.strain.mass"]
    assert len(x) > 1 and columns["finch.x.sd"][-1] > 0.3
    assert np.exp(-2 * np.subtract.outer(x, x) ** 2) @ mass == pytest.approx(np.exp(-(x**2) / 2), rel=1e-7)
    assert "Near x = " in path.notes()[0] and "coexists" in path.notes()[0]
    assert 0 < path.records()["coexistence.time"][0] < 2000


def test_a_consumer_evolves_to_the_least_resource(model_of):
    path, columns = run(model_of(CHEMOSTAT))
    assert columns["grazer.x.mean"][-1] == pytest.approx(1, abs=0.03)
    assert columns["food.density"][-1] == pytest.approx(2, rel=1e-3)
    assert path.notes() == []


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        (KISDI, {"parameters.start": 3}),
        (NONLINEAR, {"species.moth.interactions.rivals.kernel": "exp(-4*(y - other.y)^2)"}),
    ],
)
def test_each_invasion_ends_where_the_differential_equations_do(model_of, text, changes):
    model, rng, polymorphic = model_of(text, changes), np.random.default_rng(1), 0
    community, mass = Community.initial(model, rates_of(model))
    mass = settle(community, mass)
    for _ in range(12):
        parents = rng.integers(community.size, size=5000)
        mutants = np.clip(
            community.traits[0][parents] + rng.normal(0, 0.3, (5000, community.traits[0].shape[1])), -3, 3.9
        )
        chosen = np.argmax(community.fitness(0, mass, mutants) > 2e-3)
        start = np.log(np.r_[mass, 1e-7])
        community, mass = invade(community, mass, 0, parents[chosen], mutants[chosen])
        plain = solve_ivp(
            lambda _, u, c=community: c.terms(np.exp(u))[0], (0, 1e6), start, "LSODA", rtol=1e-9, atol=1e-8
        )
        assert mass == pytest.approx(np.exp(plain.y[:, -1]), abs=1e-5)
        community, mass = community.only(mass > 0), mass[mass > 0]
        polymorphic += community.size > 1
    assert 0 < polymorphic < 12


def test_a_hidden_stable_mixture_stops_a_sweep(model_of):
    """The mutant wins when rare and when common, but loses in between."""
    changes = {
        "species.animal.interactions": {"crowding": {"kernel": 1}, "big": {"kernel": "other.x"}},
        "species.animal.birth.rate": 1,
        "species.animal.death": "crowding - x*(big/crowding - 0.3)*(big/crowding - 0.7)",
    }
    residents = Community(rates_of(model_of(KISDI, changes)), [np.zeros((1, 1))])
    _, mass = invade(residents, np.ones(1), 0, 0, np.ones(1))
    assert mass == pytest.approx([0.7, 0.3])


def test_the_path_ignores_recording_and_interruption(model_of):
    model = model_of(RESOURCE)
    process, width = substitution.prepare(model), len(model.columns)
    whole = process.start(SEED)
    expected = finish(whole, model.times, width)
    path = process.start(SEED)
    for index, time in enumerate(np.arange(0, 2001, 125.0)):
        row = finish(path, np.array([time]), width)[0]
        assert index % 4 or row.tolist() == expected[index // 4].tolist()
        path = process.resume(path.save())
    assert (path.events, path.proposals, path.notes()) == (whole.events, whole.proposals, whole.notes())


def test_a_negative_rate_names_formula_state_and_time(model_of):
    model = model_of(
        KISDI, {"species.animal.traits.x.range": [0, 5], "parameters.start": 3.95, "time.end": 1e6}
    )
    with pytest.raises(RunError, match=r"`4 - x` is negative .* at x = 4\.\d+, .*\(t = "):
        run(model)


@pytest.mark.parametrize(
    ("death", "cause"), [(1, "grows without bound"), ("sqrt(-1 - crowding)", "is undefined")]
)
def test_no_equilibrium(model_of, death, cause):
    with pytest.raises(RunError, match=cause):
        run(model_of(KISDI, {"species.animal.death": death}))


def test_a_population_that_cannot_persist(model_of):
    _, columns = run(model_of(KISDI, {"species.animal.death": "3 + crowding"}))
    assert columns["animal.density"][-1] == 0 and np.isnan(columns["animal.x.mean"][-1])


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"scaling.regime": "large-population"}, "scaling.regime"),
        ({"species.animal.initial.state.x": "normal(1, 0.1)"}, "fixed state"),
        ({"species.animal.dynamics.x.noise": 1}, "dynamics"),
        ({"species.animal.death": "crowding*(1 + t)"}, "`t`"),
        ({"species.animal.birth.offspring.x": "normal(x, 1)"}, "copy their parent"),
        ({"space.z.range": [0, 1]}, "space"),
    ],
)
def test_refusals(model_of, changes, reason):
    with pytest.raises(InputError, match=reason):
        limits.choose(model_of(KISDI, changes | {"limit.method": "substitution"}))


def test_equation(model_of):
    model = model_of(KISDI)
    assert "f[animal] = 4 - x - crowding" in limits.equation(model, "substitution")
    assert r"\sim \mathrm{normal}(x, \sigma)" in limits.equation(model, "substitution", latex=True)[-1]


def test_a_single_mutant_invades_with_a_chance_that_tends_to_f_over_b(model_of):
    def gap(K, replicates):
        groups = [{"density": 11 * 2.8 / 12, "state": {"x": 1.2}}, {"count": 1, "state": {"x": 1.5}}]
        changes = {"K": K, "scaling.mutation_scale": 1 / K, "parameters.mu": 0, "time.every": 8}
        model = model_of(KISDI, changes | {"species.animal.initial": groups, "time.end": 8})
        invaded = ensemble(simulation.prepare(model), model, replicates)["animal.x.mean"][:, -1] > 1.2 + 1e-9
        return score(invaded, kisdi_chance(1.5, 1.2))

    small, medium, large = gap(1, 1200), gap(4, 1200), gap(50, 600)
    assert abs(small) > abs(medium) > 3 > abs(large)


def test_the_simulation_follows_the_sequence_at_large_K(model_of):
    model = model_of(KISDI, {"K": 50, "scaling.mutation_scale": 1e-4, "parameters.sigma": 0.3, "time.end": 1})
    sequence = ensemble(substitution.prepare(model), model, 1000)["animal.x.mean"][:, -1]
    simulated = ensemble(simulation.prepare(model), model, 150)["animal.x.mean"][:, -1]
    assert abs(score(simulated, sequence.mean())) < 3.5
    assert simulated.std() == pytest.approx(sequence.std(), rel=0.25)
    assert abs(score(simulated, 1.2 + 1.6 * (sequence.mean() - 1.2))) > 3.5
