"""A few dozen random scenarios: run against the reference, and limit against run and against other units.

`tests/long/test_random_survey.py` takes hundreds. To see one: `python -m tests.support.survey limit SEED`.
"""

import pytest

from tests.support import sampling, studies
from tests.support.random_scenarios import draw

pytestmark = pytest.mark.slow

# The first seed of a dozen structures that are quick to solve, and a size at which each is quick to simulate.
SIZES = {
    0: 1280,
    5: 163840,
    10: 5120,
    20: 20480,
    35: 10240,
    40: 20480,
    55: 40960,
    60: 40960,
    65: 20480,
    70: 5120,
    85: 81920,
    95: 1280,
}
TRAPPED = 20  # its prey are held at a jump of their death rate


def seeds(variants):
    return [seed for first in SIZES for seed in range(first, first + variants) if seed != TRAPPED]


def wrong(gaps):
    assert gaps
    return [str(gap) for gap in gaps if gap.wrong]


def faster_death(seed, factor, **options):
    """Overrides that multiply the death rate of the first species, or of the prey."""
    tree = draw(seed, **options).tree
    path, entry = ("prey", tree["prey"]) if "prey" in tree else ("species.a", tree["species"]["a"])
    return {f"{path}.death": f"{factor}*({entry['death']})"}


@pytest.mark.parametrize("seed", seeds(2))
def test_run_agrees_with_the_reference(seed):
    assert wrong(studies.run_against_reference(seed, replicates=6)) == []


@pytest.mark.parametrize("seed", seeds(2))
def test_limit_agrees_with_run_and_with_itself_in_other_units(seed):
    scenario, solution = sampling.limit(seed)
    assert solution.failure is None
    sample = sampling.two_sizes(seed, SIZES[seed - seed % 5])
    assert wrong(studies.limit_against_run(scenario, solution, sample)) == []
    other = sampling.limit(seed, other_units=True)
    assert wrong(studies.limit_against_other_units(scenario, solution, *other)) == []


def test_a_limit_that_cannot_go_on_says_so():
    assert "jumps with `prey`" in sampling.limit(TRAPPED)[1].failure


@pytest.mark.parametrize("seed", [5, 55])
def test_a_wrong_rate_fails_against_the_reference(seed):
    fault = faster_death(seed, 2, blunt=True)
    assert wrong(studies.run_against_reference(seed, replicates=6, fault=fault))


@pytest.mark.parametrize(("seed", "factor"), [(85, 1.03), (40, 1.1), (21, 1.5)])
def test_a_wrong_rate_fails_against_run_and_other_units(seed, factor):
    faulty = sampling.limit(seed, overrides=faster_death(seed, factor))
    assert wrong(studies.limit_against_run(*faulty, sampling.two_sizes(seed, SIZES[seed - seed % 5])))
    assert wrong(studies.limit_against_other_units(*faulty, *sampling.limit(seed, other_units=True)))
