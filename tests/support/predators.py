"""Predator-prey scenarios whose numbers reach many behaviours, since each new form must be compiled."""

import numpy as np

from ibmsim import simulation

FRAME = """
model: predator-prey
parameters: {{{parameters}}}
prey: {{scale: 12, birth: 1, death: 0.2*prey, initial: 1}}
predator:
  scale: 4
  initial: 1
  search: {search}
  handling: {handling}
time: {{end: 1}}
"""

# c prey^q age^p/(top/prey^m - age)^w, with p < 0 infinite at age 0 and with w = 1 of bounded support.
FORMULAS = FRAME.format(
    parameters="c: 1, q: 1, p: 0, top: 1, m: 0, w: 0, h: 2, hq: 0, hp: 0, b: 1, fade: 1, d: 0.5, "
    "dp: 1, edge: 0, hw: 0",
    search="{hazard: 'c*prey^q*age^p/max(edge, top/prey^m - age)^w', death: d*age^dp}",
    handling="{hazard: h*prey^hq*age^hp/(1 - age)^hw, birth: b*exp(-fade*age)}",
)
MEMORYLESS = FRAME.format(
    parameters="c: 1, b: 2, d: 1",
    search="{time: exponential(1/(c*prey^2)), death: d}",
    handling="{time: exponential(prey), birth: b}",
)
AMBUSH = FRAME.format(
    parameters="shape: 3, h: 1, b: 1, d: 1",
    search="{time: 'weibull(shape, 1/prey^2)', death: d}",
    handling="{time: h, birth: b}",
)
FIXED = FRAME.format(
    parameters="s: 0.7, h: 0.4, b: 1, d: 0.5",
    search="{time: s, death: d*age}",
    handling="{time: exponential(h), birth: b*exp(-age)}",
)


def with_law(name):
    """The search follows the prey in both arguments and is thinned. The handling is drawn."""
    return FRAME.format(
        parameters="a: 1, z: 1, qa: 0, qz: 0, b: 1, d: 0.5",
        search=f"{{time: '{name}(a*prey^qa, z*prey^qz)', death: d}}",
        handling=f"{{time: '{name}(a, z)', birth: b*exp(-age)}}",
    )


def numbers(**parameters):
    return {f"parameters.{name}": value for name, value in parameters.items()}


def still(predators, end):
    """No births or deaths, and so many prey that their density stays at 1. `end` is on the fast clock."""
    sizes = {"prey.scale": 1e14, "predator.scale": predators, "time.end": end * predators / 1e14}
    return sizes | {"prey.birth": 0, "prey.death": "0*prey"} | numbers(b=0, d=0)


def start(model, seed=1):
    return simulation.prepare(model).start(np.random.SeedSequence(seed))


def follow(path, times):
    times, done = np.asarray(times, dtype=float), 0
    rows = np.empty((len(times), 5))
    while done < len(times):
        done += path.advance(times[done:], rows[done:])
    return rows


def final_counts(model, replicates):
    """Prey, predators and searchers at the end: [replicate, count]."""
    process = simulation.prepare(model)
    rows = np.array(
        [follow(process.start(np.random.SeedSequence(i)), [model.end])[0] for i in range(replicates)]
    )
    return np.column_stack([rows[:, 0], rows[:, 2], np.nan_to_num(rows[:, 2] * rows[:, 4]).round()])
