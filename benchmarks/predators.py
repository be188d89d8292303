"""Events per CPU second of the predator-prey engine, for each kind of status and at several sizes.

python benchmarks/predators.py [LARGEST]      the most predators; 1e6 unless given
"""

import sys
import time

import numpy as np

from ibmsim import simulation
from ibmsim.model import load

SECONDS = 0.4  # of each measurement, once the ages have settled
RULES = {
    "memoryless": ("exponential(1/prey^2)", "exponential(1)"),
    "Weibull, fixed": ("weibull(3, 1/prey^2)", "1"),
    "infinite at age 0, drawn": ("weibull(0.5, 0.5/prey^2)", "gamma(4, 0.25)"),
    "moving support, fixed": ("uniform(0, 2/prey^2)", "1"),
}


def speed(search: str, handling: str, predators: int) -> float:
    """At the equilibrium of a model with ten prey for each predator."""
    overrides = {"K": predators, "predator.initial": 1, "prey.birth": 1.5, "prey.death": "prey"}
    overrides |= {
        "predator.search.time": search,
        "predator.handling.time": handling,
        "predator.handling.birth": 1,
    }
    path = simulation.prepare(load("holling3", overrides)).start(np.random.SeedSequence(1))
    row = np.empty((1, 5))
    while not path.advance(np.array([0.2]), row):
        pass
    events, started = path.events, time.process_time()
    while time.process_time() < started + SECONDS:
        path.advance(np.array([path.time + 1]), row)
    return (path.events - events) / (time.process_time() - started)


def main() -> None:
    largest = float(sys.argv[1]) if len(sys.argv) > 1 else 1e6
    sizes = [10**power for power in range(3, 9) if 10**power <= largest]
    print(f"{'million events per second':<28}" + "".join(f"{size:>9.0e}" for size in sizes))
    for name, rules in RULES.items():
        print(f"{name:<28}" + "".join(f"{speed(*rules, size) / 1e6:>9.1f}" for size in sizes), flush=True)


if __name__ == "__main__":
    main()
