"""After an upgrade a path goes on from its portable state, with the same law."""

import zipfile

import numpy as np
import pytest
from scipy import stats

import ibmsim
from ibmsim.execution import checkpoint, format_1
from ibmsim.execution.task import Recipe
from ibmsim.model import load
from tests.results.make_format_1 import FOLDER
from tests.support.engine_scenarios import LIMITS, SCENARIOS
from tests.support.paths import LIMIT, advance, assert_law, assert_mean, score

pytestmark = pytest.mark.slow
ALL = SCENARIOS | LIMITS


def unpacked(name, out):
    """A folder that release 1.0.0 left, with its path stopped between two steps."""
    with zipfile.ZipFile(FOLDER / "engines" / f"{name}.zip") as packed:
        packed.extractall(out)
    return out


def released_state(name, out):
    """The process, and the portable state worked out from that folder."""
    recipe = Recipe(load(unpacked(name, out) / "scenario.yaml"))
    with np.load(next(out.glob("checkpoint/state-*"))) as saved:
        return recipe.model, recipe.process(), format_1.portable(recipe, dict(saved), dict)


def continuations(process, portable, n):
    return (process.restart(portable, seed) for seed in np.random.SeedSequence(1).spawn(n))


@pytest.mark.parametrize("name", ALL)
def test_a_checkpoint_of_the_first_release_is_resumed(name, tmp_path):
    out = unpacked(name, tmp_path / "out")
    before = (out / "series.csv").read_bytes()
    options = {"out": out, "resume": True, "workers": 1}
    result = ibmsim.limit(out, method=name, **options) if name in LIMITS else ibmsim.run(out, **options)
    assert result.status == "complete" and result.times.tolist() == [0, 0.5, 1]
    assert (out / "series.csv").read_bytes().startswith(before)
    assert [warning[:19] for warning in result.manifest["warnings"]] == ["This run was resume"]


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_restarted_path_holds_what_the_first_release_saw(name, tmp_path):
    _, process, portable = released_state(name, tmp_path)
    path, seen = next(continuations(process, portable, 1)), dict(np.load(tmp_path / "seen.npz"))
    assert path.time == seen.pop("time") > 0.6
    held = path.snapshot() | path.records()
    if "predator.age" in seen:  # which the release took at the last row
        seen["predator.age"] += path.time - 0.5
    for key, values in seen.items():
        np.testing.assert_allclose(np.sort(held[key], axis=0), np.sort(values, axis=0), atol=1e-12)


def test_counts_go_on_by_their_mean_equation(tmp_path):
    model, process, portable = released_state("counts", tmp_path)
    last = [advance(path, model, [1])[0, 0] for path in continuations(process, portable, 400)]

    def mean(start):
        return 10 / 1.5 + (portable["species/cell/count"] - 10 / 1.5) * np.exp(-1.5 * (1 - start))

    assert_mean(last, mean(portable["time"]), wrong=mean(0.5))


def test_motion_that_was_not_yet_drawn_is_made_up(tmp_path):
    model, process, portable = released_state("movers", tmp_path)
    ids, y, clock = (portable[f"species/walker/{key}"] for key in ("ids", "state/y", "clock"))
    steps = []
    for path in continuations(process, portable, 100):
        advance(path, model, [1])
        end = path.portable(path.save())
        _, was, now = np.intersect1d(ids, end["species/walker/ids"], return_indices=True)
        steps += [(end["species/walker/state/y"][now] - y[was]) / np.sqrt(1 - clock[was])]
        born = end["genealogy.birth"][np.searchsorted(end["genealogy.id"], end["species/walker/ids"])]
        np.testing.assert_allclose(end["species/walker/state/age"], 1 - born, atol=1e-12)
    forgotten = np.sqrt((1 - portable["time"]) / (1 - clock).mean())
    assert_mean(np.concatenate(steps) ** 2, 1, wrong=forgotten**2)


def test_coupled_growth_goes_on_within_its_step(tmp_path):
    model, process, portable = released_state("coupled", tmp_path)
    path = next(continuations(process, portable, 1))
    advance(path, model, [1])
    np.testing.assert_allclose(path.snapshot()["tree.size"], np.e, rtol=1e-3)


def test_searches_go_on_from_their_ages(tmp_path):
    model, process, portable = released_state("thinned", tmp_path)
    searching, ages = [], portable["time"] - portable["predator/search/entered"]
    for path in continuations(process, portable, 40):
        searching.append(advance(path, model, [1])[0, -1] * 300)
    survival = stats.weibull_min(4, scale=0.9).sf
    expected = (survival(ages + 1 - portable["time"]) / survival(ages)).sum()
    assert_mean(searching, expected, wrong=len(ages) * survival(1 - portable["time"]))


def test_drawn_durations_are_kept(tmp_path):
    model, process, portable = released_state("drawn", tmp_path)
    ends = portable["predator/search/entered"] + portable["predator/search/duration"]
    assert_law(ends, *(truncated_weibull(time) for time in (portable["time"], 0)))
    path = next(continuations(process, portable, 1))
    assert advance(path, model, [1])[0, -1] == (ends > 1).sum() / 300


def truncated_weibull(start):
    return lambda x: 1 - np.exp((start / 0.9) ** 4 - (x / 0.9) ** 4)


@pytest.mark.parametrize("name", ALL)
def test_restarting_leaves_the_law_unchanged(name, model_of):
    model = model_of(ALL[name])
    process = Recipe(model, name if name in LIMITS else None).process()

    def last_row(seed, stops):
        path = process.start(seed)
        for time in stops:
            advance(path, model, [time])
            portable = checkpoint.portable_part(checkpoint.state_of(path, 0, 0))
            path = checkpoint.path_from(process, checkpoint.wrapped(portable, np.zeros(2)))
        return advance(path, model, [1])[0]

    seeds = np.random.SeedSequence(2).spawn(12 if name in LIMITS else 60)
    whole = np.array([last_row(seed, []) for seed in seeds[::2]])
    broken = np.array([last_row(seed, [0.4, 0.8]) for seed in seeds[1::2]])
    first = advance(process.start(seeds[0]), model, [0])[0]
    random = np.nanstd(whole, axis=0) > 1e-3
    assert max(map(score, broken.T[random], whole.T[random])) < LIMIT
    np.testing.assert_allclose(broken.mean(axis=0)[~random], whole.mean(axis=0)[~random], atol=3e-3)
    # A path that forgot its state would be found out.
    assert max(map(score, whole.T[random], first[random])) > LIMIT
