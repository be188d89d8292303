"""Find and copy the rows of individuals, with the model's own row width."""

from ibmsim.simulation.compiled.block import Word, below, inlined, pick
from ibmsim.simulation.population.slots import AXES, BARE, BINS, CELLS, PARTS, WIDTH
from ibmsim.simulation.population.state import START, STRIDE, State
from ibmsim.simulation.population.storage import bin_along, cell_along


@inlined
def row(s: State, unit: int, k: int) -> int:
    """Where the k-th individual of a unit starts in `s.rows`."""
    if BARE:
        k *= s.units[4 * unit + STRIDE]
    return (s.units[4 * unit + START] + k) * WIDTH


@inlined
def copy_row(s: State, source: int, target: int) -> None:
    for c in range(WIDTH):
        s.rows[target + c] = s.rows[source + c]


@inlined
def unit_for(s: State, species: int, i: int) -> int:
    unit = 0
    if CELLS:
        for d in range(AXES):
            unit = unit * s.grid_cells[d] + cell_along(s, d, s.rows[i + d])
    if BINS:
        for g in range(3 * species, 3 * species + 3):
            unit = unit * s.grid_cells[g] + bin_along(s, g, s.rows[i + s.grid_column[g]])
    return s.first_unit[species] + unit


@inlined
def part_of(s: State, i: int) -> int:
    """Where in its cell an individual is. PARTS is a power of two, so this rounds as `cell_along` does."""
    part = 0
    for d in range(AXES if PARTS > 1 else 0):
        along = int((s.rows[i + d] - s.grid_origin[d]) * s.grid_scale[d] * PARTS)
        part = part * PARTS + (min(along, s.grid_cells[d] * PARTS - 1) & (PARTS - 1))
    return part


@inlined
def squared_distance(s: State, i: int, j: int) -> float:
    square = 0.0
    for d in range(AXES):
        gap = abs(s.rows[i + d] - s.rows[j + d])
        around = s.period[d] - gap
        gap = pick(around < gap, around, gap)
        square += gap * gap
    return square


@inlined
def shifted(s: State, cell: int, k: int) -> int:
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
