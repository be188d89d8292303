"""A random `model: predator-prey`. The size is the scale of the prey."""

import math

from tests.support.random_scenarios import shapes
from tests.support.random_scenarios.draft import written


def write(draft):
    draft.begin("predators")
    draft.tags.add("predator-prey")
    unit = draft.units.density
    prey = shapes.Argument("prey", unit, narrowest=0.04, usual=(0.5, 1.4))
    age = shapes.Argument("age", draft.units.time, narrowest=shapes.BLUNT if draft.blunt else 1e-3)
    # The limit needs both the predators and the ratio of the scales to grow, so each takes a square root.
    predators = 10 * math.ceil(0.4 * math.sqrt(draft.size)) if draft.size > 1000 else 10
    death = f"{draft.rate(0.1, 0.5)}*{prey.natural}"
    if draft.chance(0.5):
        death += f" + {draft.rate(0.3, 1)}*{shapes.shape(draft, prey)}"
    predator = {
        "scale": written(predators / unit),
        "initial": written(round(draft.between(0.4, 1), 1) * unit),
        "search": _ending(draft, age, prey) | {"death": _vital_rate(draft, age)},
    }
    if draft.chance(0.8, "handling"):
        predator["handling"] = _ending(draft, age, None) | {"birth": _vital_rate(draft, age)}
    else:
        predator["search"]["birth"] = _vital_rate(draft, age)
    tree = {
        "model": "predator-prey",
        "prey": {
            "scale": written(draft.size / unit),
            "initial": written(round(draft.between(0.7, 1.3), 1) * unit),
            "birth": draft.rate(0.5, 1.3),
            "death": death,
        },
        "predator": predator,
    }
    units = {"prey.count": draft.size, "prey.density": unit, "predator.count": predators}
    units |= {"predator.density": unit, "predator.searching": 1.0}
    return draft.finish(tree, units, dict.fromkeys(units, 0.25 if "pareto" in draft.tags else 0.5))


def _ending(draft, age, prey):
    """How a status ends: sooner among more `prey`, unless that is None."""
    speed = "1" if prey is None else draft.one_of(("({})", "({})^2", "sqrt({})")).format(prey.natural)
    mean, form = draft.between(0.3, 1), draft.log_between(0.5, 5)
    laws = ("exponential", "gamma", "weibull", "lognormal", "uniform", "normal", "laplace", "pareto")
    kind = draft.pick(dict.fromkeys(laws, 1) | {"hazard": 6, "fixed time": 2 * (prey is None)})
    if kind == "hazard":
        if draft.chance(0.5, "singular hazard"):
            factor = f"({age.natural})^(-{draft.between(0.2, 0.6)})"
        else:
            factor = f"(0.5 + {shapes.shape(draft, age, tall=True)})"
        return {"hazard": f"{written(1 / mean / age.unit)}*{factor}" + (f"*{speed}" if prey else "")}
    scale = age.span(mean) + (f"/{speed}" if prey else "")
    laws = {
        "fixed time": scale,
        "exponential": f"exponential({scale})",
        "gamma": f"gamma({form}, {scale}/{form})",
        "weibull": f"weibull({written(form + 0.2)}, {scale})",
        "lognormal": f"lognormal(log({scale}), {draft.between(0.2, 1)})",
        "uniform": f"uniform(0, 2*{scale})",
        "normal": f"normal({scale}, {age.span(mean / 2)})",
        "laplace": f"laplace({scale}, {age.span(mean / 3)})",
        "pareto": f"pareto({written(form + 1.1)}, 0.5*{scale})",
    }
    return {"time": laws[kind]}


def _vital_rate(draft, age):
    rate = draft.rate(0.3, 1.2)
    return f"{rate}*{shapes.shape(draft, age, tall=True)}" if draft.chance(0.6) else rate
