"""Tables and rasters in the engines and the limit, against closed forms."""

import numpy as np
import pytest

import ibmsim
from ibmsim import limits
from ibmsim.errors import RunError
from tests.support.paths import assert_mean, simulated

pytestmark = pytest.mark.slow

# A peak of area 1/2, a thousandth of the run wide, on a level of 0.1.
PEAK = "[[0, 0.1], [0.999, 0.1], [1, 500.1], [1.001, 0.1], [2.5, 0.1]]"
OF_TIME = f"""
    K: 2000
    functions: {{hazard: {{of: [s], points: {PEAK}}}}}
    species:
      a: {{death: hazard(t), initial: {{density: 1}}}}
    time: {{end: 2, every: 2}}
"""
OF_AGE = OF_TIME.replace(
    "death: hazard(t), initial: {density: 1}",
    "traits: {age: {range: [0, .inf]}}, dynamics: {age: {drift: 1}}, death: hazard(age),"
    " initial: {density: 1, state: {age: 0}}",
)
HABITAT = """
    K: 1000
    functions: {quality: {raster: map.asc}}
    space: {x: {range: [0, 2]}, y: {range: [0, 2]}}
    species:
      a: {death: "quality(x, y)", initial: {density: "quality(x, y)"}}
    time: {end: 1, every: 1}
"""
GRID = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n0.5 2\n0 1\n"


@pytest.mark.parametrize("text", [OF_TIME, OF_AGE], ids=["time", "age"])
def test_a_narrow_peak_in_a_table_is_not_stepped_over(model_of, text):
    model = model_of(text)
    assert_mean(simulated(model, 20)["a.density"][:, -1], np.exp(-0.7), np.exp(-0.65))
    assert limits.solve(model, "density").columns["a.density"][-1] == pytest.approx(np.exp(-0.7), rel=2e-3)


def test_founders_and_deaths_follow_a_raster(model_of, tmp_path):
    (tmp_path / "map.asc").write_text(GRID)
    model, quality = model_of(HABITAT), np.array([0.5, 2, 1])
    left = quality * np.exp(-quality)
    north = (1.5 * left[:2].sum() + 0.5 * left[2]) / left.sum()
    found = simulated(model, 20)
    assert (found["a.count"][:, 0] == 3500).all()
    assert_mean(found["a.count"][:, -1], 1000 * left.sum(), 1030 * left.sum())
    assert_mean(found["a.y.mean"][:, -1], north, 2 - north)
    solved = limits.solve(model, "density").columns
    assert [solved["a.density"][-1], solved["a.y.mean"][-1]] == pytest.approx(
        [left.sum() / 4, north], rel=2e-3
    )


@pytest.mark.parametrize("text", [OF_TIME, OF_AGE], ids=["time", "age"])
@pytest.mark.parametrize("command", [ibmsim.run, ibmsim.limit])
def test_reading_beyond_a_table_names_its_span(model_of, tmp_path, command, text):
    with pytest.raises(RunError, match=r"hazard spans s from 0 to 2\.5(.|\n)*outside: hold"):
        command(model_of(text, {"time.end": 4}), out=tmp_path / "out", workers=1)
