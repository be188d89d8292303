"""Events in the count engine, against master equations and closed forms."""

from collections import defaultdict

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from ibmsim import simulation
from ibmsim.errors import CappedError, RunError
from ibmsim.simulation import counts
from tests.support.paths import advance, assert_law, assert_mean, by_column, simulated, start

# Parameters switch on one part at a time, so that all the statistical tests share one compilation.
HERD = """
    K: 4
    parameters: {beta: 0, season: 0, gamma: 0, brood: 0, duel: 0, cull: 0, spawn: 0, well: 0, ill: 0,
                 mixed: 0, late: 1e12, batch: 0}
    species:
      a:
        traits:
          status: {values: [well, ill, immune]}
        interactions:
          contacts: {kernel: 1 + 2*(other.status == ill)}
        events:
          contact:
            rate: beta*(1 + season*sin(4*t))*(status == well)
            partner: {from: contacts}
            set: {status: "where(partner.status == ill, ill, status)"}
          recovery: {rate: gamma*(status == ill), set: {status: immune}}
          brood:
            rate: brood*(status == well)
            draw: {quality: "gamma(2, 1.5)"}
            birth: {count: poisson(quality), offspring: {status: "choice(ill=1, immune=3)"}}
            die: true
          duel: {at: [0.5], probability: duel, partner: {from: contacts, die: true}}
          cull:
            at: [0.5]
            probability: cull*contacts
            die: true
            birth: {species: egg, count: "geometric(1/(1 + spawn))"}
        immigration: {at: [0.5], count: batch, state: {status: "choice(well=1, ill=4)"}}
        observe: {burden: (status == ill)*t}
        initial:
          - {count: well, state: {status: well}}
          - {count: ill, state: {status: ill}}
          - {count: mixed, state: {status: "choice(well=1, ill=3)"}}
      egg:
        events:
          hatch: {when: t >= 1.5, become: a, set: {status: immune}}
        initial: {count: 0}
    passages:
      cured: {when: a.status.ill == 0 and a.recovery.count > 0}
      late: {when: t > late - a.status.immune/2, stop: true}
    time: {end: 2, every: 0.5}
"""


@pytest.fixture
def herd(model_of):
    return lambda **values: model_of(HERD, {f"parameters.{name}": x for name, x in values.items()})


@pytest.fixture
def interpreted(monkeypatch):
    monkeypatch.setenv("IBMSIM_MODE", "interpreted")


def epidemic_law(beta, season, gamma=0.7, n=5):
    """The chances of (well, ill) at t = 2 from (4, 1), by the forward equation."""
    well, ill = np.indices((n + 1, n + 1))
    infection = well * 3 * ill / (n - 1 + 2 * ill)

    def change(t, p):
        p = p.reshape(well.shape)
        up, down = beta * (1 + season * np.sin(4 * t)) * infection * p, gamma * ill * p
        return (np.roll(up, (-1, 1), (0, 1)) + np.roll(down, -1, 1) - up - down).ravel()

    law = integrate.solve_ivp(change, (0, 2), 1.0 * ((well == 4) & (ill == 1)).ravel(), rtol=1e-8).y[:, -1]
    return lambda statistic: float(law @ statistic(well, ill).ravel())


@pytest.mark.slow
def test_a_seasonal_epidemic_by_contact_follows_its_master_equation(herd):
    found = simulated(herd(beta=1.5, season=0.9, gamma=0.7, well=4, ill=1), 6000)
    right, wrong = epidemic_law(1.5, 0.9), epidemic_law(1.5 * 0.8, 0.9)
    ends = found["a.status.well"][:, -1], found["a.status.ill"][:, -1]
    for statistic in (lambda well, ill: well, lambda well, ill: well * well, lambda well, ill: ill):
        assert_mean(statistic(*ends), right(statistic), wrong(statistic))
    assert np.array_equal(found["a.recovery.count"], found["a.status.immune"])
    assert np.array_equal(found["a.burden"][:, -1], ends[1] * 2 / 4)


def test_a_litter_shares_its_draw(herd):
    found = simulated(herd(brood=50, well=20), 1000)
    immune, ill = (found[f"a.status.{status}"][:, -1] for status in ("immune", "ill"))
    assert_mean(immune, 45, wrong=47)
    assert_mean((immune - 45) * (ill - 15), 20 * 4.5 * 3 / 16, wrong=0)


