"""Random valid scenarios over the whole language: `draw(seed).model()`.

Compiling costs seconds for each structure of model and nothing for other numbers, so `VARIANTS` seeds in a
row share a structure. To add a part of the language, write a function and list it in a `PARTS`.
"""

from tests.support.random_scenarios import population, predator_prey
from tests.support.random_scenarios.draft import (
    ENVIRONMENTS,
    EVENTS,
    SMALLEST,
    VARIANTS,
    Draft,
    RandomScenario,
    Units,
)

__all__ = ["ENVIRONMENTS", "EVENTS", "SMALLEST", "VARIANTS", "RandomScenario", "Units", "draw"]

# Structures take these in turn, so that a short run of seeds is varied. A population is (axes, traits).
_PREDATORS = None
_LAYOUTS = (
    *((0, 1), (0, 0), (1, 0), (0, 1), _PREDATORS, (0, 1), (0, 2), (0, 1), (2, 0), (0, 1), (1, 1)),
    *((0, 0), (0, 1), (1, 0), (0, 1), _PREDATORS, (0, 1), (0, 0), (1, 0), (0, 1), (3, 0), (0, 1)),
)


def draw(seed, size=5 * SMALLEST, other_units=False, blunt=False):
    """The scenario of this seed, with about `size` individuals, a multiple of `SMALLEST`.

    Every size has the same limit. `other_units` writes the same process in other units. `blunt` widens the
    features that time or motion passes through, so that Euler steps of `end`/100 resolve them.
    """
    draft = Draft(seed, size, other_units, blunt)
    layout = _LAYOUTS[seed // VARIANTS % len(_LAYOUTS)]
    if seed >= EVENTS:
        layout = layout or (0, 0)
    return predator_prey.write(draft) if layout is _PREDATORS else population.write(draft, *layout)
