"""Figures and the HTML report. Matplotlib is loaded only when something is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ibmsim.results import Result


def draw(result: Result, folder: str | Path, formats: Sequence[str] = ("png",)) -> list[Path]:
    """Write every figure that suits a run or a limit, and return the paths."""
    from ibmsim.figures import selection, style

    return [
        path
        for name, figure in selection.figures(result)
        for path in style.save(figure, folder, name, formats)
    ]
