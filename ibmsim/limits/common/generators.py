"""The random numbers of a stochastic limit, and their state as an array."""

import numpy as np
from numpy.typing import NDArray


def fresh(seed: np.random.SeedSequence) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


def saved(rng: np.random.Generator) -> NDArray[np.uint64]:
    state = rng.bit_generator.state
    return np.array([*map(int, state["state"]["state"]), state["has_uint32"], state["uinteger"]], np.uint64)


def restored(words: NDArray[np.uint64]) -> np.random.Generator:
    bits = np.random.SFC64(0)
    bits.state = {
        "bit_generator": "SFC64",
        "state": {"state": np.array(words[:4], np.uint64)},
        "has_uint32": int(words[4]),
        "uinteger": int(words[5]),
    }
    return np.random.Generator(bits)
