"""Follow docs/tutorial.md word for word."""

import re
import shlex
from pathlib import Path

import pytest

from ibmsim.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")
# The sections that share a scenario file, and so a folder.
CHAPTERS = {"meadow": "123458", "height": "6", "patch": "7"}


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_the_commands_print_and_write_what_the_page_says(chapter, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sections = {text[0]: text for text in PAGE.split("\n## ") if text[0].isdigit()}
    assert sorted("".join(CHAPTERS.values())) == list(sections)
    text = "".join(sections[number] for number in CHAPTERS[chapter])
    assert f"Save this as `{chapter}.yaml`" in text
    screens = []
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if kind == "yaml":
            Path(f"{chapter}.yaml").write_text(block, encoding="utf-8")
        elif kind == "sh":
            for line in block.splitlines():
                with pytest.raises(SystemExit) as exit:
                    main(shlex.split(line)[1:])
                assert exit.value.code == 0, line
            screens.append(" ".join(capsys.readouterr().out.split()))
        elif kind == "text":
            assert " ".join(block.split()) in screens[-1]
        else:
            exec(block, {})
            printed = [map(float, line.split()) for line in capsys.readouterr().out.splitlines()]
            assert [b - density for b, density in printed] == pytest.approx([1, 1, 1], abs=0.05)
    for path in re.findall(r"`(outputs/[^`]+)`", text):
        assert Path(path).exists()
    if chapter == "patch":
        plain, moments = (float(re.search(r"plant.density ([0-9.]+)%", screen)[1]) for screen in screens)
        assert 8 < plain < 14 and moments < 0.6 * plain
