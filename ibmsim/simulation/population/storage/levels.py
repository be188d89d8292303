"""Read the environment at an individual, and add to it."""

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.control import REFRESH, request
from ibmsim.simulation.population.planning.slots import AXES
from ibmsim.simulation.population.storage.state import StorageState


@inlined
def level_at(s: StorageState, key: int, i: int) -> int:
    """The entry of `s.level` that row i reads for a key."""
    cell = 0
    for d in range(AXES):
        cells = s.level_cells[3 * key + d]
        cell = cell * cells + min(
            int((s.rows[i + d] - s.range_low[d]) * s.level_scale[3 * key + d]), cells - 1
        )
    return s.level_start[key] + cell


def release(s: StorageState, key: int, entry: int, amount: float) -> None:
    """Add an amount, as far as the variable's range allows. Ask for new bounds if they no longer hold."""
    old = s.level[entry]
    new = min(max(old + amount * s.level_unit[key], s.level_range[2 * key]), s.level_range[2 * key + 1])
    for k in range(s.first_tie[entry], s.first_tie[entry + 1]):
        tied, box = s.tie_entry[k], 2 * s.tie_key[k]
        s.level[tied] = new if tied == entry else s.level[tied] + s.tie_weight[k] * (new - old)
        if (s.level[tied] < s.level_box[box]) | (s.level[tied] > s.level_box[box + 1]):
            request(s, REFRESH)