def survivors(still, acted, p):
    """The law of the number left by a round of duels, when `still` are yet to have their turn."""
    if not still or still + acted == 1:
        return {still + acted: 1.0}
    law, others = defaultdict(float), still + acted - 1
    for chance, rest in (
        (1 - p, (still - 1, acted + 1)),
        (p * (still - 1) / others, (still - 2, acted + 1)),
        (p * acted / others, (still - 1, acted)),
    ):
        for left, share in survivors(*rest, p).items() if chance else ():
            law[left] += chance * share
    return law


def test_one_who_is_removed_as_a_partner_does_not_act(herd):
    found = simulated(herd(duel=0.8, well=7), 2000)
    mean = sum(n * chance for n, chance in survivors(7, 0, 0.8).items())
    assert_mean(found["a.count"][:, 1], mean, wrong=mean + 0.15)
    assert np.array_equal(found["a.count"][:, 1] + found["a.duel.count"][:, 1], np.full(2000, 7))


def test_a_harvest_of_billions_is_binomial_and_precedes_arrivals(model_of):
    changes = {
        "parameters.well": 4e9,
        "parameters.cull": 3e-10,
        "parameters.spawn": 2,
        "parameters.batch": 1e6,
    }
    found = simulated(model_of(HERD, changes), 500)
    caught, eggs = found["a.cull.count"][:, 1], found["egg.count"][:, 1]
    sd = np.sqrt(4e9 * 0.3 * 0.7)
    assert_law(caught, stats.norm(1.2e9, sd).cdf, wrong=stats.norm(1.2e9, 2 * sd).cdf)
    assert_law((eggs - 2 * caught) / np.sqrt(6 * caught), stats.norm().cdf, wrong=stats.norm(0, 0.58).cdf)
    assert_mean(found["a.status.ill"][:, 1], 8e5, wrong=8e5 + 200)
    assert np.array_equal(found["a.status.immune"][:, 2:4], np.column_stack([0 * eggs, eggs]))


def test_founders_are_multinomial(herd):
    ill = simulated(herd(mixed=40), 600)["a.status.ill"][:, 0]
    assert_mean(ill, 30, wrong=31)
    assert_mean((ill - 30) ** 2, 7.5, wrong=12)


def test_a_passage_has_its_exact_time(herd):
    times = simulated(herd(gamma=8, ill=3), 1000)["passage.cured"][:, -1]
    assert_law(times, lambda t: (1 - np.exp(-8 * t)) ** 3, wrong=lambda t: (1 - np.exp(-8 * t)) ** 2)


def test_a_passage_between_events_stops_the_path(herd):
    found = simulated(herd(gamma=1, ill=1, late=1.5), 1000)
    times = found["passage.late"][:, -1]
    assert_mean(times == 1, 1 - np.exp(-1), wrong=0.5)
    assert_mean(times == 1.5, np.exp(-1.5), wrong=0.35)
    assert np.array_equal(np.isnan(found["a.count"]), np.arange(5) / 2 > times[:, None])
    assert np.array_equal(np.isnan(found["passage.late"]), np.arange(5) / 2 < times[:, None])


BUSY = {"beta": 3, "season": 0.9, "gamma": 1, "mixed": 30, "well": 20, "duel": 0.2, "cull": 0.01, "spawn": 1}


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6), stops=st.lists(st.floats(0, 2), max_size=5), scale=st.floats(0, 1))
def test_heads_are_conserved_however_a_path_is_recorded_and_resumed(herd, seed, stops, scale):
    model = herd(**BUSY | {"beta": 5 * scale, "duel": scale})
    process, whole = simulation.prepare(model), advance(start(model, seed), model)
    path, rows = start(model, seed), []
    for time in sorted({*stops, *model.times}):
        row = advance(path, model, [time])
        rows += [row[0]] if time in model.times else []
        path = process.resume(path.save())
    assert np.array_equal(rows, whole, equal_nan=True)
    found = by_column(model, whole)
    assert (
        found["a.count"] + found["a.duel.count"] + found["a.cull.count"] == 50 + found["egg.hatch.count"]
    ).all()


def test_a_portable_state_keeps_counts_counters_and_what_is_due(herd):
    model = herd(cull=0.04, spawn=1, batch=10, gamma=50, mixed=30)
    path = start(model)
    row = advance(path, model, [1])
    again = simulation.prepare(model).restart(path.portable(path.save()), np.random.SeedSequence(5))
    assert np.array_equal(advance(again, model, [1]), row, equal_nan=True)
    assert np.array_equal(advance(again, model, [2]), advance(path, model, [2]), equal_nan=True)
    found = by_column(model, advance(path, model, [2]))
    assert np.bincount(path.snapshot()["a.status"].astype(int))[2] == found["a.status.immune"][0] > 0


