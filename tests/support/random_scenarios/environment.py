"""A random `environment`, added to a population that is otherwise written."""

from tests.support.random_scenarios import shapes
from tests.support.random_scenarios.draft import written


def write(draft, community):
    """The section. Births of the first species come to depend on a resource `R`, which is near 1."""
    draft.begin("environment")
    draft.tags.add("environment")
    species, density = community[0], draft.units.density
    resource = {"initial": written(draft.between(0.5, 1.5)), "range": [0, ".inf"]}
    if species.space and draft.chance(0.75, "field"):
        x, length = species.space[0], draft.units.space
        density /= length ** len(species.space)
        resource["cells"] = {axis.name: draft.one_of((3, 8)) for axis in species.space}
        resource["initial"] = f"0.5 + {shapes.smooth(draft, x)}/2"
        resource["diffusion"] = written(draft.log_between(0.003, 0.3) * length**2 / draft.units.time)
        if draft.chance(0.4, "velocity"):
            resource["velocity"] = {x.name: written(draft.between(-0.5, 0.5) * length / draft.units.time)}
        if "x" in species.entry.get("dynamics", {}) and draft.chance(0.6, "chemotaxis"):
            motion = species.entry["dynamics"]["x"]
            pull = written(draft.between(0.02, 0.1) * length**2 / draft.units.time)
            motion["drift"] = f"{motion.get('drift', 0)} + {pull}*gradient(R, x)"
    speed = written(
        draft.log_between(0.5, 1 if draft.blunt or draft.chance(0.7) else 1000) / draft.units.time
    )
    resource["interactions"] = {"eaters": {"kernel": "1", "with": species.name}}
    resource["drift"] = f"{speed}*(1 - R - R/(0.5 + R)*eaters/{written(density)}/2)"
    if draft.chance(0.3, "pulse"):
        resource["jumps"] = {"at": [written(0.3 * draft.end * draft.units.time)], "to": "R + 1"}
    section = {"R": resource}
    if draft.chance(0.3, "random environment"):
        section["W"] = {"initial": 0, "drift": f"-{draft.rate(0.5, 2)}*W"}
        if draft.chance(0.5):
            section["W"]["noise"] = written(draft.between(0.2, 0.6) / draft.units.time**0.5)
        else:
            section["W"]["jumps"] = {"rate": draft.rate(1, 3), "to": "normal(W, 0.5)"}
        species.entry["death"] += f" + {draft.rate(0.2, 0.6)}*(1 + tanh(W))"
    for birth in species.entry.get("birth", ()):
        birth["rate"] = f"({birth['rate']})*1.5*R/(0.5 + R)"
    decay = {"rate": f"{draft.rate(0.2, 0.6)}/(0.5 + R)", "die": True}
    if draft.chance(0.6, "release"):
        decay["release"] = {"R": written(draft.between(0.2, 0.8) / density)}
    species.entry["events"] = species.entry.get("events", {}) | {"decay": decay}
    return section
