"""The models whose speed is measured: a bundled scenario each, scaled to start near `n` individuals."""

import math

SPACE, PLANT = "spatial-logistic", "species.plant"
_RECRUITING = {"species.animal.birth.rate": "2*(4 - x)/(1 + crowding)", "species.animal.death": 1}


def _plot(n):
    return {"parameters.L": math.sqrt(n / 140), f"{PLANT}.initial.density": 140}


def _kisdi(n):
    spread = {"density": 1, "state": {"x": "normal(3, 0.15)"}}
    return {"K": n, "species.animal.initial": spread}


def _movers(n):
    walking = {axis: {"noise": 0.02} for axis in "xy"}
    return _plot(n) | {f"{PLANT}.dynamics": walking}


def _predators(search, handling):
    """Near an equilibrium with ten prey for each predator."""
    rates = {"prey.birth": 1.5, "prey.death": "prey", "predator.handling.birth": 1}
    times = {"predator.search.time": search, "predator.handling.time": handling}
    return "holling3", lambda n: {"K": n, "predator.initial": 1} | rates | times


def _epidemic(transmission):
    """Susceptible, infected and recovered, with waning immunity, near the endemic equilibrium."""
    species = {
        "S": {
            "interactions": {"exposure": {"kernel": 1, "with": "I"}},
            "events": {"infection": {"rate": f"{transmission}*exposure", "become": "I"}},
            "initial": {"density": "1/2"},
        },
        "I": {"events": {"recovery": {"rate": 1, "become": "R"}}, "initial": {"density": "1/6"}},
        "R": {"events": {"waning": {"rate": 0.5, "become": "S"}}, "initial": {"density": "1/3"}},
    }
    return "logistic", lambda n: {"K": n, "parameters": {}, "species": species}


WORKLOADS = {
    "counts": ("logistic", lambda n: {"K": n, "species.cell.initial.density": 1}),
    "epidemic": _epidemic("2"),
    "epidemic, seasonal": _epidemic("2*(1 + 0.2*sin(t))"),
    "trait": ("kisdi", _kisdi),
    "trait, squared": ("kisdi", lambda n: _kisdi(n) | {"species.animal.death": "crowding^2"}),
    "trait, saturating": ("kisdi", lambda n: _kisdi(n) | _RECRUITING),
    "space": (SPACE, _plot),
    "space, clustered": (SPACE, lambda n: _plot(n) | {"parameters.dispersal": 0.02, "parameters.d": 0.05}),
    "space, squared": (SPACE, lambda n: _plot(n) | {f"{PLANT}.death": "d + crowding^2/200000"}),
    "space, moving": (SPACE, _movers),
    "cline": ("cline", lambda n: {"K": 2 * n, "species.bird.initial.count": n}),
    "forest": ("forest", lambda n: {"parameters.L": math.sqrt(n / 1.3), "species.tree.initial.density": 1.3}),
    "predators, memoryless": _predators("exponential(1/prey^2)", "exponential(1)"),
    "predators, Weibull": _predators("weibull(3, 1/prey^2)", 1),
    "predators, pole at age 0": _predators("weibull(0.5, 0.5/prey^2)", "gamma(4, 0.25)"),
    "predators, moving support": _predators("uniform(0, 2/prey^2)", 1),
}
