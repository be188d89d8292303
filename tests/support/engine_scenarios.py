"""A small scenario for each engine, named after it. Stored checkpoints were made of these."""

_TIME = "time: {end: 1, every: 0.5}\nrun: {seed: 1}\n"

POPULATIONS = {
    "counts": """
K: 40
species:
  cell: {birth: {rate: 1}, death: 2.5, immigration: {rate: 0.25}, initial: {count: 200}}
""",
    "bins": """
K: 20
species:
  animal:
    traits: {x: {range: [0, 4]}}
    interactions: {crowding: {kernel: exp(-(x - other.x)^2)}}
    birth: {rate: 1 + x, mutation: {probability: 0.3, offspring: {x: "normal(x, 0.3)"}}}
    death: 2*sqrt(1 + crowding)
    initial: {count: 40, state: {x: "uniform(0, 2)"}}
output: {genealogy: true}
""",
    "cells": """
space: {x: {range: [0, 5], boundary: periodic}, y: {range: [0, 5], boundary: periodic}}
species:
  plant:
    interactions: {crowding: {kernel: 0.5*(1 - distance), within: 1}}
    birth: {rate: 1, offspring: {x: "normal(x, 0.3)", y: "normal(y, 0.3)"}}
    death: 1 + crowding
    initial: {count: 60}
""",
    "direct": """
K: 20
species:
  animal:
    traits: {x: {range: [0, 4]}}
    interactions: {mates: {kernel: exp(-(x - other.x)^2)}}
    birth: {rate: 1, offspring: {x: "normal(x, 0.3)"}}
    death: 1 + x + 0.01/mates
    initial: {count: 40, state: {x: "uniform(0, 2)"}}
  food: {birth: {rate: 1}, death: 1, initial: {count: 5}}
""",
    "movers": """
species:
  walker:
    traits: {age: {}, x: {range: [0, 50], boundary: absorbing}, y: {}}
    dynamics: {age: {drift: 1}, x: {noise: 1}, y: {noise: 1}}
    birth: {rate: 0.5, offspring: {age: 0}}
    death: 0.25
    initial: {count: 150, state: {age: 0, x: 1, y: 0}}
output: {genealogy: true}
""",
    "coupled": """
K: 10
species:
  tree:
    traits: {size: {}}
    interactions: {wood: {kernel: other.size, include_self: true}}
    dynamics: {size: {drift: wood}}
    initial: {count: 10, state: {size: 1}}
  herb:
    traits: {x: {range: [0, 1]}}
    interactions: {crowding: {kernel: exp(-(x - other.x)^2)}}
    birth: {rate: 4}
    death: crowding
    initial: {count: 40, state: {x: "uniform(0, 1)"}}
output: {genealogy: true}
""",
}

_PREDATORS = """
model: predator-prey
prey: {{scale: 300, birth: 0.1, death: 0, initial: 5}}
predator:
  scale: 300
  initial: 1
  search: {{time: "weibull(4, {scale})"}}
  handling: {{time: {handling}}}
"""
PREDATORS = {
    "drawn": _PREDATORS.format(scale="0.9", handling="2"),
    "thinned": _PREDATORS.format(scale="0.9 + 1e-9*prey", handling="exponential(1e9)"),
}

SCENARIOS = {name: text + _TIME for name, text in (POPULATIONS | PREDATORS).items()}

_EVOLVING = """
K: 100
species:
  animal:
    traits: {x: {range: [0, 4]}}
    interactions: {crowding: {kernel: exp(-(x - other.x)^2/8), include_self: true}}
    birth: {rate: 4 - x, mutation: {probability: 0.5, offspring: {x: "normal(x, 0.3)"}}}
    death: crowding
    initial: {density: 1, state: {x: 3}}
"""
# The limits that are random, by the name of their method.
LIMITS = {
    "substitution": _EVOLVING.replace("rate: 4 - x", "rate: 120 - 30*x")
    + "scaling: {regime: trait-substitution, mutation_scale: 0.1*K^-1.5}\n"
    + _TIME,
    "superprocess": _EVOLVING
    + "scaling: {regime: small-mutations, eta: 1, turnover: 0.25}\nlimit: {grid: {x: {cells: 40}}}\n"
    + _TIME,
}
