"""Helpers for the tests of limits that are solved by cohorts."""

import json
import tempfile
from pathlib import Path

import ibmsim
from ibmsim import limits
from ibmsim.limits.cohorts.scope import plan_for
from ibmsim.limits.cohorts.trial import attempt
from ibmsim.limits.cohorts.work import Work
from ibmsim.limits.density.numbers import with_numbers

AGE = {"traits": {"age": {"range": [0, ".inf"]}}, "dynamics": {"age": {"drift": 1}}}


def scenario(**keys):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.yaml")
        path.write_text(json.dumps(keys), encoding="utf-8")
        return ibmsim.load(path)


def one_species(end, top=None, **rules):
    return scenario(species={"a": rules}, time={"end": end, "every": end / 2}, **top or {})


def by_cohorts(model):
    solution = limits.solve(model, "density")
    assert solution.failure is None, solution.failure
    assert "characteristics" in solution.notes[0], solution.notes
    return solution


def last_at(model, fineness):
    """The last row at one fineness, with no refinement."""
    trial = attempt(plan_for(with_numbers(model)), fineness, Work(1e8), lambda share: None)
    return dict(zip(model.columns, trial.rows[-1], strict=True))


def check(solution, expected, tolerance=5e-4):
    """Each last value is right, and no further off than twice its estimate."""
    for column, value in expected.items():
        allowed = min(tolerance, 2 * solution.column_errors[column] + 1e-7)
        assert abs(solution.columns[column][-1] / value - 1) <= allowed, (column, solution.columns, allowed)
