import numpy as np
from hypothesis import HealthCheck, given, settings

from ibmsim.formula.emit import Emitter
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.parse import parse
from ibmsim.formula.tree import Name, call
from ibmsim.simulation.compiled.block import Block, slot
from ibmsim.simulation.compiled.entry import compile_entry
from tests.support.trees import ARITY, formulas

POINTS = [-2.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.7, np.nan]


class Table(Block):
    x: float
    y: float
    constants: Floats
    values: Floats


fill = slot()


def engine(s):
    fill(s)
    return 0


def test_compiled_and_numpy_formulas_agree():
    x, y = Name("x"), Name("y")
    drawn = [call(op, *(x, y, x * y + 1)[:arity]) for op, arity in ARITY.items()]

    @settings(max_examples=80, suppress_health_check=list(HealthCheck))
    @given(formulas)
    def collect(expr):
        drawn.append(expr)

    collect()
    emitter = Emitter({"p": 0.75})
    lines = [
        f"    s.values[{i}] = {emitter.source(e, {'x': 's.x', 'y': 's.y'})}" for i, e in enumerate(drawn)
    ]
    run = compile_entry(engine, Table, "\n".join(["def fill(s):", *lines]))
    s = Table()
    s.constants, s.values = np.array(emitter.constants), np.empty(len(drawn))
    for s.x in POINTS:
        for s.y in POINTS:
            run(s.address)
            expected = [evaluate(e, {"x": s.x, "y": s.y, "p": 0.75}) for e in drawn]
            np.testing.assert_allclose(s.values, expected, rtol=1e-10, atol=1e-13)


def test_numbers_do_not_reach_the_source():
    def source(text, rate):
        return Emitter({"rate": rate}).source(parse(text), {"x": "v0"})

    assert source("2*rate*x + exp(-x/3)", 1.0) == source("0.5*rate*x + exp(-x/7)", 9.0)
    assert "rate" not in source("rate*x", 1.0)
