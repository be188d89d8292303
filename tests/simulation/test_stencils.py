"""No pair is nearer than its cells' stencil says, or within range and missing from it."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ibmsim.simulation.population.storage.stencils import stencils

AXES = st.lists(st.tuples(st.floats(0.5, 20), st.integers(1, 9)), min_size=1, max_size=3)


@given(AXES, st.floats(0.05, 12), st.sampled_from([1, 2, 4]))
def test_gaps_are_tight_lower_bounds_on_distances(axes, within, parts):
    lengths, cells = map(np.array, zip(*axes, strict=True))
    _, offsets, gaps = stencils((within,), tuple(lengths), tuple(cells.tolist()), 0.0, parts)
    listed = {tuple(offset[: len(axes)]): k for k, offset in enumerate(offsets)}
    assert len(listed) == len(offsets) and not offsets[0].any()
    diagonal = np.linalg.norm(lengths / cells)
    for own, other in np.random.default_rng(1).random((100, 2, len(axes))):
        distance = np.linalg.norm(np.minimum(abs(own - other), 1 - abs(own - other)) * lengths)
        offset = tuple(((other * cells).astype(int) - (own * cells).astype(int)) % cells)
        part = np.ravel_multi_index((own * cells * parts).astype(int) % parts, [parts] * len(axes))
        if offset in listed:
            assert distance - diagonal * (1 + 1 / parts) <= gaps[listed[offset], part] <= distance
        else:
            assert distance > within
