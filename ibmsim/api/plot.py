"""`plot`."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ibmsim import figures
from ibmsim.analysis.comparison import Comparison, measure
from ibmsim.analysis.comparison.convergence import Convergence
from ibmsim.analysis.comparison.matching import read_sources
from ibmsim.api.common import Out
from ibmsim.errors import InputError
from ibmsim.figures import animation, style
from ibmsim.figures.report import write_comparison
from ibmsim.results import Result, manifest, read
from ibmsim.results.fit import FITTED
from ibmsim.results.folder import claim
from ibmsim.results.manifest import Manifest


def plot(
    result: Result | Comparison | Convergence | str | os.PathLike[str],
    formats: Sequence[str] = ("png",),
    *,
    animate: bool = False,
    out: Out = None,
    force: bool = False,
) -> list[Path]:
    """Draw the figures of a folder of `run`, `limit`, `compare`, `sweep` or `fit`, and return their paths.

    `formats` are among "png", "svg" and "pdf". `animate` adds a GIF of the snapshots. The figures go into
    that folder, or to `out`. A file that is not the folder's own is overwritten only with `force`.
    """
    formats = style.check_formats(formats)
    folder = Path(result if isinstance(result, str | os.PathLike) else result.folder or ".").expanduser()
    stored = manifest.read(folder) or read(folder).manifest  # the second says what is wrong
    target = folder if out is None else Path(out).expanduser()
    within = target.resolve() == folder.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        _draw(folder, stored, Path(scratch), formats, animate)
        drawn = {target / path.name: path for path in sorted(Path(scratch).iterdir())}
        for path in drawn:
            if os.path.lexists(path) and not force and not (within and path.name in stored.get("files", ())):
                raise InputError(
                    "a figure would overwrite this file", "Add --force, or choose another --out.", str(path)
                )
        try:
            target.mkdir(parents=True, exist_ok=True)
            if within:
                claim(folder, drawn)
            for path, draft in drawn.items():
                manifest.replace(path, draft.read_bytes())
        except OSError as error:
            cause = f"cannot write figures here: {error.strerror or error}"
            raise InputError(cause, "Choose another folder with --out.", str(target)) from None
    return list(drawn)


def _draw(folder: Path, stored: Manifest, target: Path, formats: Sequence[str], animate: bool) -> None:
    """Draw into `target` what suits the command that wrote `folder`."""
    command = stored["command"]
    if command in ("run", "limit"):
        result = read(folder)
        if not len(result.times):
            raise InputError("nothing was recorded here yet", "Go on with --resume.", str(folder))
        if animate:
            (target / "animation.gif").write_bytes(animation.animate(result))
        figures.draw(result, target, formats)
    elif command == "compare":
        if "sources" not in stored:
            remedy = "Finish it with --resume, or plot the run or the limit within it."
            raise InputError(
                f"this comparison is not complete: its status is '{stored['status']}'", remedy, str(folder)
            )
        last = stored["sources"][-1]
        each = [measure(*read_sources(s, folder), stored["tolerance"], s is last) for s in stored["sources"]]
        if animate:
            (target / "animation.gif").write_bytes(animation.animate(each[-1].run))
        write_comparison(Convergence(each) if len(each) > 1 else each[0], target, formats)
    elif command == "fit" and (folder / FITTED).exists():
        from ibmsim.figures.fit import write_fit

        if animate:
            raise InputError("a fit has no snapshots to animate", f"Run its {FITTED}.", str(folder))
        write_fit(folder, target, formats)
    elif command == "sweep":
        from ibmsim.figures import sweep

        if animate:
            raise InputError("a sweep has no snapshots to animate", "Plot one of its points.", str(folder))
        sweep.draw(folder, formats, into=target)
    else:
        cause = f"this folder was written by `{command}`, which stores nothing to draw from"
        raise InputError(cause, f"Repeat `ibmsim {command}` on the scenario.yaml in it.", str(folder))
