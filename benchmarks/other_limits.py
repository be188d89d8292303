"""CPU time of the limits other than `density`, and of `analyze`, on bundled scenarios."""

import time

import numpy as np

from ibmsim import limits
from ibmsim.analysis.stability.study import study
from ibmsim.model import load

# Method, scenario, overrides, and replicates for a random limit.
CASES = (
    ("substitution", "kisdi-substitution", {"time.end": 10, "time.every": 1}, 1000),
    ("substitution", "kisdi-substitution", {"time.end": 5000, "time.every": 500}, 10),
    ("superprocess", "kisdi-superprocess", {}, 10),
    ("canonical", "kisdi-substitution", {}, 1),
    ("moments", "spatial-logistic", {}, 1),
    ("fluctuations", "logistic", {"K": 1000}, 1),
    ("fluctuations", "cline", {"time.end": 10}, 1),
    ("analyze", "kisdi", {}, 1),
)


def work(method, model, replicates):
    if method == "analyze":
        study(model)
    elif not limits.is_stochastic(method):
        limits.solve(model, method)
    else:
        process, rows = limits.prepare(model, method), np.empty((len(model.times), len(model.columns)))
        for seed in np.random.SeedSequence(1).spawn(replicates):
            path, filled = process.start(seed), 0
            while filled < len(rows):
                filled += path.advance(model.times[filled:], rows[filled:])


def main():
    print(f"{'method':14}{'scenario':22}{'end':>6}{'replicates':>12}{'CPU s':>8}")
    for method, name, overrides, replicates in CASES:
        model = load(name, overrides)
        start = time.process_time()
        work(method, model, replicates)
        print(
            f"{method:14}{name:22}{model.end:6g}{replicates:12}{time.process_time() - start:8.2f}", flush=True
        )


if __name__ == "__main__":
    main()
