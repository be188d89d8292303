"""What ibmsim is measured against: two peers, and the papers' own algorithms compiled with Numba.

Each function takes a size and a length of time, and returns the events that it simulated.
"""

import functools
import math

import numpy as np
from numba import njit


def rebop(size, duration):
    from rebop import Gillespie

    system = Gillespie()
    system.add_reaction(2.0, ["N"], ["N", "N"])
    system.add_reaction(1.0, ["N"], [])
    system.add_reaction(1.0 / size, ["N", "N"], ["N"])
    counts = system.run({"N": size}, tmax=duration, nb_steps=100, rng=1)["N"]
    return _logistic_events(np.asarray(counts), size, duration)


def rebop_sirs(size, duration):
    from rebop import Gillespie

    system = Gillespie()
    system.add_reaction(2.0 / size, ["S", "I"], ["I", "I"])
    system.add_reaction(1.0, ["I"], ["R"])
    system.add_reaction(0.5, ["R"], ["S"])
    path = system.run({"S": size // 2, "I": size // 6, "R": size // 3}, tmax=duration, nb_steps=100, rng=1)
    S, I, R = (np.asarray(path[name], dtype=float) for name in "SIR")  # noqa: E741
    return float(np.mean(2 * S * I / size + I + 0.5 * R)) * duration


def gillespy2(size, duration):
    solver = _gillespy2_solver(size)
    solver.model.tspan = None  # the last run left its own
    counts = solver.run(t=duration, increment=duration / 100, seed=1)["N"]
    return _logistic_events(np.asarray(counts), size, duration)


@functools.cache
def _gillespy2_solver(size):
    import gillespy2 as g

    model = g.Model(name="logistic")
    model.add_species(g.Species(name="N", initial_value=size))
    model.add_parameter(g.Parameter(name="K", expression=size))
    model.add_reaction(g.Reaction(name="birth", reactants={}, products={"N": 1}, propensity_function="2*N"))
    dying = "N*(1 + (N - 1)/K)"
    model.add_reaction(g.Reaction(name="death", reactants={"N": 1}, products={}, propensity_function=dying))
    return g.SSACSolver(model=model)


def _logistic_events(counts, size, duration):
    """Neither peer counts its events, so take their expected number along the recorded path."""
    return float(np.mean(counts * (3 + (counts - 1.0) / size))) * duration


@njit(cache=True)
def whole_sums(size, duration):
    """Kisdi's model as in Champagnat, Ferrière and Méléard 2006, section 2.2: a whole sum per proposal."""
    np.random.seed(1)
    x, n, t, events = np.full(5 * size, 1.2), int(2.57 * size), 0.0, 0
    while True:
        bound = 4 + 2 * n / size
        t += np.random.exponential(1 / (n * bound))
        if t > duration:
            return events
        i, level, crowding = np.random.randint(n), np.random.random() * bound, 0.0
        for j in range(n):
            crowding += 2 * (1 - 1 / (1 + 1.2 * math.exp(-4 * (x[i] - x[j])))) / size
        if level < crowding:
            n, events = n - 1, events + 1
            x[i] = x[n]
        elif level < crowding + 4 - x[i]:
            child = x[i] if np.random.random() >= 0.03 else -1.0
            while not 0 <= child <= 4:
                child = np.random.normal(x[i], 0.1)
            x[n], n, events = child, n + 1, events + 1


@njit(cache=True)
def any_partner(size, duration):
    """The spatial logistic model as in Campillo and Joannides 2009, section 3: a rival from anywhere."""
    np.random.seed(1)
    side, sd = math.sqrt(size / 140), 0.04
    places, n, t, events = np.random.random((3 * size, 2)) * side, size, 0.0, 0
    peak = 0.001 / (2 * math.pi * sd * sd)
    while True:
        bound = 0.6 + peak * n
        t += np.random.exponential(1 / (n * bound))
        if t > duration:
            return events
        i, level = np.random.randint(n), np.random.random() * bound
        if level < 0.4:
            for axis in range(2):
                places[n, axis] = np.random.normal(places[i, axis], sd) % side
            n, events = n + 1, events + 1
            continue
        if level >= 0.6:
            j, square = np.random.randint(n), 0.0
            for axis in range(2):
                gap = abs(places[i, axis] - places[j, axis])
                square += min(gap, side - gap) ** 2
            if i == j or square > 16 * sd * sd or np.random.random() >= math.exp(-square / (2 * sd * sd)):
                continue
        n, events = n - 1, events + 1
        places[i, 0], places[i, 1] = places[n, 0], places[n, 1]
