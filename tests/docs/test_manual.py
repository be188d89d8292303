"""The Python examples of the manual run, and its reference pages keep up with the program."""

import dataclasses
import re
import typing
from pathlib import Path

import pytest
import typer

import ibmsim
from ibmsim.analysis.comparison.gaps import Gap
from ibmsim.cli import app

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return (DOCS / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["python", "results"])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"^```python\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)
    assert examples
    exec(compile("\n".join(examples), f"{name}.md", "exec"), {})


def test_every_command_and_flag_is_described():
    commands, text = typer.main.get_command(app.build()).commands, page("commands")
    flags = {
        flag for command in commands.values() for p in command.params for flag in p.opts if flag[0] == "-"
    }
    assert all(f"| `ibmsim {name}" in text for name in commands)
    assert flags == set(re.findall(r"^\| `(--[\w-]+)", text, re.MULTILINE))


def test_every_export_is_described():
    assert [name for name in ibmsim.__all__ if not re.search(rf"`{name}\b", page("python"))] == []


def test_every_promised_member_exists():
    table = page("python").partition("## Other objects")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)`[^|]*\|(.*)\|$", table, re.MULTILINE)
    assert len(rows) == 7
    for name, members in rows:
        exported = Gap if name == "Gap" else getattr(ibmsim, name)
        for kind in typing.get_args(exported) or [exported]:
            known = {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
            assert set(re.findall(r"`(\w+)", members)) <= known
