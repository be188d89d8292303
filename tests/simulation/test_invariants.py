"""The engine's bookkeeping, held against a recount after every proposal, with every index checked."""

import numpy as np
import pytest

from ibmsim.simulation.population.driver import path as path_module
from ibmsim.simulation.population.storage.state import COUNT, ENTRIES, START
from tests.support.engine_scenarios import SCENARIOS
from tests.support.paths import advance, start
from tests.support.random_scenarios import SMALLEST, VARIANTS, draw

CROWDED = SCENARIOS["cells"].replace("death: 1 + crowding", "death: sqrt(1 + crowding)")
COMMON = SCENARIOS["bins"].replace("exp(-(x - other.x)^2)", "other.x")


@pytest.fixture(autouse=True)
def interpreted(monkeypatch):
    monkeypatch.setenv("IBMSIM_MODE", "interpreted")
    monkeypatch.setattr(path_module, "CHUNK", 1)


def first_row(s):
    buckets = s.buckets.reshape(-1, 4)
    return buckets[buckets[:, COUNT] > 0][0, START] * s.width


def fullest(s):
    return 4 * s.buckets[COUNT::4].argmax()


def add(array, index, amount):
    array[index] += amount


# What each fault breaks, the scenario, and the fault itself.
FAULTS = {
    "add up to the totals": (CROWDED, lambda s, _: add(s.buckets, fullest(s) + COUNT, -1)),
    "lie apart": (CROWDED, lambda s, _: add(s.buckets, START, 1)),
    "in its bin or cell": (CROWDED, lambda s, _: add(s.rows, first_row(s), 2.5)),
    "a cached sum": (CROWDED, lambda s, shape: add(s.rows, first_row(s) + shape.CACHED, 0.01)),
    "cached sum equals": (
        SCENARIOS["direct"],
        lambda s, shape: add(s.rows, first_row(s) + shape.CACHED, 0.01),
    ),
    "bound covers": (CROWDED, lambda s, _: s.local_bound.fill(0)),
    "as often as it says": (CROWDED, lambda s, _: add(s.buckets, fullest(s) + ENTRIES, 1)),
    "entries that its rate needs": (CROWDED, lambda s, _: add(s.channel_base, slice(None), 5)),
    "a common sum": (COMMON, lambda s, _: add(s.common, 0, 0.01)),
    "the state of its members": (SCENARIOS["bins"], lambda s, _: add(s.rows, first_row(s), 1e-9)),
    "floor and cap": (SCENARIOS["bins"], lambda s, _: add(s.floor, 0, 100)),
    "keep their box": (SCENARIOS["bins"], lambda s, _: add(s.class_low, 0, 1)),
    "alias table": (
        SCENARIOS["bins"],
        lambda s, _: add(s.entry_cut, s.entry_cut[: s.entries].argmin(), 0.01),
    ),
    "without a death": (SCENARIOS["bins"], lambda s, _: s.node_death.fill(0)),
}


@pytest.mark.parametrize("invariant", FAULTS)
def test_a_corrupted_state_is_caught(model_of, invariant):
    text, corrupt = FAULTS[invariant]
    model = model_of(text)
    path = start(model)
    advance(path, model, [0.05])
    corrupt(path.state, path.shape)
    with pytest.raises(AssertionError, match=invariant):
        advance(path, model, [0.05 + 1e-12])


# Structures that take every engine and every kind of bookkeeping, and are quick to interpret.
@pytest.mark.slow
@pytest.mark.parametrize("structure", [5, 9, 14, 16, 18, 19, 20, 22, 27, 29, 31, 33, 36, 41, 52])
def test_a_random_scenario_keeps_the_invariants(structure, monkeypatch):
    monkeypatch.setattr(path_module, "CHUNK", 5)
    model = draw(structure * VARIANTS, 3 * SMALLEST).model()
    path = start(model)
    rows = advance(path, model, np.linspace(0, model.end / 3, 3))
    assert path.events > 0
    assert (rows[:, 0] >= 0).all()
