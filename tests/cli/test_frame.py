"""What holds for every command, and the screens of `run`, `limit` and `sweep`."""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import pytest

import ibmsim
from ibmsim.api import runs, sweeps
from ibmsim.cli import app, main
from ibmsim.execution.task import Recipe
from tests.support import toy

ROOT = Path(__file__).parents[2]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    for module in (runs, sweeps):
        monkeypatch.setattr(module, "Recipe", partial(Recipe, prepare=toy.Toy))
    toy.model(tmp_path)

    def invoke(line):
        with pytest.raises(SystemExit) as exit:
            main(shlex.split(line))
        return exit.value.code, *capsys.readouterr()

    return invoke


def python(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, check=True
    ).stdout


def is_clean(text):
    return "\x1b" not in text and all(len(line) <= 80 and line == line.rstrip() for line in text.splitlines())


@pytest.mark.parametrize("command", ["", *app.COMMANDS])
def test_help_has_an_example_and_fits(cli, command):
    code, out, _ = cli(f"{command} --help")
    assert code == 0 and is_clean(out)
    assert re.search(rf"Examples?:\n +ibmsim {command}", out)


def test_help_loads_nothing_heavy():
    script = "import atexit, sys, ibmsim.cli as c; atexit.register(lambda: print(*sys.modules)); c.main()"
    loaded = set(python("-c", script, "run", "--help").decode().splitlines()[-1].split())
    assert "typer" in loaded and not loaded & {"numpy", "yaml", "rich.console", "ibmsim.model"}


def test_version_and_completion():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert python("-m", "ibmsim", "--version").split() == [b"ibmsim", version.encode()]
    for words, offered in [
        ("ibmsim sw", b"sweep"),
        ("ibmsim run --rep", b"--replicates"),
        ("ibmsim run kis", b"kisdi"),
    ]:
        asked = {
            "_IBMSIM_COMPLETE": "complete_bash",
            "COMP_WORDS": words,
            "COMP_CWORD": str(words.count(" ")),
        }
        assert offered in python("-m", "ibmsim", **asked).split()


def test_every_export_exists():
    assert all(getattr(ibmsim, name) for name in ibmsim.__all__)
    declared = re.findall(r"import \w+ as (\w+)", Path(ibmsim.__file__).read_text())
    assert sorted(declared) == sorted(ibmsim.__all__)


def test_the_summary_of_a_run(cli):
    code, out, err = cli("run toy.yaml --replicates 1e1 --set run.seed=null --no-plots")
    result = ibmsim.read("outputs/toy/run-1")
    assert (code, err) == (0, "") and is_clean(out)
    assert f"10 replicates, seed {result.manifest['seed']}" in out and str(result.folder) in out
    assert re.search(rf"bug.count +{result['bug.count'][:, -1].mean():.4g} ", out)
    assert "It is a toy.\nIts number is odd. (5 of 10 replicates)" in out


def test_json_and_quiet(cli):
    assert cli("run toy.yaml --quiet --no-plots") == (0, "", "")
    summary = json.loads(cli("run toy.yaml --json --seed 2^64 --no-plots")[1], parse_constant=pytest.fail)
    assert (summary["status"], summary["seed"]) == ("complete", 2**64)
    assert summary["end"]["mean"]["bug.count"] == ibmsim.read(summary["folder"])["bug.count"][0, -1]
    code, out, err = cli("run toy.yaml --json --set parameters.fault=0 --no-plots")
    assert (code, json.loads(out)["status"]) == (1, "failed") and "the rate is negative" in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--set K", "PATH=VALUE"),
        ("--seed -1", "whole number"),
        ("--seed 1.5", "whole number"),
        ("--replicates 0", "replicates"),
        ("--workers 0", "--workers"),
        ("--max-seconds nan", "--max-seconds"),
        ("--checkpoint-seconds -1", "--checkpoint-seconds"),
        ("--resume", "to resume"),
        ("--out toy.yaml", "is a file"),
        ("--out ''", "--out"),
        ("--cluster ''", "empty"),
        ("--replicate 3", "--replicates"),
    ],
)
@pytest.mark.parametrize("command", ["run toy.yaml", "sweep toy.yaml --vary time.end=5,6"])
def test_bad_flags(cli, command, flags, cause):
    code, out, err = cli(f"{command} {flags}")
    assert (code, out) == (2, "") and cause in err
    assert os.listdir() == ["toy.yaml"]


def test_out_of_time_prints_how_to_go_on(cli, monkeypatch):
    monkeypatch.setenv(toy.PAUSE, "0.05")
    code, _, err = cli("run toy.yaml --set 'description=a b' --set parameters.chunk=1 --max-seconds 0.01")
    assert code == 130
    assert re.search(
        r"run toy.yaml --set ['\"]description=a b['\"] .* --out outputs.toy.run-1 --resume\n$", err
    )


def test_a_sweep_with_a_failed_point(cli):
    code, out, err = cli("sweep toy.yaml --vary parameters.fault=-1,0 --no-plots")
    assert code == 1 and is_clean(out) and re.search(r"\n0 +failed", out)
    assert "at parameters.fault=0: the rate is negative" in err


def test_a_name_is_not_markup(cli):
    assert cli("run toy.yaml --set 'name=[red]:smile:' --no-plots")[1].startswith("[red]:smile:: 1 replicate")


def test_a_legacy_encoding_spells_signs_out():
    script = "from ibmsim.cli import screen; screen.tolerate_any_encoding(); screen.say('λ ± σ² é ∫ 木')"
    assert python("-c", script, PYTHONIOENCODING="ascii").strip() == b"lambda +/- sigma^2 e int ?"


def test_no_color_on_a_terminal():
    script = "from ibmsim.cli import screen; screen.say('x', style='bold red')"
    assert b"\x1b" in python("-c", script, FORCE_COLOR="1", NO_COLOR="", TERM="xterm")
    assert python("-c", script, FORCE_COLOR="1", NO_COLOR="1", TERM="xterm").strip() == b"x"
