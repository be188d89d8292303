"""Rates that are nonlinear in a sum over everyone, decided from one partner.

The adults stay as they are, or move in a known way, so their seeds are a Poisson count with a known mean.
The kernel swings within every bin, so that an error of second order would be large.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ibmsim.formula.derivative import derivative, is_continuous
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.interval import bounds
from ibmsim.formula.parse import parse
from tests.support.paths import LIMIT, advance, start

ORCHARD = """
    K: 20
    space: {x: {range: [0, 1], boundary: absorbing}}
    species:
      a:
        traits: {u: {range: [0, 1]}}
        interactions:
          near: {kernel: (1 + u)*sin(500*other.u)^2*other.u}
          far: {kernel: 0.3*cos(300*(other.u - u)) + 0.2}
          mass: {kernel: other.u}
        birth: {rate: 1, species: seed}
        initial: {density: 1, state: {u: "uniform(0, 1)"}}
      seed: {initial: {count: 0}}
    time: {end: 1, every: 1}
"""


def sums(u, present):
    own, other = u[:, None], u[None, :]
    kernels = {
        "near": (1 + own) * np.sin(500 * other) ** 2 * other,
        "far": 0.3 * np.cos(300 * (other - own)) + 0.2,
        "mass": other + 0 * own,
    }
    return {name: (k * (1 - np.eye(len(u)))) @ present / len(u) for name, k in kernels.items()}


def seeds(model, rate):
    """How many fell, how many were due, and whether any class of adults had a tangent."""
    path = start(model)
    before = path.snapshot()
    advance(path, model, [1e-9])
    tangent = bool(path.state.sampling) and bool(
        np.any((path.state.slope_error > 0) & (path.state.slope_error < np.inf))
    )
    fallen = advance(path, model, [1])[0, model.columns.index("seed.count")]
    u, x = before["a.u"], before["a.x"]
    edges = np.append(0, np.sort(1 - x)) if model.species[0].dynamics else np.array([0, 1])
    due = 0
    for begin, length in zip(edges, np.diff(edges), strict=False):
        present = 1 - x > begin if model.species[0].dynamics else np.ones(len(u), dtype=bool)
        due += length * evaluate(parse(rate), {"u": u, "K": len(u), **sums(u, present)})[present].sum()
    return fallen, due, tangent


@pytest.mark.parametrize("size", [20, 300])
@pytest.mark.parametrize(
    ("rate", "dynamics"),
    [
        ("5 + exp(-2*near)", None),
        ("2 + 4*near + 0.1*max(0, 1 - near*far) + u*far/(1 + mass)", None),
        ("5 + exp(-2*near)", {"x": {"drift": 1}}),
    ],
)
def test_seeds_fall_at_the_rate_of_the_whole_sums(model_of, size, rate, dynamics):
    rate = f"1e5/K*abs({rate})"  # so that it is not split into terms
    edits = {"K": size, "species.a.birth.rate": rate, "species.a.dynamics": dynamics}
    fallen, due, tangent = seeds(model_of(ORCHARD, edits), rate)
    assert tangent
    assert abs(fallen - due) < LIMIT * np.sqrt(due) < 0.01 * due


@pytest.mark.parametrize("rate", ["1 + 4*(near > 0.33)", "max(0, 1 - 2.5*near)"])
def test_a_jump_or_a_tangent_that_would_dip_below_zero_takes_the_whole_sum(model_of, rate):
    rate = f"2e5/K*abs({rate})"
    fallen, due, tangent = seeds(model_of(ORCHARD, {"species.a.birth.rate": rate}), rate)
    assert not tangent
    assert abs(fallen - due) < LIMIT * np.sqrt(due) < 0.03 * due


PARTS = ["s", "0.7", "abs({} - 1)", "min({}, {})", "({} * {})", "({} - {})", "tanh({})", "({} > 1)"]
PARTS += ["floor({})", "where({}, {}, {})", "where(0.7 > 1, {}, {})", "{}/(1 + {}^2)"]


@st.composite
def formulas(draw, depth=3):
    part = draw(st.sampled_from(PARTS if depth else PARTS[:2]))
    return part.format(*(f"({draw(formulas(depth - 1))})" for _ in range(part.count("{}"))))


@given(formulas(), st.floats(0, 3), st.floats(0.01, 1))
def test_the_derivative_of_a_continuous_formula_bounds_its_chords(text, begin, length):
    expr = parse(text)
    if is_continuous(expr, frozenset("s")):
        low, high = bounds(derivative(expr, "s"), {"s": (begin, begin + length)})
        chord = (evaluate(expr, {"s": begin + length}) - evaluate(expr, {"s": begin})) / length
        assert low - 1e-7 <= chord <= high + 1e-7
    else:
        assert any(jump in text for jump in (">", "floor", "where"))
