"""A saved path goes on as if it had never stopped, in every engine."""

import io

import numpy as np
import pytest

from ibmsim import simulation
from tests.simulation import test_counts, test_coupled, test_motion, test_space, test_traits
from tests.simulation.harness import advance

MODELS = {
    "counts": (test_counts.PAIR, {"K": 100}),
    "traits": (test_traits.ASYMMETRIC, {"K": 100}),
    "few traits": (test_traits.ASYMMETRIC, {"K": 100, "parameters.mu": 0.01}),
    "line": (test_space.LINE, {"parameters.n": 100}),
    "box": (test_space.BOX, {"parameters.L": 2}),
    "ageing": (test_motion.GOMPERTZ, {"parameters.n": 100, "parameters.b": 1}),
    "roaming": (test_motion.ROAMING, {"parameters.L": 10}),
    "stand": (test_coupled.STAND, {"parameters.L": 8, "parameters.n": 60}),
}


@pytest.mark.parametrize("name", MODELS)
def test_resuming_changes_nothing(model_of, name):
    model = model_of(*MODELS[name])
    times = np.linspace(0, model.end, 5)
    whole = simulation.prepare(model).start(np.random.SeedSequence(3))
    rows = advance(whole, model, times)
    snapshot, counts = whole.snapshot(), (whole.events, whole.proposals)

    path = simulation.prepare(model).start(np.random.SeedSequence(3))
    for time, row in zip(times, rows, strict=True):
        assert np.array_equal(advance(path, model, [time])[0], row, equal_nan=True)
        file = io.BytesIO()
        np.savez(file, **path.save())
        file.seek(0)
        last, path = path.snapshot(), simulation.prepare(model).resume(dict(np.load(file)))
    assert (path.events, path.proposals) == counts
    assert counts[0] > 20
    assert last.keys() == snapshot.keys()
    assert all(np.array_equal(last[key], snapshot[key]) for key in last)
