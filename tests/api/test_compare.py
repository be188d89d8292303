import csv
import json
import re
import shutil

import numpy as np
import pytest

import ibmsim
from ibmsim.cli import main

LOGISTIC = """
name: logistic
description: <script>alert(1)</script>
K: 1000
parameters: {lambda: 2, gamma: 1}
species:
  cell:
    interactions:
      crowding: {kernel: 1, include_self: false}
    birth: {rate: lambda}
    death: gamma + crowding
    initial: {density: 0.3}
time: {end: 5, every: 0.25}
run: {seed: 1}
"""
KISDI = """
K: 1000
parameters: {mu: 0.03, sigma: 0.1}
species:
  animal:
    traits:
      x: {range: [0, 4]}
    interactions:
      crowding: {kernel: "2*(1 - 1/(1 + 1.2*exp(-4*(x - other.x))))", include_self: true}
    birth:
      rate: 4 - x
      mutation: {probability: mu, offspring: {x: "normal(x, sigma)"}}
    death: crowding
    initial: {density: 1, state: {x: 1.2}}
time: {end: 20, every: 1}
run: {seed: 1, replicates: 40}
"""
AMBUSH = """
model: predator-prey
K: 40
prey: {scale: K, birth: 0.5, death: 0, initial: 1}
predator:
  scale: K
  initial: 1
  search: {time: "weibull(3, 1/prey^2)", death: 1}
  handling: {time: 1, birth: 1}
time: {end: 2, every: 0.5}
run: {seed: 1}
"""
SPATIAL = """
space:
  x: {range: [0, 1], boundary: periodic}
  y: {range: [0, 1], boundary: periodic}
species:
  plant:
    interactions:
      crowding: {kernel: exp(-distance^2/(2*0.04^2))/(2*pi*0.04^2), within: 0.16}
    birth: {rate: 0.4, offspring: {x: "normal(x, 0.04)", y: "normal(y, 0.04)"}}
    death: 0.2 + 0.001*crowding
    initial: {density: 100}
time: {end: 20, every: 5}
run: {seed: 1, replicates: 60}
"""


