"""Random interactions, each scaled to be near 1 in natural units."""

import math
from dataclasses import replace

from tests.support.random_scenarios import shapes
from tests.support.random_scenarios.draft import written


def interaction(draft, name, species, source):
    """The entry by which `species` feels `source`, and the argument that its formulas may then use."""
    shared = [x for x in species.traits if x in source.traits]
    kinds = {
        "head count": 2,
        "weighted count": 2 * bool(source.variables),
        "trait kernel": 3 * bool(shared),
        "distance kernel": 8 * bool(species.space),
    }
    kind, entry, unit = draft.pick(kinds), {"kernel": "1"}, draft.units.density
    if kind == "weighted count":
        x = draft.one_of(source.variables)
        entry["kernel"] = f"0.3 + {shapes.shape(draft, replace(x, name=f'other.{x.name}'))}"
    if kind == "trait kernel":
        entry["kernel"] = _of_traits(draft, draft.one_of(shared))
    if kind == "distance kernel":
        entry = _of_distance(draft, len(species.space))
        unit /= draft.units.space ** len(species.space)
        if shared and draft.chance(0.5, "trait kernel"):
            entry["kernel"] = f"{entry['kernel']}*{_of_traits(draft, shared[0])}"
    if source is not species:
        entry["with"] = source.name
    elif draft.chance(0.3, "include_self"):
        entry["include_self"] = True
    # A feature narrower than the sum's own noise is blurred at any K within reach, and rightly so.
    narrowest = 0.25 if kind == "distance kernel" else shapes.BLUNT if draft.blunt else 0.04
    return entry, shapes.Argument(name, unit, narrowest=narrowest, usual=(0.4, 1.4))


def _of_traits(draft, x):
    gap, width = f"{x.name} - other.{x.name}", max(draft.log_between(0.02, 0.5), x.narrowest)
    kind = draft.pick({"similarity": 2, "asymmetry": 1, "hierarchy": 2, "niche window": 1})
    return {
        "similarity": f"1.5*exp(-(({gap})/{x.span(width)})^2)",
        "asymmetry": f"(1 - tanh(({gap})/{x.span(width)}))",
        "hierarchy": f"1.5*(other.{x.name} {draft.one_of(('>', '>='))} {x.name})",
        "niche window": f"1.5*(abs({gap}) < {x.span(width)})",
    }[kind]


def _of_distance(draft, dimensions):
    radius = draft.between(0.05 * dimensions, 0.3) * draft.units.space
    ball = (2, math.pi, 4 * math.pi / 3)[dimensions - 1] * radius**dimensions
    kind = draft.pick({"disc": 2, "bell": 2, "ring": 1, "cusp": 1, "overlap": 3 * (dimensions == 2)})
    r, thickness = written(radius), max(draft.log_between(0.02, 0.3), 0.3 * draft.blunt)
    kernel, integral, within = {
        "disc": ("1", ball, 1),
        "bell": (f"exp(-(2*distance/{r})^2)", (math.sqrt(math.pi) * radius / 2) ** dimensions, 1.5),
        "ring": (
            f"(abs(distance - {r}) < {written(thickness * radius)})",
            2 * dimensions * thickness * ball,
            1.5,
        ),
        "cusp": (f"1/(0.05 + distance/{r})", 2.5 * ball, 1),
        "overlap": (f"overlap(distance, {r}/2, {r}/2)", (ball / 4) ** 2, 1),
    }[kind]
    entry = {"kernel": f"{kernel}/{written(integral)}"}
    if kind in ("disc", "cusp") or draft.chance(0.6):
        draft.tags.add("within")
        entry["within"] = written(within * radius)
    return entry
