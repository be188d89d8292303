"""Find and copy the rows of individuals, with the model's own row width."""

from ibmsim.simulation.compiled.block import Word, below, inlined, pick
from ibmsim.simulation.population.planning.slots import AXES, BINS, CELLS, COUNT_ONLY, PARTS, WIDTH
from ibmsim.simulation.population.storage.pool import bin_along, cell_along
from ibmsim.simulation.population.storage.state import START, STRIDE, StorageState


@inlined
def row(s: StorageState, bucket: int, k: int) -> int:
    """Where the k-th individual of a bucket starts in `s.rows`."""
    if COUNT_ONLY:
        k *= s.buckets[4 * bucket + STRIDE]
    return (s.buckets[4 * bucket + START] + k) * WIDTH


@inlined
def copy_row(s: StorageState, source: int, target: int) -> None:
    """Copy one row over another."""
    for c in range(WIDTH):
        s.rows[target + c] = s.rows[source + c]


@inlined
def bucket_of(s: StorageState, species: int, i: int) -> int:
    """The bucket in which the state in row i belongs."""
    bucket = 0
    if CELLS:
        for d in range(AXES):
            bucket = bucket * s.grid_cells[d] + cell_along(s, d, s.rows[i + d])
    if BINS:
        for g in range(3 * species, 3 * species + 3):
            bucket = bucket * s.grid_cells[g] + bin_along(s, g, s.rows[i + s.grid_column[g]])
    return s.first_bucket[species] + bucket


@inlined
def part_of(s: StorageState, i: int) -> int:
    """Where in its cell an individual is. PARTS is a power of two, so this rounds as `cell_along` does."""
    part = 0
    for d in range(AXES if PARTS > 1 else 0):
        along = int((s.rows[i + d] - s.grid_origin[d]) * s.grid_scale[d] * PARTS)
        part = part * PARTS + (min(along, s.grid_cells[d] * PARTS - 1) & (PARTS - 1))
    return part


@inlined
def squared_distance(s: StorageState, i: int, j: int) -> float:
    """Between two rows, the shorter way round a periodic axis."""
    square = 0.0
    for d in range(AXES):
        gap = abs(s.rows[i + d] - s.rows[j + d])
        around = s.period[d] - gap
        gap = pick(around < gap, around, gap)
        square += gap * gap
    return square


@inlined
def shifted(s: StorageState, cell: int, k: int) -> int:
    """The cell at the k-th offset. All grids wrap: across a wall, the distance then rules the pair out."""
    result, stride = 0, 1
    for back in range(AXES):
        d = AXES - 1 - back
        size = s.grid_cells[d]
        above = below(Word(s.grid_inverse[d]), cell + 1) if d else 0
        there = cell - above * size + s.offset[3 * k + d]
        result += stride * pick(there >= size, there - size, there)
        cell, stride = above, stride * size
    return result
