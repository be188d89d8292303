"""The order of each operator, and what every solution must conserve."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, special

from ibmsim.formula import laws
from ibmsim.limits.density import first_layout
from ibmsim.limits.density.axis import Axis, project
from ibmsim.limits.density.stencils import dispersal_stencil
from ibmsim.limits.density.stepping import Stepper
from ibmsim.limits.density.system import System
from ibmsim.limits.density.tensors import Convolution
from ibmsim.model.population import Variable
from tests.support.density import centres, on_grid, order, solved

RING = """
space: {x: {range: [0, 2*pi], boundary: periodic}}
species:
  a:
    initial: {count: 1, state: {x: "normal(0, 0.8)"}}
    observe: {wave: cos(x)}
time: {end: 1, every: 1}
"""


def errors(model, sizes, column, exact):
    return [on_grid(model, n, 1e-7)[0][column][-1] - exact for n in sizes]


@pytest.mark.parametrize(
    ("rules", "exponent", "least"),
    [
        ({"dynamics.x.noise": 1}, -0.5, 1.9),
        ({"dynamics.x.drift": 1}, 1j, 2.0),
        ({"dynamics.x.drift": -1, "dynamics.x.noise": 1}, -1j - 0.5, 1.9),
        ({"birth.rate": 1, "birth.offspring.x": "normal(x + 0.4, 0.5)"}, np.exp(0.4j - 0.125), 2.7),
        ({"birth.rate": 1, "birth.dispersal": "exponential(0.5)"}, 0.8, 1.9),
    ],
)
def test_order_of_motion_and_offspring(model_of, rules, exponent, least):
    """On a ring each of these multiplies a wave by exp(exponent)."""
    model = model_of(RING, {f"species.a.{key}": value for key, value in rules.items()})
    sizes = [12, 24, 48]
    assert order(sizes, errors(model, sizes, "a.wave", np.exp(exponent - 0.32).real / (2 * math.pi))) > least


def test_order_of_diffusion_between_absorbing_ends(model_of):
    model = model_of("""
        space: {x: {range: [0, 1], boundary: absorbing}}
        species: {a: {dynamics: {x: {noise: 0.5}}, initial: {count: 1}}}
        time: {end: 1, every: 1}
        """)
    exact = sum(8 / (k * math.pi) ** 2 * math.exp(-((k * math.pi) ** 2) / 8) for k in (1, 3, 5))
    assert order([8, 16, 32], errors(model, [8, 16, 32], "a.count", exact)) == pytest.approx(2, abs=0.1)


def test_order_of_renewal_across_a_threshold(model_of):
    """Those born by t = 2 are the founder's children, and those that the older of them have had."""
    model = model_of("""
        species:
          a:
            traits: {age: {range: [0, 2.5]}}
            dynamics: {age: {drift: 1}}
            birth: {rate: age > 0.77, offspring: {age: 0}}
            initial: {count: 1, state: {age: 0}}
        time: {end: 2, every: 2}
        limit: {grid: {age: {range: [0, 2.5]}}}
        """)
    sizes = [32, 64, 128]
    assert order(sizes, errors(model, sizes, "a.count", 1 + 1.23 + 0.46**2 / 2)) > 1.5


def field_of(model, cells, density):
    """The first interaction, the nodes, and the masses of a density given as a function of them."""
    layout = first_layout(model, drop_uniform=False)
    system = System(layout.with_cells(dict.fromkeys(layout.gridded, cells)))
    one = system.populations[0]
    mass = np.broadcast_to(density(**one.nodes), one.shape) * math.prod(a.step for a in one.axes.values())
    return next(iter(system.fields[0].values()))(mass[None])[0], one.nodes


TORUS = """
space: {x: {range: [0, 2*pi], boundary: periodic}, y: {range: [0, 2*pi], boundary: periodic}}
species:
  a:
    traits: {u: {range: [1, 2]}}
    interactions: {c: {kernel: 1}}
    death: c
    initial: {count: 1, state: {u: "uniform(1, 2)"}}
time: {end: 1}
limit: {grid: {u: {cells: 4}}}
"""