@pytest.fixture(autouse=True)
def scenarios(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in (("logistic", LOGISTIC), ("kisdi", KISDI), ("spatial", SPATIAL)):
        (tmp_path / f"{name}.yaml").write_text(text, encoding="utf-8")


@pytest.fixture
def command(capsys):
    def call(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        printed = capsys.readouterr()
        return stop.value.code or 0, printed.out, " ".join(printed.err.split())

    return call


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_large_logistic_population_agrees_with_its_equation():
    comparison = ibmsim.compare("logistic.yaml", workers=1)
    assert (comparison.verdict, comparison.run.replicates, comparison.leaves_at) == ("agrees", 100, None)
    table = rows(comparison.folder / "comparison.csv")
    times, limit, mean = (
        np.array([float(row[key]) for row in table]) for key in ("time", "limit", "simulation")
    )
    np.testing.assert_allclose(limit, 1 / (1 + (1 / 0.3 - 1) * np.exp(-times)), rtol=1e-5)
    np.testing.assert_allclose(mean, comparison.run["cell.density"].mean(axis=0))
    assert all(float(row["gap_low"]) <= float(row["gap"]) <= float(row["gap_high"]) for row in table)


def test_a_small_one_differs_and_dies_out_as_the_master_equation_says(command):
    code, printed, _ = command(
        "compare logistic.yaml --set K=10 --replicates 1000 --workers 1 --json --no-plots"
    )
    summary = json.loads(printed)
    assert (code, summary["verdict"]) == (0, "differs")
    assert summary["extinct"]["cell"]["share"] == pytest.approx(0.24367, abs=0.055)  # four standard errors
    assert summary["largest_gap"] == pytest.approx(1 - 0.675367 / 0.984521, abs=0.07)


def test_an_open_verdict_is_settled_by_the_advised_replicates():
    handful = ibmsim.load("logistic.yaml", {"run.replicates": 3})
    first = ibmsim.compare(handful, out="c", workers=1)
    assert (first.verdict, first.run.replicates) == ("undecided", 10)
    assert f"--replicates {first.replicates_needed}" in first.advice[0]
    second = ibmsim.compare(
        "logistic.yaml", replicates=first.replicates_needed, out="c", resume=True, workers=1
    )
    assert second.verdict == "agrees"


def test_the_error_of_one_run_falls_as_the_square_root_of_K(command):
    code, printed, _ = command(
        "compare logistic.yaml --K 100,1e3,10000 --replicates 40 --workers 1 --json --out c"
    )
    summary = json.loads(printed)
    assert (code, summary["extrapolated"]) == (0, False)
    assert summary["slope"] == pytest.approx(-0.5, abs=0.1)
    assert 1000 < summary["K_needed"] < 10_000
    assert [row["K"] for row in rows("c/convergence.csv")] == ["100", "1000", "10000"]
    assert "convergence.pdf" in command("plot c --format pdf")[1]


def test_kisdi_leaves_its_limit_after_following_it():
    comparison = ibmsim.compare("kisdi.yaml", workers=1)
    assert comparison.verdict == "differs"
    assert 8 <= comparison.leaves_at <= 18
    assert f"t = {comparison.leaves_at:g}" in comparison.statement
    (distance,) = comparison.distances
    assert distance.pooled[1] < 0.02 < 0.15 < distance.pooled[-1]
    # Moving mass costs at least the shift of its mean.
    assert distance.pooled[-1] > 0.9 * abs(comparison["animal.x.mean"].difference.value[-1])


def test_clustering_points_to_the_moment_equations_which_predict_it():
    plain = ibmsim.compare("spatial.yaml", out="c", workers=1)
    assert plain.verdict == "differs"
    assert "--method moments" in plain.advice[0]
    better = ibmsim.compare(plain.run, ibmsim.limit("spatial.yaml", method="moments"), plots=True)
    assert better.largest_gap < plain.largest_gap / 3
    (pairs,) = better.pairs
    assert pairs.simulation.value[1] > 1.5
    np.testing.assert_allclose(
        pairs.simulation.value[1:], np.interp(pairs.distances, *pairs.limit)[1:], rtol=0.2
    )
    assert not better.warnings
    assert {"pairs.png", "run-map.png", "pairs.csv"} <= {path.name for path in better.folder.iterdir()}


def test_predators_are_pointed_to_their_fast_clock_and_not_to_K(tmp_path):
    (tmp_path / "ambush.yaml").write_text(AMBUSH, encoding="utf-8")
    comparison = ibmsim.compare("ambush.yaml", workers=1)
    assert comparison.verdict == "differs"
    advice = " ".join(comparison.advice)
    assert ("--set prey.scale=400" in advice, "--K" in advice) == (True, False)


def test_stored_results_are_found_and_must_be_of_one_model(command):
    assert command("compare")[0] == 2
    ibmsim.run("logistic.yaml", replicates=100, workers=1)
    ibmsim.limit("logistic.yaml")
    other = ibmsim.limit("logistic.yaml", {"parameters.gamma": 1.5})
    code, printed, _ = command("compare --no-plots")
    assert (code, "limit-1" in printed, "Verdict: agrees" in printed) == (0, True, True)
    assert ibmsim.compare("outputs/logistic/limit-1", "outputs/logistic/run-1").verdict == "agrees"
    code, _, error = command(f"compare outputs/logistic/run-1 {other.folder}")
    assert (code, "parameters.gamma is 1" in error) == (2, True)
    code, _, error = command(
        "compare outputs/logistic/run-1 outputs/logistic/limit-1 --force --out outputs/logistic/run-1"
    )
    assert (code, ibmsim.read("outputs/logistic/run-1").replicates) == (2, 100)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("logistic.yaml --tolerance 5", "cannot be 5"),
        ("logistic.yaml --tolerance nan", "cannot be nan"),
        ("logistic.yaml --tolerance much", "not a share"),
        ("logistic.yaml --K 100,1,000", "not a size"),
        ("logistic.yaml --K 10,10", "two different sizes"),
        ("logistic.yaml --method moments", "does not fit"),
        ("logistic.yaml kisdi.yaml", "not a result folder"),
        ("--seed 1", "already stored"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(command, tmp_path, arguments, cause):
    code, _, error = command(f"compare {arguments}")
    assert (code, cause in error) == (2, True), error
    assert not (tmp_path / "outputs").exists()


def test_the_report_stands_alone_and_a_moved_folder_is_redrawn(tmp_path):
    comparison = ibmsim.compare("logistic.yaml", method="fluctuations", out="c", workers=1, plots=True)
    assert not comparison.warnings
    page = (tmp_path / "c/report.html").read_text(encoding="utf-8")
    assert 84 < float(re.search(r"predicted 90% band holds ([0-9.]+)%", page)[1]) < 96
    assert "<script" not in page
    assert all(
        part in page for part in ("&lt;script&gt;", "gamma + crowding", "agrees", "cell.density_sd", "Seed")
    )
    assert set(re.findall(r'(?:src|href)="([^,"]*)', page)) == {"data:image/png;base64"}
    moved = shutil.move(tmp_path / "c", tmp_path / "moved")
    (moved / "comparison.svg").write_text("mine")
    with pytest.raises(ibmsim.InputError, match="overwrite"):
        ibmsim.plot(moved, ["svg"])
    (moved / "report.html").unlink()
    ibmsim.plot(moved)
    assert (moved / "report.html").read_text(encoding="utf-8") == page
    ibmsim.compare("logistic.yaml", out=moved, force=True, replicates=5, workers=1)
    assert [path.name for path in moved.glob("comparison.*") if path.suffix != ".csv"] == ["comparison.svg"]


def test_advice_on_stored_results_can_be_followed(command):
    ibmsim.run("logistic.yaml", replicates=2, workers=1)
    ibmsim.limit("logistic.yaml")
    printed = command("compare --no-plots")[1]
    advised = re.search(r"ibmsim (compare \S+)", printed)[1], re.search(r"--replicates \d+", printed)[0]
    code, printed, _ = command(f"{' '.join(advised)} --workers 1 --no-plots")
    assert (code, "Verdict: agrees" in printed) == (0, True)


def test_a_warning_about_the_scenario_is_given_once(command):
    error = command("compare logistic.yaml --set species.cell.initial.1.count=0.2 --replicates 2 --no-plots")[
        2
    ]
    assert error.count("0.2 individuals") == 1
