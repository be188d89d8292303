"""docs/scenario.md stays complete and true."""

import re
import shlex
from pathlib import Path

import pytest

from ibmsim.formula.tree import FUNCTIONS
from ibmsim.formula.written import LAWS
from ibmsim.model import fingerprint
from ibmsim.model.outline import idle_parts
from ibmsim.scenario.validate import KEYS

PAGE = (Path(__file__).parents[2] / "docs" / "scenario.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize("text", EXAMPLES, ids=range(len(EXAMPLES)))
def test_every_example_loads(model_of, tmp_path, text):
    (tmp_path / "stand.csv").write_text(re.search(r"```csv\n(.*?)```", PAGE, re.DOTALL)[1])
    model = model_of(text)
    assert idle_parts(model) == []
    if "stand.csv" in text:
        assert model.species[0].initial[0].states.tolist() == [[2.5, 10, 31.4 / 20], [19.9, 0.5, 44.2 / 20]]


def test_every_override_changes_the_first_example(model_of):
    section = PAGE.partition("## Overrides")[2].partition("\n## ")[0]
    settings = [
        s for row in re.findall(r"^\| (`.*?) \|", section, re.MULTILINE) for s in row.split("`")[1::2]
    ]
    assert len(settings) >= 8
    for setting in settings:
        path, value = shlex.split(setting)[0].split("=")
        assert fingerprint(model_of(EXAMPLES[0], {path: value})) != fingerprint(model_of(EXAMPLES[0]))


def test_every_key_function_and_law_is_described():
    prose = re.sub(r"```.*?```", "", PAGE, flags=re.DOTALL)
    words = set(re.findall(r"\w+", " ".join(prose.split("`")[1::2])))
    assert {*KEYS, *FUNCTIONS} - words == set()
    for law, arguments in LAWS.items():
        assert law in ("fixed", "choice") or f"`{law}({', '.join(arguments)})`" in prose
