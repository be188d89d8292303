"""What `limit` and `compare` make of a solver's error, with a solver that is wrong on purpose."""

import json
from dataclasses import replace

import numpy as np
import pytest

import ibmsim
from ibmsim import limits
from ibmsim.cli import main

TWO = """
K: 2000
species:
  a: {immigration: {rate: 1}, death: 1, initial: {density: 1}}
  b: {immigration: {rate: 1}, death: 1, initial: {density: 1}}
time: {end: 2, every: 1}
run: {seed: 1, replicates: 40}
"""


@pytest.fixture
def solver(tmp_path, monkeypatch):
    """Multiplies a.density, which is 1 throughout, and says of its errors what it is told to."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "two.yaml").write_text(TWO, encoding="utf-8")
    real = limits.solve

    def install(factor=1.0, errors=None, **fields):
        def solve(model, method, progress):
            solution = real(model, method, progress)
            columns = solution.columns | {"a.density": factor * solution.columns["a.density"]}
            each = dict.fromkeys(columns, 1e-8) | (errors or {})
            stated = {"column_errors": each, "error_estimate": max(each.values())} | fields
            return replace(solution, columns=columns, **stated)

        monkeypatch.setattr(limits, "solve", solve)

    return install


def compared(**options):
    comparison = ibmsim.compare("two.yaml", workers=1, **options)
    return comparison, " ".join(comparison.advice)


def test_each_column_has_its_own_error(solver):
    solver(errors={"b.density": 0.26})
    comparison, advice = compared()
    assert (comparison["a.density"].verdict, comparison.verdict) == ("agrees", "undecided")
    assert comparison.replicates_needed is None
    assert "26.0% in b.density" in advice
    assert comparison.summary()["columns"]["a.density"]["limit_error"] == 1e-8
    assert "b.density 0.26" in (comparison.folder / "report.html").read_text(encoding="utf-8")
    solver(1.5, errors={"b.density": 0.9})
    assert compared()[0].verdict == "differs"


def test_a_result_with_one_estimate_uses_it_for_every_column(solver):
    solver(column_errors={}, error_estimate=0.26)
    assert {(gap.limit_error, gap.verdict) for gap in compared()[0].gaps} == {(0.26, "undecided")}


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"errors": {"a.density": 0.01}}, "its own error in a.density at 1.0%"),
        ({"errors": {"a.density": np.inf}}, "could not estimate its error in a.density"),
        ({"warnings": ["The cells are wider than a kernel."]}, "gave a warning"),
        ({"warnings": ["The grid is too coarse for a.density."]}, "gave a warning"),
        ({"factor": 3.0}, "times the spread of the replicates"),
        ({}, None),
        ({"errors": {"b.density": 0.01}, "warnings": ["b.density may be off by 1%."]}, None),
        ({"warnings": ["At this K the spread is not Gaussian."]}, None),
    ],
)
def test_a_larger_K_is_advised_only_if_the_solver_is_not_in_doubt(solver, fault, reason):
    solver(**{"factor": 1.1} | fault)
    comparison, advice = compared()
    assert comparison.verdict == "differs"
    assert ("--K" in advice, "solver" in advice) == (not reason, bool(reason))
    assert (reason or "") in advice


def test_a_gap_that_does_not_shrink_promises_no_size(solver):
    solver(1.1)
    study = ibmsim.convergence("two.yaml", K=[500, 2000], replicates=200, workers=1)
    assert study.fit.interval[1] < 0  # the noise falls, and would be extrapolated
    assert study.K_needed is None
    assert "a.density hardly shrinks with K" in study.advice[0]
    assert "--K" not in json.dumps(study.summary())


def test_the_true_gap_of_a_small_population_is_not_put_on_the_solver(tmp_path):
    comparison = ibmsim.compare("logistic", {"K": 10}, replicates=400, seed=1, workers=1, out=tmp_path / "c")
    assert (comparison.verdict, comparison.summary()["solver_doubts"]) == ("differs", [])
    assert "--K 10,40,160" in comparison.advice[-1]


def test_limit_shows_the_error_of_each_column(solver, capsys):
    solver(errors={"a.density": 0.004, "b.density": np.nan})
    with pytest.raises(SystemExit):
        main(["limit", "two.yaml", "--no-plots"])
    rows = {words[0]: words[-1] for line in capsys.readouterr().out.splitlines() if (words := line.split())}
    assert (rows["a.density"], rows["b.density"]) == ("0.4%", "unknown")