@pytest.mark.parametrize(
    ("kernel", "within", "gain"),
    [
        ("1", 1.1, lambda u: 2 * math.pi * 1.1 * special.j1(1.1)),
        (
            "exp(-2*distance^2 - (u - other.u)^2)",
            9,
            lambda u: math.pi**1.5 / 4 * math.exp(-1 / 8) * (special.erf(2 - u) + special.erf(u - 1)),
        ),
        ("other.u*exp(-(u*distance)^2)", 3.1, lambda u: 1.5 * math.pi / u**2 * np.exp(-1 / (4 * u**2))),
        ("cos(x - other.x)*(other.u < u)", 9, lambda u: 2 * math.pi**2 * (u - 1)),
    ],
)
def test_order_of_interactions(model_of, kernel, within, gain):
    """Each kernel multiplies the wave cos(x) by a known gain."""
    rules = {"species.a.interactions.c.kernel": kernel}
    model = model_of(TORUS, rules | ({"species.a.interactions.c.within": within} if within < 9 else {}))
    sizes, found = [8, 16, 32], []
    for cells in sizes:
        field, nodes = field_of(model, cells, lambda x, y, u: 1 + np.cos(x))
        level, _ = field_of(model, cells, lambda x, y, u: 1 + 0 * x)
        found.append(np.abs(field - level - gain(nodes["u"]) * np.cos(nodes["x"])).max())
    assert found[-1] < 0.01
    assert found[-1] < 1e-10 or order(sizes, found) > 1.8


def test_a_range_that_depends_on_the_place(model_of):
    model = model_of("""
        space: {x: {range: [0, 1]}}
        species:
          a: {interactions: {c: {kernel: distance < x/2, within: 0.3}}, death: c, initial: {count: 1}}
        time: {end: 1}
        """)
    field, nodes = field_of(model, 50, lambda x: 1 + 0 * x)
    reach = np.minimum(nodes["x"] / 2, 0.3)
    assert field == pytest.approx(reach + np.minimum(reach, 1 - nodes["x"]), abs=5e-4)


