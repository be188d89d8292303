import math

import numpy as np
import pytest
from hypothesis import given, settings

from ibmsim.formula.enclosure import enclose
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.interval import Program, bounds
from ibmsim.formula.interval_arrays import ArrayBounds
from ibmsim.formula.parse import parse
from ibmsim.formula.tree import walk
from tests.support.trees import formulas, numbers


@settings(max_examples=600)
@given(formulas, numbers, numbers, numbers, numbers, numbers)
def test_bounds_hold_every_value(expr, x0, x1, y0, y1, p):
    grid = {"x": np.linspace(x0, x1, 33)[:, None], "y": np.linspace(y0, y1, 17), "p": p}
    program = Program({"p": p}, 2)
    handle = program.add(expr, {"x": 0, "y": 1})
    low, high = program.registers(), program.registers()
    (low[0], high[0]), (low[1], high[1]) = sorted((x0, x1)), sorted((y0, y1))
    with np.errstate(all="ignore"):
        least, most, defined = enclose(program.code, handle, low, high)
    values = np.broadcast_to(evaluate(expr, grid), (33, 17))
    finite = np.ones(values.shape, dtype=bool)
    for part in walk(expr):
        finite &= ~np.isinf(evaluate(part, grid))
    known = values[finite & ~np.isnan(values)]
    rounding = 1e-9 * (1 + np.abs(known))
    assert np.all(known >= least - rounding) and np.all(known <= most + rounding)
    if defined and finite.all() and not any(np.isnan(program.registers())):
        assert not np.isnan(values).any()


@pytest.mark.parametrize(
    ("text", "box", "expected"),
    [
        ("overlap(d, r, s)/(pi*r^2)", {"d": (0, 2), "r": (0.1, 1), "s": (0.1, 1)}, (0, 1)),
        ("overlap(d, 2*s, 2*r)/(pi*(2*r)^2)", {"d": (0, 9), "r": (0, 1), "s": (0.1, 1)}, (0, 1)),
        ("3*x/(1 + 2*x)", {"x": (0, math.inf)}, (0, 1.5)),
        ("x/(x + y)", {"x": (0, 5), "y": (0, 5)}, (0, 1)),
        ("where(x > 0.1, 1/x, 0)", {"x": (0, 1)}, (0, 10)),
        ("100*(abs(t - 3) < 1e-9)", {"t": (0, 10)}, (0, 100)),
        ("100*(abs(t - 3) < 1e-9)", {"t": (0, 2.9)}, (0, 0)),
        ("1 + sin(t)", {"t": (1, 2)}, (1 + math.sin(1), 2)),
        ("x*x", {"x": (-1, 2)}, (0, 4)),
    ],
)
def test_bounds_are_tight_where_plain_intervals_are_not(text, box, expected):
    assert bounds(parse(text), {**box, "pi": math.pi}) == pytest.approx(expected)


@settings(max_examples=400)
@given(formulas, numbers, numbers, numbers, numbers, numbers)
def test_bounds_of_many_boxes_are_those_of_each(expr, x0, x1, y0, y1, p):
    boxes = [(sorted((x0, x1)), sorted((y0, y1))), (sorted((y0, x1)), [y1, y1])]
    low, high = ({"x": [x[i] for x, _ in boxes], "y": [y[i] for _, y in boxes]} for i in (0, 1))
    least, most = (np.broadcast_to(ends, 2) for ends in ArrayBounds(expr, {"p": p})(low, high))
    for i, (x, y) in enumerate(boxes):
        program = Program({"p": p}, 2)
        handle = program.add(expr, {"x": 0, "y": 1})
        corners = program.registers(), program.registers()
        (corners[0][0], corners[1][0]), (corners[0][1], corners[1][1]) = x, y
        with np.errstate(all="ignore"):
            *expected, defined = enclose(program.code, handle, *corners)
        if defined:
            assert [least[i], most[i]] == pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True)
