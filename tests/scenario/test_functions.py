"""Functions, tables and rasters as they are read: their values, and what is refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.lookup import Argument, Lookup
from ibmsim.formula.tree import Call, Name
from ibmsim.model import load, write_scenario

BASE = """
    parameters: {{h: 2}}
    functions: {functions}
    space: {{x: {{range: [0, {width}]}}, y: {{range: [0, 2]}}}}
    species:
      a: {{death: "{death}", initial: {{count: 1}}}}
    time: {{end: 1}}
"""
TABLE = "age,qx\n0,0.5\n1,0.25\n3,1.5\n"
GRID = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9999\n1.5 2 3\n4 5 6\n"


@pytest.fixture
def with_function(model_of, tmp_path):
    def build(entry, content=None, death="h", width=3):
        if content is not None:
            (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return model_of(BASE.format(functions=f"{{f: {entry}}}", death=death, width=width))

    return build


def read(model, *arguments):
    names = [f"u{i}" for i in range(len(arguments))]
    values = dict(zip(names, map(np.array, arguments), strict=True))
    return evaluate(model.functions["f"](*map(Name, names)), model.parameters | values).tolist()


def test_a_formula_reads_parameters_and_its_argument_hides_one(with_function):
    assert read(with_function("{of: [s], formula: s/(h + s)}"), [2.0, 6.0]) == [0.5, 0.75]
    assert read(with_function("{of: [h], formula: 3*h}"), [5.0]) == [15]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ("outside: hold", [1, 2, 2.5, 1]),
        ("outside: hold, between: step", [1, 1, 3, 1]),
        ("outside: repeat", [2, 2, 2.5, 2]),
    ],
)
def test_points_between_and_outside(with_function, rules, expected):
    model = with_function(f"{{of: [s], points: [[1, 3], [0, 1], [3, 1]], {rules}}}")
    assert read(model, [-1.0, 0.5, 1.5, 3.5]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.replace("\n", "\r\n"),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.encode("utf-8-sig"),
        TABLE.upper(),
        "Life table of the hare\n\n" + TABLE,
        "qx,age\n1.5,3\n0.5,0\n0.25,1\n",
    ],
)
def test_a_table_as_people_save_it(with_function, content):
    model = with_function("{of: [age], file: data, value: qx}", content)
    assert read(model, [0.0, 0.5, 2.0]) == [0.5, 0.375, 0.875]


def test_a_table_of_two_arguments_is_bilinear(with_function):
    rows = "".join(f"{a},{b},{1 + a + 2 * b + a * b}\n" for a in (0, 1, 4) for b in (0, 2))
    model = with_function("{of: [a, b], file: data, value: v}", "a,b,v\n" + rows)
    assert read(model, [2.0], [0.5]) == [5]


@pytest.mark.parametrize(
    "content",
    [
        GRID,
        GRID.upper().replace("\n", "\r\n"),
        GRID.replace("1.5", "1,5"),
        GRID.encode("utf-16"),
        GRID.replace("llcorner 0", "llcenter 0.5"),
        GRID.replace("1.5 2 3\n4", "1.5 2\n3 4"),
        "Habitat quality\n" + GRID,
    ],
)
def test_a_raster_as_people_save_it_has_the_north_first(with_function, content):
    model = with_function("{raster: data}", content)
    assert read(model, [0.2, 0.2, 2.9, 3.0], [1.9, 0.1, 0.1, 2.0]) == [1.5, 4, 6, 3]


def test_a_geotiff_reads_as_the_grid_does(with_function):
    rasterio = pytest.importorskip("rasterio")
    shape = {"width": 3, "height": 2, "count": 1, "dtype": "float32", "nodata": -1}
    with rasterio.MemoryFile() as file:
        with file.open(driver="GTiff", transform=rasterio.Affine(1, 0, 0, 0, -1, 2), **shape) as grid:
            grid.write(np.array([[1.5, 2, 3], [4, 5, -1]], dtype="float32"), 1)
        content = file.read()
    model = with_function("{raster: data, missing: 7}", content)
    assert read(model, [0.2, 0.2, 2.9], [1.9, 0.1, 0.1]) == [1.5, 4, 7]


@pytest.mark.parametrize(
    ("entry", "content", "words"),
    [
        ("{of: [s], formula: f(s)}", None, "circle|itself"),
        ("{of: [s], points: [[0, 1], [0, 2], [1, 1]]}", None, "two values at s = 0"),
        ("{of: [s], points: [[0, 1]]}", None, "two or more values of s"),
        ("{of: [age], file: data, value: lx}", TABLE, "lx"),
        ("{of: [age], file: data, value: qx}", TABLE.replace("0.25", "NA"), "missing"),
        ("{raster: data}", GRID.replace("4 5 6", "4 5"), "2 rows of 3 values"),
        ("{raster: data}", GRID.replace("ncols 3", "ncols 30000000"), "the limit is"),
        ("{raster: data}", TABLE, "neither"),
    ],
)
def test_what_is_refused(with_function, entry, content, words):
    with pytest.raises(InputError, match=words):
        with_function(entry, content)


def test_a_raster_must_cover_the_space(with_function):
    with pytest.raises(
        InputError, match=r"x from 0 to 3 and y from 0 to 2.* x from 0 to 4 and y from 0 to 2"
    ):
        with_function("{raster: data}", GRID, death="f(x, y)", width=4)
    assert read(with_function("{raster: data, outside: hold}", GRID, "f(x, y)", 4), [4.0], [0.0]) == [6]


def test_a_stored_scenario_holds_its_files(with_function, tmp_path):
    (folder := tmp_path / "stored").mkdir()
    write_scenario(with_function("{raster: data}", GRID, death="f(x, y)"), folder)
    (tmp_path / "data").unlink()
    assert read(load(folder / "scenario.yaml"), [1.5], [0.5]) == [5]


@given(
    st.lists(st.floats(-5, 5), min_size=2, max_size=8),
    st.lists(st.floats(-3, 12), min_size=1, max_size=5),
)
def test_lines_between_points_are_those_of_numpy(values, at):
    knots = np.arange(len(values)) ** 1.1
    table = Lookup("f", [Argument("s", knots, outside="hold")], np.array(values))
    found = evaluate(Call(table, (Name("s"),)), {"s": np.array(at)})
    assert found == pytest.approx(np.interp(at, knots, values), abs=1e-12)


def test_decimal_commas_between_commas_are_not_taken_for_row_numbers(with_function):
    with pytest.raises(InputError, match="write decimals with a point"):
        with_function("{of: [t], file: data, value: v}", "t,v\n0,0,5\n1,1,25\n2,2,75\n")
