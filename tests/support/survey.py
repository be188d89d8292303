"""Run the studies over many seeds, and count every outcome.

python -m tests.support.survey reference 0-549   # run against the reference simulator
python -m tests.support.survey limit 0-549       # limit against run, and against itself in other units
python -m tests.support.survey limit 17          # one seed, with its scenario and all its columns
python -m tests.support.survey sample 0-549      # only fill the folder named by IBMSIM_STUDY_CACHE
"""

import argparse
import statistics
import time
from collections import Counter
from dataclasses import dataclass, field

from ibmsim.errors import InputError, RunError
from tests.support import sampling, studies
from tests.support.random_scenarios import draw

SEEDS = range(550)
SECONDS = 1.0  # of CPU, for the runs at the larger size
_SECOND_LOOK = 10  # times as many, for a scenario that the first sample leaves in doubt
GROSS = 0.1  # an error so large must come with a warning
# Warnings that K is small say nothing of the solver, and so excuse no error of its own.
_ABOUT_K = ("of the census", "one individual")


@dataclass
class Outcome:
    """What one study found for one seed. `obstacle` says what kept it from comparing, if anything did."""

    seed: int
    gaps: list[studies.Gap] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    obstacle: str = ""
    detail: str = ""

    @property
    def wrong(self):
        return any(gap.wrong for gap in self.gaps)

    @property
    def silently_gross(self):
        warned = any(not any(words in text for words in _ABOUT_K) for text in self.warnings)
        return not warned and any(gap.excess > GROSS for gap in self.gaps)

    def resolves(self, share):
        """Whether the study's own uncertainty is within this share, in every column at every time."""
        return all(gap.margin <= share for gap in self.gaps)

    def __str__(self):
        if self.obstacle:
            return f"{self.obstacle}: {' '.join(self.detail.split())[:300]}"
        worst = max(
            self.gaps, key=lambda gap: (gap.wrong, gap.excess - gap.allowed if gap.wrong else gap.size)
        )
        verdict = "GROSS" if self.silently_gross else "WRONG" if self.wrong else "ok"
        return f"{verdict}{' (warned)' * bool(self.warnings)}: {worst}"


class _Obstacle(Exception):
    """Its arguments are the kind, under which it is counted, and the message."""


def _attempt(side, function, *arguments):
    try:
        return function(*arguments)
    except Exception as error:
        kinds = {InputError: "refused", RunError: "failed", sampling.TooSlow: "too slow"}
        kind = next((words for cause, words in kinds.items() if isinstance(error, cause)), None)
        raise _Obstacle(f"{side} {kind or 'crashed'}", str(error) if kind else repr(error)) from error


def _solved(side, seed, other_units=False):
    scenario, solution = _attempt(side, sampling.limit, seed, other_units)
    if solution.failure:
        raise _Obstacle(f"{side} failed", solution.failure)
    return scenario, solution


def _outcome(seed, study):
    try:
        return Outcome(seed, *study())
    except _Obstacle as obstacle:
        return Outcome(seed, [], [], *obstacle.args)


def has_limit(seed):
    """Whether the limit is deterministic, unlike a superprocess or a substitution sequence."""
    return max(draw(seed).orders.values()) > 0


def of_run(seed):
    return {"reference": _outcome(seed, lambda: [_attempt("run", studies.run_against_reference, seed)])}


def of_limit(seed, seconds=SECONDS, fresh=False, units=True):
    """Both studies of the limit, from one solution."""

    def against_run():
        for budget in (seconds, _SECOND_LOOK * seconds):
            sample = _attempt("run", sampling.affordable, seed, budget, fresh)
            gaps = studies.limit_against_run(scenario, solution, sample)
            if any(gap.wrong for gap in gaps) or not any(gap.doubtful for gap in gaps):
                break
        return gaps, solution.warnings

    def against_units():
        other_scenario, other = _solved("limit in other units", seed, True)
        gaps = studies.limit_against_other_units(scenario, solution, other_scenario, other)
        return gaps, solution.warnings + other.warnings

    chosen = {"run": against_run} | ({"units": against_units} if units else {})
    try:
        if not has_limit(seed):
            raise _Obstacle("the limit is random", "")
        scenario, solution = _solved("limit", seed)
    except _Obstacle as obstacle:
        return {name: Outcome(seed, [], [], *obstacle.args) for name in chosen}
    return {name: _outcome(seed, study) for name, study in chosen.items()}


