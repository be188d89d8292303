"""Scenarios of trait evolution, and a way to run any process, shared by several test modules."""

import numpy as np

KISDI = """
    K: 1000
    parameters: {mu: 1, sigma: 0.1, start: 1.2}
    species:
      animal:
        traits: {x: {range: [0, 4]}}
        interactions:
          crowding:
            kernel: 2*(1 - 1/(1 + 1.2*exp(-4*(x - other.x))))
            include_self: true
        birth:
          rate: 4 - x
          mutation:
            probability: mu
            offspring: {x: "normal(x, sigma)"}
        death: crowding
        initial: {density: 1, state: {x: start}}
    scaling: {regime: trait-substitution}
    time: {end: 10, every: 1}
"""

# Dieckmann and Doebeli's model, with a Gaussian resource and Gaussian competition.
RESOURCE = """
    K: 1000
    parameters: {competition: 0.5, resource: 1, sigma: 0.1, start: -1}
    species:
      finch:
        traits: {x: {}}
        interactions:
          crowding: {kernel: exp(-(x - other.x)^2/(2*competition^2))}
        birth:
          rate: 1
          mutation: {probability: 1, offspring: {x: "normal(x, sigma)"}}
        death: crowding*exp(x^2/(2*resource^2))
        initial: {density: 1, state: {x: start}}
    scaling: {regime: trait-substitution}
    time: {end: 2000, every: 500}
"""

# Two traits, and both rates nonlinear in their interactions.
NONLINEAR = """
    K: 1000
    parameters: {sx: 0.1, sy: 0.2}
    species:
      moth:
        traits: {x: {range: [-3, 3]}, y: {range: [-3, 3]}}
        interactions:
          rivals: {kernel: exp(-(y - other.y)^2/8)}
          crowd: {kernel: 1}
        birth:
          rate: 4*exp(-(x - 1)^2/4 - y^2/2)/(1 + rivals)
          mutation: {probability: 0.5, offspring: {x: "normal(x, sx)", y: "normal(y, sy)"}}
        death: 0.5 + crowd^2
        initial: {density: 1, state: {x: 0, y: 0.5}}
    scaling: {regime: trait-substitution}
    time: {end: 40, every: 10}
"""

# A consumer of a resource that flows in. Attacking faster costs; R* = (1 + x²)/x is least at x = 1.
CHEMOSTAT = """
    K: 1000
    species:
      food:
        interactions: {eaten: {kernel: other.x, with: grazer}}
        immigration: {rate: 5}
        death: 1 + eaten
        initial: {density: 0}
      grazer:
        traits: {x: {range: [0.05, 6]}}
        interactions: {supply: {kernel: 1, with: food}}
        birth:
          rate: x*supply
          mutation: {probability: 1, offspring: {x: "normal(x, 0.05)"}}
        death: 1 + x^2
        initial: {density: 1, state: {x: 2}}
    scaling: {regime: trait-substitution}
    time: {end: 4000, every: 1000}
"""


def nonlinear_rates(x, y, n, resident_y):
    """Birth and death in NONLINEAR, of a rare mutant among residents of density n."""
    rivals = n * np.exp(-((y - resident_y) ** 2) / 8)
    return 4 * np.exp(-((x - 1) ** 2) / 4 - y**2 / 2) / (1 + rivals), 0.5 + n**2


def nonlinear_density(x, y):
    from scipy.optimize import brentq

    return brentq(lambda n: np.subtract(*nonlinear_rates(x, y, n, y)), 0, 10, xtol=1e-14)


def finish(path, times, columns):
    rows, filled = np.empty((len(times), columns)), 0
    while filled < len(times):
        filled += path.advance(times[filled:], rows[filled:])
    return rows


def ensemble(process, model, replicates, seed=0):
    """Each column as an array [replicate, time]."""
    seeds = np.random.SeedSequence(seed).spawn(replicates)
    rows = np.array([finish(process.start(s), model.times, len(model.columns)) for s in seeds])
    return dict(zip(model.columns, np.moveaxis(rows, 2, 0), strict=True))


def score(values, expected):
    """How many standard errors the mean is from what is expected."""
    return (np.mean(values) - expected) / (np.std(values, ddof=1) / np.sqrt(len(values)))
