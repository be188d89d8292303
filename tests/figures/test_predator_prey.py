import numpy as np
import pytest

import ibmsim
from ibmsim.analysis.stability.responses import analyze_responses
from ibmsim.figures import predator_prey, style
from ibmsim.model import load

SHORT = {"time.end": 1, "time.every": 0.25}


def test_simulated_ages_lie_on_the_limits_profile(tmp_path):
    overrides = SHORT | {"K": 2000, "prey.scale": "100*K", "predator.initial": 4}
    run = ibmsim.run("holling3", overrides, replicates=4, workers=1, out=tmp_path / "run")
    limit = ibmsim.limit("holling3", overrides, out=tmp_path / "limit")
    for sides in ((run, limit), (run, None)):
        for axes in predator_prey.figures(*sides)["ages"].axes:
            heights, edges, _ = axes.patches[0].get_data()
            curve = np.interp((edges[1:] + edges[:-1]) / 2, *axes.lines[0].get_data())
            assert np.abs(heights - curve).sum() < 0.1 * curve.sum()
    x, y = predator_prey.figures(run, limit)["phase"].axes[0].lines[-2].get_data()
    assert (x[-1], y[-1]) == pytest.approx(
        (limit["prey.density"][-1], limit["predator.density"][-1]), rel=1e-4
    )


@pytest.mark.parametrize("empty", ["prey.initial", "predator.initial"])
def test_an_empty_side_is_drawn(tmp_path, empty):
    run = ibmsim.run("holling3", SHORT | {empty: 0}, replicates=2, workers=1, out=tmp_path / "run")
    limit = ibmsim.limit("holling3", SHORT | {empty: 0}, out=tmp_path / "limit")
    figures = predator_prey.figures(run, limit)
    assert [text.get_text() for text in figures["ages"].axes[1].texts] == ["nobody"]
    assert all(style.render(figure, dpi=30) for figure in figures.values())


def test_the_responses_show_each_equilibrium():
    figure = predator_prey.responses(analyze_responses(load("rosenzweig-macarthur", SHORT)))
    x, phi = figure.axes[0].lines[0].get_data()
    assert phi == pytest.approx(x / (1 + x))
    marked = [line.get_xydata()[0] for line in figure.axes[2].lines if line.get_marker() == "o"]
    assert np.array(marked) == pytest.approx(np.array([[0, 0], [2.4, 0], [0.5, 1.1875]]))
