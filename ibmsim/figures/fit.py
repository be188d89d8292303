"""The figures and the report of a fit, from its folder."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ibmsim.figures import html
from ibmsim.model import load
from ibmsim.results.fit import FITTED, SUMMARY, estimate_rows, read_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_PAIRED = 12, 6
_DROP = 1.9207  # of the log-likelihood, at the ends of a 95% interval
_CAPTIONS = {
    "data": "The data over the bands in which 95% of observations should fall. Bands of the process start "
    "from time 0 and do not follow the data. Where one is much wider than the limit's, the limit is not "
    "valid.",
    "profiles": "The best log-likelihood at each value of one parameter, less the maximum. The 95% interval "
    "lies above the dotted line.",
    "posterior": "The posterior of each parameter, with its median and 95% interval, and of each pair.",
    "chains": "The chains after their warm-up. They should overlap, without trends or long flat stretches.",
}


def write_fit(folder: Path, into: Path, formats: Sequence[str]) -> None:
    """The figures in each format, and the report."""
    summary, model = json.loads((folder / SUMMARY).read_text(encoding="utf-8")), load(folder / FITTED)
    assert model.fit
    images = html.save_figures(_figures(folder, summary, model.fit.time) if formats else (), into, formats)
    simulated = summary["method"] == "simulation"
    facts = [
        (key.replace("_", " ").capitalize(), summary.get(key))
        for key in ("seed", "particles", "chains", "steps")
    ]
    parts = [
        html.tag("h1", model.name),
        html.tag("p", model.description, "lead") if model.description else "",
        *(html.tag("p", warning, "warning") for warning in summary["warnings"]),
        html.tag(
            "h2", "The posterior under the exact process" if simulated else "Maximum likelihood on the limit"
        ),
        html.table(*estimate_rows(summary["estimates"])),
        html.tag(
            "p",
            f"Log-likelihood {summary['log_likelihood'] or -np.inf:.2f}, AIC {summary['aic'] or np.inf:.2f}.",
        ),
        html.bullets(summary["notes"]),
        *(html.figure(name, png, _CAPTIONS[name]) for name, png in images.items()),
        html.tag("h2", "The model at the estimates"),
        html.tag("pre", (folder / FITTED).read_text(encoding="utf-8")),
        html.table((), [(name, str(value)) for name, value in facts if value is not None], "facts"),
    ]
    (into / html.REPORT).write_bytes(html.page(f"{model.name}: fit", parts))


def _figures(folder: Path, summary: dict[str, Any], time: str) -> Iterator[tuple[str, Figure]]:
    yield "data", _data(read_columns(folder / "predictions.csv"), time)
    if samples := read_columns(folder / "samples.csv"):
        drawn = {name: samples.get(f"at.{name}", samples[name]) for name in summary["estimates"]}
        yield "posterior", _posterior(drawn, summary["estimates"])
        yield "chains", _chains(drawn, summary["chains"])
    else:
        yield "profiles", _profiles(read_columns(folder / "profiles.csv"), summary["estimates"])


def _data(table: dict[str, Any], time: str) -> Figure:
    from ibmsim.figures import style

    series = list(dict.fromkeys(zip(table["column"].tolist(), table["group"].tolist(), strict=True)))
    title = f"The first {_MOST_PANELS} of {len(series)} series" * (len(series) > _MOST_PANELS)
    figure, panels = style.panels(min(len(series), _MOST_PANELS), title=title)
    for axes, (column, group) in zip(panels, series, strict=False):
        own = {key: x[(table["column"] == column) & (table["group"] == group)] for key, x in table.items()}
        for source, colour, line in (("process", style.SIMULATION, "-"), ("limit", style.LIMIT, "--")):
            if f"{source}.low" in own:
                band = own["time"], own[f"{source}.low"], own[f"{source}.high"]
                axes.fill_between(*band, color=colour, alpha=style.BAND, linewidth=0)
                label = f"{source}: median and 95%"
                axes.plot(own["time"], own[f"{source}.median"], line, color=colour, label=label)
        axes.plot(own["time"], own["observed"], "o", color=style.INK, markersize=4, label="data")
        axes.set(xlabel=time, ylabel=column)
        style.heading(axes, group)
    style.legend(figure)
    return figure


def _is_wide(values: Any) -> bool:
    return bool(values.max() > 30 * values.min() > 0)


def _profiles(table: dict[str, Any], estimates: dict[str, Any]) -> Figure:
    from ibmsim.figures import style

    figure, panels = style.panels(len(estimates))
    for axes, (name, estimate) in zip(panels, estimates.items(), strict=True):
        values, heights = (table[key][table["parameter"] == name] for key in ("value", "log_likelihood"))
        axes.axvspan(estimate["low"], estimate["high"], color=style.LIMIT, alpha=0.1, linewidth=0)
        axes.axhline(-_DROP, color=style.GREY, linestyle=":")
        axes.plot(values, heights - heights.max(), ".-", color=style.LIMIT)
        axes.set(xlabel=name, ylabel="log-likelihood less its maximum", ylim=(-4.5, 0.3))
        axes.locator_params(axis="x", nbins=5)
        if _is_wide(values):
            axes.set_xscale("log")
    return figure


def _posterior(drawn: dict[str, Any], estimates: dict[str, Any]) -> Figure:
    from ibmsim.figures import style

    names, paired = list(drawn), 1 < len(drawn) <= _MOST_PAIRED
    cells = [(row, column) for row in names for column in names if paired or row == column]
    figure, panels = style.panels(len(cells), len(names) if paired else 3, (2.9, 2.4) if paired else None)
    for axes, (row, column) in zip(panels, cells, strict=True):
        x = drawn[column]
        axes.set_visible(names.index(column) <= names.index(row))
        axes.locator_params(axis="x", nbins=4)
        if row == column:
            edges = (np.geomspace if _is_wide(x) else np.linspace)(x.min(), x.max(), 31)
            axes.hist(x, edges.tolist(), color=style.SIMULATION, alpha=0.6)
            for key in ("low", "value", "high"):
                axes.axvline(
                    estimates[row][key],
                    color=style.INK,
                    linewidth=0.9,
                    linestyle="-" if key == "value" else ":",
                )
            axes.set(yticks=[], xlabel=column)
        else:
            every = max(1, len(x) // 3000)
            axes.plot(x[::every], drawn[row][::every], ".", color=style.SIMULATION, markersize=3, alpha=0.3)
            axes.set(xlabel=column, ylabel=row)
            if _is_wide(drawn[row]):
                axes.set_yscale("log")
        if _is_wide(x):
            axes.set_xscale("log")
    return figure


def _chains(drawn: dict[str, Any], chains: int) -> Figure:
    from ibmsim.figures import style

    figure, panels = style.panels(len(drawn), 1, (7.0, 1.7))
    for axes, (name, values) in zip(panels, drawn.items(), strict=True):
        for index, own in enumerate(values.reshape(chains, -1)):
            axes.plot(own, color=style.colour(index), linewidth=0.5, alpha=0.8)
        axes.set(ylabel=name)
    panels[-1].set(xlabel="step")
    return figure
