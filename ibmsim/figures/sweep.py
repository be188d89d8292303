"""The outcome of a sweep at its last time: lines over one path, or a heat map over two."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ibmsim.errors import InputError
from ibmsim.figures import style
from ibmsim.formula.evaluate import Floats
from ibmsim.results import manifest
from ibmsim.results.sweep import Sweep

_COMPARED = {"largest_gap": "largest relative gap", "single_run_error": "relative error of one run"}
_MOST_PANELS = 9
_MOST_LINES = 64
_MOST_TICKS = 7


def draw(folder: str | Path, formats: Sequence[str] = ("png",), into: Path | None = None) -> list[Path]:
    """Write the figure of the sweep in `folder`, there or `into` another, and return the paths."""
    stored = manifest.read(Path(folder))
    if stored is None or stored["command"] != "sweep":
        raise InputError("this is not the folder of a sweep", place=str(folder))
    made = figure(Sweep(Path(folder), stored))
    return style.save(made, into or folder, "sweep", formats) if made else []


def figure(sweep: Sweep) -> Figure | None:
    """A panel for each quantity; None if no point has a value."""
    points = sweep.points()
    vary = {path: values for path, values in sweep.vary.items() if len(values) > 1} or sweep.vary
    shape = [len(values) for values in vary.values()]
    labels = _labels(sweep, points)
    if not labels:
        return None

    def gridded(key: str) -> Floats:
        values = np.full(int(np.prod(shape)), np.nan)
        for point in points:
            if isinstance(point.get(key), int | float):
                values[point["point"]] = point[key]
        return np.where(np.isfinite(values), values, np.nan).reshape(shape)

    times = {point["time"] for point in points if point.get("time") is not None}
    when = "" if not times else f" at t = {times.pop():g}" if len(times) == 1 else " at the last time"
    what = {"run": "simulation", "limit": "limit", "compare": "simulation against limit"}[sweep.command]
    is_map = len(vary) == 2 and min(shape) > 1
    size = (4.0, 3.1) if is_map and len(labels) > 1 else None
    columns = 2 if len(labels) == 4 else 3
    made, panels = style.panels(len(labels), columns, size, f"{sweep.manifest['name']}: {what}{when}")
    failed = np.zeros(int(np.prod(shape)), bool)
    failed[[point["point"] for point in points if point["error"]]] = True
    for axes, (key, label) in zip(panels, labels.items(), strict=True):
        values = gridded(key)
        if is_map:
            _heat_map(made, axes, vary, values, failed.reshape(shape), label)
            continue
        low, high = values - 2 * gridded(f"{key}:se"), values + 2 * gridded(f"{key}:se")
        if key == "largest_gap":
            low, high = gridded("gap_low"), gridded("gap_high")
            axes.axhline(sweep.manifest["tolerance"], color=style.GREY, linestyle=":", label="tolerance")
        _lines(axes, vary, np.stack([values, low, high]).reshape(3, shape[0], -1))
        axes.set_ylabel(label)
    bars = "interval of the gap" if sweep.command == "compare" else "± 2 standard errors"
    handles = [handle for axes in panels for handle in axes.get_legend_handles_labels()[0]]
    if not is_map and any(axes.collections for axes in panels):
        handles.append(Line2D([], [], color=style.GREY, marker="|", markersize=10, ls="", label=bars))
    style.legend(made, handles)
    return made


def _labels(sweep: Sweep, points: list[dict[str, Any]]) -> dict[str, str]:
    """The quantities to draw, each with the label of its axis."""
    known = dict.fromkeys(key for point in points for key, value in point.items() if value is not None)
    if sweep.command == "compare":
        return {key: label for key, label in _COMPARED.items() if key in known}
    quantities = [key for key in sweep.main_quantities(points) if key in known][:_MOST_PANELS]
    return {key: f"{key}, among those passed" if f"{key}.share" in known else key for key in quantities}


def _lines(axes: Axes, vary: dict[str, list[str]], values: Floats) -> None:
    """Against the first path, with a line for each combination of the others."""
    (path, ticks), *others = vary.items()
    x = _numbers(ticks)
    style_of_line = "-" if x is not None else ""
    if x is None:
        x = np.arange(len(ticks), dtype=float)
        _name_ticks(axes.xaxis, ticks)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif x.min() > 0 and x.max() >= 20 * x.min() and np.median(x) < x.max() / 3:
        axes.set_xscale("log")
    order = np.argsort(x)
    names = itertools.product(*([f"{other} = {value}" for value in given] for other, given in others))
    count = min(values.shape[2], _MOST_LINES)
    for index, name in enumerate(itertools.islice(names, count)):
        few = count <= len(style.PALETTE)
        colour = style.colour(index) if few else colormaps[style.ORDERED](index / (count - 1))
        label = ", ".join(name) if name and (few or index in (0, count - 1)) else None
        mean, low, high = values[:, order, index]
        marker = "o" if len(x) <= 40 else None
        axes.plot(x[order], mean, color=colour, linestyle=style_of_line, marker=marker, ms=3.5, label=label)
        if np.isfinite(low).any():
            axes.vlines(x[order], low, high, color=colour, linewidth=1)
    axes.set_xlabel(path)


def _heat_map(
    made: Figure, axes: Axes, vary: dict[str, list[str]], values: Floats, failed: Any, label: str
) -> None:
    """A quantity over two varied paths, with a cross where a point failed."""
    orders = []
    for axis, (path, ticks) in zip((axes.xaxis, axes.yaxis), vary.items(), strict=True):
        numbers = _numbers(ticks)
        orders.append(np.arange(len(ticks)) if numbers is None else np.argsort(numbers))
        _name_ticks(axis, [ticks[i] if numbers is None else f"{numbers[i]:.4g}" for i in orders[-1]])
        axis.set_label_text(path)
    cells = np.ix_(*orders)
    image = axes.imshow(
        values[cells].T, origin="lower", aspect="auto", cmap=style.ORDERED, interpolation="nearest"
    )
    if failed.any():
        axes.plot(*np.nonzero(failed[cells]), "x", color=style.GREY, label="failed")
    style.heading(axes, label)
    style.colour_bar(made, image, [axes], "")


def _name_ticks(axis: Any, names: list[str]) -> None:
    """Label a few of the positions 0, 1, 2, ... with their names."""
    places = range(0, len(names), -(-len(names) // _MOST_TICKS))
    axis.set_ticks(places, [names[i] if len(names[i]) <= 16 else names[i][:15] + "…" for i in places])


def _numbers(values: list[str]) -> Floats | None:
    """The varied values as numbers; None if any is not one."""
    try:
        numbers = np.array([float(value) for value in values])
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None