def survey(seeds, examine):
    """The outcomes of each study, which are also printed as they come."""
    found = {}
    for seed in seeds:
        began = time.process_time()
        for name, outcome in examine(seed).items():
            found.setdefault(name, []).append(outcome)
            print(f"{seed:4} {name:9} {time.process_time() - began:5.1f} s  {outcome}", flush=True)
    for name, outcomes in found.items():
        print(f"\nAgainst {name}: {summary(outcomes)}")
    return found


def share_right(outcomes):
    """Of the scenarios compared, the share in which no value was shown to be wrong."""
    compared = [one for one in outcomes if one.gaps]
    return sum(not one.wrong for one in compared) / max(len(compared), 1)


def summary(outcomes):
    compared = [one for one in outcomes if one.gaps]
    gaps = [gap for one in compared for gap in one.gaps]
    sharp = [one for one in compared if one.resolves(studies.TOLERANCE)]
    lines = [
        f"{len(outcomes)} scenarios, {len(compared)} compared",
        *(f"{kind}: {count}" for kind, count in Counter(o.obstacle for o in outcomes if o.obstacle).items()),
        f"no error shown beyond what is allowed: {share_right(compared):.1%}",
        f"wrong: {[one.seed for one in compared if one.wrong]}",
        f"{GROSS:.0%} off without a warning: {[one.seed for one in compared if one.silently_gross]}",
        f"with a warning: {sum(bool(one.warnings) for one in compared)}",
        f"every value resolved to 1%: {len(sharp)}"
        + f", of which right: {share_right(sharp):.1%}" * bool(sharp),
        f"median margin of a value: {statistics.median([gap.margin for gap in gaps] or [0]):.2%}",
        f"single values resolved to 1%: {sum(g.margin <= studies.TOLERANCE for g in gaps)} of {len(gaps)}",
        *(
            f"some value too noisy to judge at {share:.0%}: {sum(not o.resolves(share) for o in compared)}"
            for share in (studies.TOLERANCE, 0.03, GROSS)
        ),
    ]
    return "\n  ".join(lines)


def _seeds(text):
    """Such as 3,10-19, or 0-549/5 for every fifth."""
    seeds = []
    for part in text.split(","):
        span, _, stride = part.partition("/")
        first, _, last = span.partition("-")
        seeds += range(int(first), int(last or first) + 1, int(stride or 1))
    return seeds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=("reference", "limit", "sample"))
    parser.add_argument("seeds", type=_seeds, help=_seeds.__doc__)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of CPU, for the runs of each seed")
    parser.add_argument("--fresh", action="store_true", help="run again what the cache holds")
    parser.add_argument("--no-units", action="store_true", help="leave out the change of units")
    options = parser.parse_args()

    def of_this_limit(seed):
        return of_limit(seed, options.seconds, options.fresh, not options.no_units)

    if options.study == "sample":
        for seed in filter(has_limit, options.seeds):
            began = time.process_time()
            try:
                runs = _attempt("run", sampling.affordable, seed, options.seconds, options.fresh)
                words = f"{len(runs.large)} runs of size {runs.size}"
            except _Obstacle as obstacle:
                words = Outcome(seed, [], [], *obstacle.args)
            print(f"{seed:4} {time.process_time() - began:5.1f} s  {words}", flush=True)
        return
    plain = options.study == "reference"
    found = survey(options.seeds, of_run if plain else of_this_limit)
    if len(options.seeds) == 1:
        scenario = draw(options.seeds[0], blunt=plain)
        print(
            f"\n{scenario.text}",
            *(f"# {name}\n{text}" for name, text in draw(scenario.seed, 20).files.items()),
        )
        for name, (outcome,) in found.items():
            print(f"Against {name}:", *outcome.warnings, outcome.detail, sep="\n  ")
            print(*(f"{'!' if gap.wrong else ' '} {gap}" for gap in outcome.gaps), sep="\n")


if __name__ == "__main__":
    main()