@pytest.mark.parametrize("noise", [0.01, 1])
def test_order_in_time(model_of, noise):
    """Explicit steps with little noise, and implicit ones with much."""
    model = model_of(
        """
        space: {x: {range: [0, 2]}}
        parameters: {s: 1}
        species:
          a:
            interactions: {c: {kernel: x}}
            dynamics: {x: {noise: s}}
            birth: {rate: 1 + sin(t)}
            death: c
            initial: {count: 1}
        time: {end: 1}
        """,
        {"parameters.s": noise},
    )
    system = System(first_layout(model).with_cells({(-1, "x"): 16}))
    exact = integrate.solve_ivp(system.rhs, (0, 1), system.initial, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    counts, found = [10, 20, 40], []
    for count in counts:
        stepper, state = Stepper(system, 1e3), system.initial
        stepper._proposal = 1
        for start in np.arange(count) / count:
            (step,) = stepper.steps(start, start + 1 / count, state)
            state = step.stage.state
        found.append(abs(state.sum() - exact.sum()))
    assert order(counts, found) > 2.6


def test_stiff_diffusion_takes_long_steps(model_of):
    model = model_of("""
        space: {x: {range: [0, 1]}, y: {range: [0, 1], boundary: periodic}}
        species:
          a:
            dynamics: {x: {noise: 100}, y: {noise: 100*sqrt(1 + x)}}
            birth: {rate: x + y}
            initial: {count: 1, state: {x: "normal(0.2, 0.2)"}}
        time: {end: 1, every: 1}
        """)
    system = System(first_layout(model))
    steps = list(Stepper(system, 2e-4).steps(0, 1, system.initial))
    assert len(steps) < 500  # explicit ones would number 1e7
    assert steps[-1].stage.state.sum() == pytest.approx(math.e, rel=0.005)


@settings(max_examples=12)
@given(
    drift=st.sampled_from(["0", "3*(y - x)", "sin(9*x + t) - c", "where(x > 0.5, -1, 2)"]),
    noise=st.sampled_from(["0", "0.02", "x*c", "3"]),
    boundary=st.sampled_from(["closed", "periodic"]),
    start=st.sampled_from(["0", "0.37", "uniform(0.1, 0.2)"]),
)
def test_mass_is_conserved_and_stays_non_negative(tmp_path_factory, drift, noise, boundary, start):
    from ibmsim.model import load

    path = tmp_path_factory.mktemp("walkers") / "walkers.yaml"
    path.write_text(f"""
space: {{x: {{range: [0, 1], boundary: {boundary}}}}}
species:
  a:
    traits: {{y: {{range: [0, 1]}}}}
    interactions: {{c: {{kernel: 1, within: 0.2}}}}
    dynamics: {{x: {{drift: "{drift}", noise: "{noise}"}}, y: {{drift: x - 0.4}}}}
    initial: {{count: 3, state: {{x: "{start}", y: "uniform(0.5, 0.7)"}}}}
time: {{end: 0.5, every: 0.05}}
output: {{snapshots: {{every: 0.1}}}}
""")
    columns, snapshots = on_grid(load(path), 12, 1e-3)
    assert columns["a.count"] == pytest.approx(3, rel=1e-13)
    assert min(snapshot["a.density"].min() for snapshot in snapshots) >= 0


def test_the_steps_follow_the_exponential_of_the_motion(model_of):
    model = model_of(RING, {"species.a.dynamics.x": {"drift": "sin(x)", "noise": "1 + x/9"}})
    system = System(first_layout(model))
    generator = system.rhs(0, np.eye(len(system.initial))).T
    *_, step = Stepper(system, 1e-7).steps(0, 1, system.initial)
    assert step.stage.state == pytest.approx(linalg.expm(generator) @ system.initial, abs=1e-7)


@settings(max_examples=40)
@given(
    law=st.sampled_from(
        [("normal", (20, 1)), ("laplace", (20, 0.5)), ("gamma", (9, 1)), ("uniform", (17, 23))]
    ),
    cells=st.integers(100, 400),
)
def test_a_law_keeps_its_mean_and_variance(law, cells):
    axis = Axis.even(Variable("x", -math.inf, math.inf, "closed"), -10, 60, cells)
    shares, invalid = project(*law, axis)
    assert not invalid and shares.min() >= 0 and shares.sum() == pytest.approx(1)
    assert shares @ axis.nodes == pytest.approx(laws.mean(*law), rel=1e-5)
    assert shares @ (axis.nodes - laws.mean(*law)) ** 2 == pytest.approx(laws.variance(*law), rel=4e-3)


@pytest.mark.parametrize("sd", [0.001, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1])
def test_a_step_narrower_than_a_cell_keeps_its_variance(sd):
    axis = Axis.even(Variable("x", -math.inf, math.inf, "closed"), -10.5, 10.5, 21)
    shares, _ = project("normal", (0, sd), axis)
    assert shares @ axis.nodes**2 == pytest.approx(sd**2, rel=0.002)


def test_dispersal_is_the_same_along_unequal_cells():
    axes = [Axis.even(Variable("x", 0, side, "periodic"), 0, side, 32) for side in (56, 38)]
    stencil, _ = dispersal_stencil("weibull", (2, math.sqrt(2)), axes)  # a normal step of sd 1
    for dimension, axis in enumerate(axes):
        shares = stencil.sum(axis=1 - dimension)
        offsets = (np.arange(len(shares)) - len(shares) // 2) * axis.step
        assert shares @ offsets**2 == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("shape", [(1100,), (20, 24)])
def test_a_convolution_can_keep_its_tails(shape):
    boundaries = ("closed", "periodic")
    axes = [Axis.even(Variable("x", 0, 1, b), 0, 1, n) for b, n in zip(boundaries, shape, strict=False)]
    stencil = np.ones([3] * len(shape))
    values = np.ones(shape) * 0.5 ** (np.arange(shape[0]) * 600 / shape[0]).reshape(
        -1, *[1] * (len(shape) - 1)
    )
    exact = (values[:-2] + values[1:-1] + values[2:]) * 3 ** (len(shape) - 1)
    assert Convolution(stencil, axes)(values, tails=True)[1:-1] == pytest.approx(exact, rel=1e-12, abs=0)


def test_fisher_kpp_front_speed(model_of):
    """The front is at 2 sqrt(m r) t − 3/2 sqrt(m/r) log t + c. Round-off ahead would fill the line."""
    m, r = 0.5, 2
    model = model_of(f"""
        space: {{x: {{range: [0, 100]}}}}
        species:
          a:
            interactions: {{c: {{kernel: 5, within: 0.1}}}}
            dynamics: {{x: {{noise: sqrt(2*{m})}}}}
            birth: {{rate: {r}}}
            death: c
            initial: {{count: 2, state: {{x: "uniform(0, 1)"}}}}
        time: {{end: 40, every: 20}}
        """)
    columns, _ = on_grid(model, 1000, 1e-5, local=True)
    advance = (columns["a.count"][2] - columns["a.count"][1]) / r
    assert (advance + 1.5 * math.sqrt(m / r) * math.log(2)) / 20 == pytest.approx(
        2 * math.sqrt(m * r), rel=0.005
    )


def test_the_nonlocal_solution_tends_to_the_local_one(model_of):
    text = """
        parameters: {delta: 0.1}
        space: {x: {range: [0, 1], boundary: periodic}}
        species:
          a:
            traits: {u: {range: [0, 1]}}
            interactions: {c: {kernel: exp(-(u - other.u)^2)/(2*delta), within: delta}}
            dynamics: {x: {noise: 0.2}}
            birth: {rate: 2 + u*cos(2*pi*x)}
            death: c
            initial: {density: 1, state: {x: "normal(0.4, 0.2)", u: "uniform(0, 1)"}}
        time: {end: 2, every: 2}
        """
    cells = {"x": 200, "u": 4}
    local = on_grid(model_of(text), cells, local=True)[1][-1]["a.density"]
    ranges = [0.08, 0.04, 0.02]
    gaps = [
        np.abs(on_grid(model_of(text, {"parameters.delta": d}), cells)[1][-1]["a.density"] - local).mean()
        for d in ranges
    ]
    assert -order(ranges, gaps) == pytest.approx(2, abs=0.15)


def test_the_local_equation_keeps_the_whole_integral(model_of):
    model = model_of("""
        space: {x: {range: [0, 1]}}
        species:
          a: {interactions: {c: {kernel: exp(-distance)}}, birth: {rate: 1}, death: c, initial: {density: 1}}
        time: {end: 20}
        """)
    assert solved(model, "local").columns["a.density"][-1] == pytest.approx(0.5, rel=1e-4)


def test_thin_tails_decide_the_late_solution(model_of):
    """Selection lifts the tail of a normal start from 1e-49 of the peak: its mean is t/10."""
    model = model_of("""
        species:
          a:
            traits: {x: {range: [-1, 4]}}
            interactions: {sum: {kernel: 10*other.x + 10}, all: {kernel: 1}}
            birth: {rate: 10*x + 10}
            death: sum/all
            initial: {count: 1, state: {x: "normal(0, 0.1)"}}
        time: {end: 15, every: 15}
        """)
    solution = solved(model)
    assert solution.columns["a.x.mean"][-1] == pytest.approx(1.5, rel=0.005)
    assert solution.columns["a.x.sd"][-1] == pytest.approx(0.1, rel=0.005)
    snapshot = solution.snapshots[-1]
    assert centres(snapshot, "a.x")[snapshot["a.density"].argmax()] == pytest.approx(1.5, abs=0.02)