def test_the_interpreted_engine_gives_the_same_path(herd, monkeypatch):
    model = herd(**BUSY, brood=0.3, batch=5, late=12)
    compiled = advance(start(model), model)
    monkeypatch.setenv("IBMSIM_MODE", "interpreted")
    assert np.array_equal(advance(start(model), model), compiled, equal_nan=True)


def single(events, more="", count=3):
    return f"""
        species:
          a:
            traits:
              stage: {{values: [young, old]}}
            interactions:
              all: {{kernel: "where(other.stage == young, -1, 1)"}}
            events: {{{events}}}
            initial: {{count: {count}, state: {{stage: young}}}}
        time: {{end: 4, every: 1}}
        {more}
    """


@pytest.mark.parametrize(
    ("events", "fired"),
    [
        ("e: {when: stage == young}", [3, 3, 3, 3, 3]),
        ("e: {when: t > 1}", [0, 3, 3, 3, 3]),
        ("e: {when: sin(pi*t) > 0.5}", [0, 3, 3, 6, 6]),
        ("e: {when: abs(t - 2.5) < 1e-9}", [0, 0, 0, 3, 3]),
        ("e: {when: t >= 2 and t <= 2}", [0, 0, 3, 3, 3]),
        ("e: {when: t < 1}, f: {at: [0.5, 1], birth: {count: 1}}", [3, 6, 6, 6, 6]),
        ("e: {when: t >= 1}, f: {at: [2], set: {stage: old}}", [0, 3, 3, 3, 3]),
        ("e: {when: stage == old, set: {stage: young}}, f: {at: [1, 3], set: {stage: old}}", [0, 3, 3, 6, 6]),
        ("f: {when: t >= 1, set: {stage: old}}, e: {when: t >= 1 and stage == young}", [0, 0, 0, 0, 0]),
        ("e: {when: t >= 1}, f: {at: [1], die: true}", [0, 3, 3, 3, 3]),
        ("f: {at: [1], die: true}, e: {when: t >= 1}", [0, 0, 0, 0, 0]),
        ("e: {at: [0, 4], birth: {count: 2}}", [3, 3, 3, 3, 12]),
    ],
)
def test_events_fire_when_they_are_due(model_of, interpreted, events, fired):
    assert simulated(model_of(single(events)), 1)["a.e.count"][0].tolist() == fired


def test_without_a_partner_nothing_happens(model_of, interpreted):
    assert not simulated(model_of(single("e: {rate: 9, partner: {from: all}}", count=1)), 1)[
        "a.e.count"
    ].any()


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ("e: {rate: 1, partner: {from: all}}", "no partner can be drawn.* -1 for a with stage = young"),
        ("e: {rate: all}", "rate all is negative.* all = -2"),
        ("e: {at: [1], probability: t + 1}", "probability t . 1 is 2"),
        ("e: {at: [1], birth: {count: t/2}}", "count t/2 is negative or not a whole"),
        ("e: {rate: 1, birth: {count: poisson(all)}}", r"poisson\(all\) cannot be drawn"),
        ("e: {rate: 1, set: {stage: 'choice(young=all, old=5)'}}", "choice.* cannot be drawn"),
        ("e: {rate: 1/abs(t - 1)}", "infinite|too large"),
        (
            "e: {when: stage == old, set: {stage: young}}, f: {when: stage == young, set: {stage: old}}",
            "for ever",
        ),
    ],
)
def test_impossible_values_stop_the_run_with_their_place(model_of, interpreted, monkeypatch, events, words):
    monkeypatch.setattr("ibmsim.simulation.counts.effects.MOST_ROUNDS", 50)
    with pytest.raises(RunError, match=words) as caught:
        simulated(model_of(single(events)), 1)
    assert "species.a" in str(caught.value)


@pytest.mark.parametrize("trigger", ["rate: 1", "at: [1]", "when: t >= 1"])
def test_a_huge_litter_ends_as_capped(model_of, interpreted, trigger):
    with pytest.raises(CappedError):
        simulated(model_of(single(f"e: {{{trigger}, birth: {{count: poisson(1e12)}}}}")), 1)


def test_other_engines_take_what_is_not_a_few_counts(model_of):
    assert counts.takes(model_of(single("e: {when: t >= 1}")))
    assert not counts.takes(model_of(single("e: {when: t >= 1, partner: {from: all}}")))
    assert not counts.takes(model_of(single("e: {rate: 1}", "output: {genealogy: true}")))
    many = ", ".join(f"v{i}" for i in range(70))
    assert not counts.takes(model_of(single("e: {rate: 1}").replace("old]", f"old, {many}]")))
