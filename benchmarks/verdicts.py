"""How often the verdict of `compare` errs, on ensembles whose true mean is known exactly."""

import tempfile
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np

from ibmsim.analysis.comparison.gaps import measure_gaps
from ibmsim.analysis.comparison.verdict import decide, replicates_needed
from ibmsim.model import load

TOLERANCE = 0.05
TIMES = np.linspace(0, 5, 51)
# The true gaps at which each verdict would be wrong, and is hardest to avoid. At -10%, the limit of
# `seldom_extinct` is the size of its survivors.
WRONG = {"differs": (0.0499, -0.0499), "agrees": (0.0501, -0.0501, -0.1)}


def large(random, replicates):
    """About 1,000 individuals, with Gaussian fluctuations of 4.5%, as in a logistic population."""
    noise = random.normal(size=(replicates, len(TIMES)))
    noise[:, 0] = 0
    for row in range(1, len(TIMES)):
        noise[:, row] = 0.9 * noise[:, row - 1] + np.sqrt(1 - 0.9**2) * noise[:, row]
    return 1000 + 45 * noise, np.full(len(TIMES), 1000.0)


def branching(random, replicates, founders):
    """Linear birth and death, both at rate 1, drawn from its exact law at each step."""
    counts = np.full((replicates, len(TIMES)), founders)
    survival = 1 / (1 + TIMES[1])
    for row in range(1, len(TIMES)):
        lines = random.binomial(counts[:, row - 1], survival)
        counts[:, row] = lines + (lines > 0) * random.negative_binomial(np.maximum(lines, 1), survival)
    return counts.astype(float), np.full(len(TIMES), float(founders))


def skewed(random, replicates):
    """Twenty founders: the spread reaches 70% of the mean."""
    return branching(random, replicates, 20)


def mostly_extinct(random, replicates):
    """One founder: five replicates in six die out."""
    return branching(random, replicates, 1)


def seldom_extinct(random, replicates):
    """Three founders reach 10,000 individuals, but in one replicate in ten they die out."""
    counts = (10_000 + 100 * random.normal(size=(replicates, len(TIMES)))) * (
        random.random((replicates, 1)) > 0.1
    )
    counts[:, 0] = 3
    return counts, np.where(TIMES > 0, 9000.0, 3.0)


ENSEMBLES = (large, skewed, mostly_extinct, seldom_extinct)


@cache
def _model():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts.yaml"
        path.write_text("species: {a: {initial: {count: 1}}}\ntime: {end: 5, every: 0.1}\n", encoding="utf-8")
        return load(path)


def judge(ensemble, random, replicates, gap, random_limit=False):
    """The verdict, and the gaps, when the true mean exceeds the limit by `gap` times the limit's scale."""
    counts, mean = ensemble(random, replicates)
    limit = ensemble(random, replicates)[0] if random_limit else mean
    run = {"a.count": counts, "a.density": counts}
    gaps = measure_gaps(_model(), TIMES, run, {"a.density": limit / (1 + gap)}, TOLERANCE, from_start=False)
    return decide(gaps), gaps


def share(verdict, ensemble, replicates, gap, trials, random_limit=False):
    random = np.random.default_rng([replicates, trials])
    return (
        Counter(judge(ensemble, random, replicates, gap, random_limit)[0] for _ in range(trials))[verdict]
        / trials
    )


def advice_decides(ensemble, replicates, gap, trials):
    """The share of open verdicts that a fresh run of the advised size decides, and the median advice."""
    random, outcomes = np.random.default_rng(0), []
    for _ in range(trials):
        verdict, gaps = judge(ensemble, random, replicates, gap)
        if verdict == "undecided":
            needed = replicates_needed(gaps, replicates)
            outcomes.append((judge(ensemble, random, needed, gap)[0] != "undecided", needed))
    decided, advised = np.transpose(outcomes)
    return decided.mean(), np.median(advised)


def main(trials=1000):
    print(f"{'ensemble':28}{'replicates':>11}{'wrong differs':>15}{'wrong agrees':>14}")
    for ensemble, random_limit in [*((each, False) for each in ENSEMBLES), (skewed, True)]:
        for replicates in (10, 100):
            wrong = [
                max(share(verdict, ensemble, replicates, gap, trials, random_limit) for gap in gaps)
                for verdict, gaps in WRONG.items()
            ]
            name = ensemble.__name__ + ", random limit" * random_limit
            print(f"{name:28}{replicates:11}{wrong[0]:15.1%}{wrong[1]:14.1%}")
    print(f"\n{'from 10 replicates':28}{'true gap':>11}{'median advice':>15}{'then decided':>14}")
    for ensemble, gap in ((large, 0), (large, 0.025), (large, 0.08), (skewed, 0), (skewed, 0.3)):
        decided, advised = advice_decides(ensemble, 10, gap, trials // (10 if ensemble is large else 40))
        print(f"{ensemble.__name__:28}{gap:11.1%}{advised:15,.0f}{decided:14.0%}")


if __name__ == "__main__":
    main()
