"""Does each bundled scenario's simulation approach its limit? The error of a single run at K, 4 K and 16 K.

    python benchmarks/approach.py [NAME ...]

A predator's limit needs ever more prey for each predator too, so that ratio doubles at each step.
A random limit is left out: no single run approaches it. All of it takes about fifteen minutes on two cores.
"""

import sys
import tempfile

import ibmsim
from ibmsim import limits
from ibmsim.api.scenarios import descriptions
from ibmsim.model.predator_prey import PredatorPreyModel

FACTORS = (1, 4, 16)
REPLICATES = 6


def error(model, factor):
    overrides = {"K": factor * model.K}
    if isinstance(model, PredatorPreyModel):
        overrides["prey.scale"] = factor**1.5 * model.prey.scale
    with tempfile.TemporaryDirectory() as out:
        comparison = ibmsim.compare(model, overrides=overrides, replicates=REPLICATES, out=out, force=True)
        return comparison.summary()["single_run_error"]


def main():
    print("| Scenario | K | " + " | ".join(f"Error at {factor} K" for factor in FACTORS) + " |")
    print("|---" * (2 + len(FACTORS)) + "|")
    for name in sys.argv[1:] or descriptions():
        model = ibmsim.load(name)
        if not limits.is_stochastic(limits.choose(model)):
            errors = " | ".join(f"{error(model, factor):.1%}" for factor in FACTORS)
            print(f"| {name} | {model.K:g} | {errors} |", flush=True)


if __name__ == "__main__":
    main()
