import numpy as np
import pytest

from ibmsim.errors import InputError
from ibmsim.execution.grid import Grid


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("1, 2,1e4", "1 2 1e4"),
        ("[1, 2, 3]", "1 2 3"),
        ("linear:0:0.4:5", "0 0.1 0.2 0.3 0.4"),
        ("linear:-0.3:0.1:5", "-0.3 -0.2 -0.1 0 0.1"),
        ("0,log:1e-2:1e3:6", "0 0.01 0.1 1 10 100 1000"),
        ("max(0,x),[0,1],{a:1,b:2}", "max(0,x) [0,1] {a:1,b:2}"),
        (np.array([1.0, 0.1]), "1 0.1"),
        (range(3), "0 1 2"),
        ([True, None, 2**64], "true null 18446744073709551616"),
    ],
)
def test_values(given, values):
    assert Grid({"a": given}).values["a"] == values.split()


@pytest.mark.parametrize(
    "given",
    [
        "",
        "1,,2",
        "0:10:2",
        "1:5",
        "linear:0:1",
        "linear:0:1:0.1",
        "log:0:1:3",
        "linear:0:1:1e9",
        "linear:0:inf:3",
        5,
        [],
    ],
)
def test_refusals(given):
    with pytest.raises(InputError, match="--vary a"):
        Grid({"a": given})


def test_the_last_path_changes_fastest():
    assert [tuple(p.values()) for p in Grid({"a": "1,2", "b": "x,y"})] == [(a, b) for a in "12" for b in "xy"]


def test_too_many_points():
    with pytest.raises(InputError, match="the limit is 100,000"):
        Grid(dict.fromkeys("abc", "linear:0:1:100"))
