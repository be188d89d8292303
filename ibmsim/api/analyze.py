"""`analyze`."""

from __future__ import annotations

import io
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ibmsim.analysis.comparison.tables import encode
from ibmsim.analysis.stability.equilibria import Equilibria
from ibmsim.analysis.stability.invasion import Invasion
from ibmsim.analysis.stability.study import Analysis, study
from ibmsim.api.common import Out, Overrides, Source, add_figures, resolve
from ibmsim.results import manifest
from ibmsim.results.folder import Folder


def analyze(
    scenario: Source,
    overrides: Overrides = None,
    *,
    out: Out = None,
    force: bool = False,
    plots: bool = False,
    formats: Sequence[str] = ("png",),
) -> Analysis:
    """Analyse the large-population limit, and write the result to `out`, else to `outputs/NAME/analyze-N`.

    Species with traits get an invasion analysis, species without variables their equilibria, and
    predators their responses. Any other model raises InputError with the reason.
    """
    if plots:
        from ibmsim.figures.style import check_formats

        formats = check_formats(formats)
    with Folder(resolve(scenario, overrides), "analyze", out, force=force) as folder:
        analysis = replace(study(folder.model), folder=folder.path)
        files = _files(analysis)
        folder.reserve(*files)
        folder.update(notes=analysis.notes, warnings=list(folder.model.notes))
        for name, content in files.items():
            manifest.replace(folder.path / name, content)
        if plots:
            add_figures(folder, lambda scratch: _draw(analysis, scratch, formats), None)
        return replace(analysis, warnings=folder.manifest["warnings"])


def _files(analysis: Analysis) -> dict[str, bytes]:
    # Strict JSON has no NaN.
    summary = json.loads(json.dumps(analysis.summary()), parse_constant=lambda _: None)
    files = {"analysis.json": (json.dumps(summary, indent=2) + "\n").encode()}
    if arrays := analysis.arrays():
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
        files["analysis.npz"] = buffer.getvalue()
    if table := summary.get("responses"):
        files["responses.csv"] = encode(list(table), zip(*table.values(), strict=True))
    return files


def _draw(analysis: Analysis, folder: Path, formats: Sequence[str]) -> None:
    from ibmsim.figures import equilibria, invasion, predator_prey, style

    found, name = analysis.findings, analysis.model.name
    if isinstance(found, Invasion):
        figures = invasion.figures(found, name)
    elif isinstance(found, Equilibria):
        figures = equilibria.figures(found, name)
    else:
        figures = {"responses": predator_prey.responses(found)}
    for stem, figure in figures.items():
        style.save(figure, folder, stem, formats)
