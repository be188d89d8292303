"""The studies of random scenarios. `pytest -s` shows each outcome and the figures of docs/validation.md."""

from tests.support import survey

TARGET = 0.99


def obstacles(outcomes):
    return {one.seed: str(one) for one in outcomes if one.obstacle.endswith(("crashed", "failed", "refused"))}


def test_run_agrees_with_the_reference():
    (outcomes,) = survey.survey(survey.SEEDS, survey.of_run).values()
    # Some ten thousand values, each with a chance of 1e-4 or less of a false alarm.
    assert survey.share_right(outcomes) >= TARGET
    assert obstacles(outcomes) == {}


def test_the_limit_is_right_or_says_that_it_is_not():
    for outcomes in survey.survey(survey.SEEDS, survey.of_limit).values():
        assert sum(bool(one.gaps) for one in outcomes) >= 500
        assert survey.share_right(outcomes) >= TARGET
        assert [one.seed for one in outcomes if one.silently_gross] == []
        assert [one.seed for one in outcomes if one.obstacle.endswith("crashed")] == []
