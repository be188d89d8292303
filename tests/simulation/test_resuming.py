"""A saved path goes on as if it had never stopped, in every engine."""

import io

import numpy as np
import pytest

from ibmsim import simulation
from tests.support import models
from tests.support.paths import advance

MODELS = {
    "counts": (models.PAIR, {"K": 100}),
    "traits": (models.ASYMMETRIC, {"K": 100}),
    "few traits": (models.ASYMMETRIC, {"K": 100, "parameters.mu": 0.01}),
    "line": (models.LINE, {"parameters.n": 100}),
    "box": (models.BOX, {"parameters.L": 2}),
    "ageing": (models.GOMPERTZ, {"parameters.n": 100, "parameters.b": 1}),
    "roaming": (models.ROAMING, {"parameters.L": 10}),
    "stand": (models.STAND, {"parameters.L": 8, "parameters.n": 60}),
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
