"""The predator engine and the general language state the same process."""

import numpy as np
import pytest

from ibmsim.model import load
from tests.support.paths import LIMIT, score, simulated

# `holling2` on the slow clock. Its prey's scale is 50 K, so its fast clock runs 50 times as fast.
EVENTS = """
    K: 10
    parameters: {c: 1, handling: 0.2}
    species:
      prey:
        birth: {rate: 1}
        initial: {density: 50*1.2}
      predator:
        traits: {status: {values: [searching, handling_prey]}}
        interactions: {food: {kernel: 1, with: prey}}
        birth: {rate: 5*(status == handling_prey)}
        death: 1*(status == searching)
        events:
          capture:
            rate: c*food*(status == searching)
            partner: {from: food, die: true}
            set: {status: handling_prey}
          release: {rate: 50/handling*(status == handling_prey), set: {status: searching}}
        initial: {density: 1.2, state: {status: searching}}
    time: {end: 2, every: 1}
"""


@pytest.mark.slow
def test_holling2_written_with_events_has_the_law_of_the_predator_engine(model_of):
    engine = simulated(load("holling2", {"K": 10, "time": {"end": 2, "every": 1}}), 2000)
    engine["predator.status.searching"] = (
        np.nan_to_num(engine["predator.searching"]) * engine["predator.count"]
    )

    def scores(overrides):
        events = simulated(model_of(EVENTS, overrides), 2000, seed=2)
        for column in ("prey.count", "predator.count", "predator.status.searching"):
            for power in (1, 2):
                yield from map(score, events[column].T[1:] ** power, engine[column].T[1:] ** power)

    assert max(scores({})) < LIMIT
    assert max(scores({"parameters.handling": 0.22})) > LIMIT
