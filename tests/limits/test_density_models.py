"""Whole models on automatic grids, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

from tests.support.density import solved

CLOSE = 0.005


def last(solution, column):
    return solution.columns[column][-1]


def assert_close(solution, expected, rel=CLOSE):
    assert {column: last(solution, column) for column in expected} == pytest.approx(expected, rel=rel)
    assert not solution.warnings


def test_logistic_growth(model_of):
    solution = solved(
        model_of("""
        K: 10
        species:
          a: {interactions: {c: {kernel: 1}}, birth: {rate: 2}, death: 1 + c, initial: {density: 0.29}}
        time: {end: 5, every: 1}
        """)
    )
    exact = 1 / (1 + (1 / 0.29 - 1) * np.exp(-solution.times))
    assert solution.columns["a.count"] == pytest.approx(10 * exact, rel=1e-7)
    assert solution.error_estimate < 1e-6


def test_stiff_stages_with_births_into_another_species(model_of):
    solution = solved(
        model_of("""
        species:
          egg: {birth: {rate: 1e5, species: adult}, death: 3e5, initial: {count: 0}}
          adult: {birth: {rate: 6, species: egg}, death: 1, immigration: {rate: 2}, initial: {count: 0}}
        time: {end: 4}
        """)
    )
    exact = linalg.expm(4 * np.array([[-3e5, 6, 0], [1e5, -1, 2], [0, 0, 0]]))[:, 2]
    assert_close(solution, {"egg.count": exact[0], "adult.count": exact[1]}, 1e-6)


def test_a_population_returns_from_far_below_round_off(model_of):
    solution = solved(
        model_of("""
        species:
          a: {birth: {rate: 20*(t > 10)}, death: 10, initial: {count: 1}}
        time: {end: 20, every: 10}
        """)
    )
    assert solution.columns["a.count"] == pytest.approx([1, math.exp(-100), 1], rel=1e-6, abs=0)


@pytest.mark.parametrize("traits", ["", "traits: {x: {range: [0, 1]}}"])
def test_a_population_held_at_a_threshold(model_of, traits):
    state = ', state: {x: "uniform(0, 1)"}' if traits else ""
    solution = solved(
        model_of(f"""
        species:
          a:
            {traits}
            interactions: {{n: {{kernel: 1}}}}
            birth: {{rate: 2*(n < 3)}}
            death: 1
            initial: {{count: 1{state}}}
        time: {{end: 1.3}}
        """)
    )
    assert last(solution, "a.count") == pytest.approx(3, rel=CLOSE)


def test_a_discrete_trait_stays_discrete(model_of):
    """In a Yule process from one founder, generation k has mass t^k / k!."""
    solution = solved(
        model_of("""
        species:
          a:
            traits: {n: {range: [0, .inf]}}
            birth: {rate: 1, offspring: {n: n + 1}}
            initial: {count: 1, state: {n: 0}}
            observe: {third: n == 3}
        time: {end: 4}
        """)
    )
    assert_close(solution, {"a.n.mean": 4, "a.n.sd": 2, "a.third": 4**3 / 6}, 1e-5)


def test_an_unbounded_trait_finds_its_range(model_of):
    solution = solved(
        model_of("""
        species:
          a:
            traits: {x: {}}
            dynamics: {x: {drift: 0.5*(300 - x), noise: 20}}
            initial: {count: 1, state: {x: 100}}
        time: {end: 3, every: 1}
        """)
    )
    assert_close(
        solution, {"a.x.mean": 300 - 200 * math.exp(-1.5), "a.x.sd": 20 * math.sqrt(1 - math.exp(-3))}
    )
    assert (solution.columns["a.x.mean"][0], solution.columns["a.x.sd"][0]) == (100, 0)


def test_geometric_brownian_motion(model_of):
    solution = solved(
        model_of("""
        species:
          a:
            traits: {x: {range: [0, .inf]}}
            dynamics: {x: {drift: 0.3*x, noise: 0.3*x}}
            initial: {count: 1, state: {x: "lognormal(0, 0.2)"}}
        time: {end: 1, every: 1}
        """)
    )
    mean = math.exp(0.02 + 0.3)
    assert_close(solution, {"a.x.mean": mean, "a.x.sd": mean * math.sqrt(math.expm1(0.04 + 0.09))})


def test_selection_along_a_gradient_with_narrow_mutations(model_of):
    """Linear rates keep the generating function closed: log mass is the integral of its exponent."""
    solution = solved(
        model_of("""
        species:
          a:
            traits: {x: {range: [-100, 100]}}
            birth: {rate: 1, mutation: {probability: 0.5, offspring: {x: "normal(x, 0.01)"}}}
            death: max(0, 1 - 2*x)
            initial: {count: 1, state: {x: 0}}
        time: {end: 10, every: 5}
        """)
    )
    exponent = integrate.quad(lambda s: 0.5 * math.expm1((0.01 * 2 * s) ** 2 / 2), 0, 10)[0]
    mean = 0.5 * math.expm1(0.2**2 / 2) / 2
    assert_close(solution, {"a.count": math.exp(exponent), "a.x.mean": mean})


def test_age_structure_with_a_brief_breeding_window(model_of):
    solution = solved(
        model_of("""
        species:
          a:
            traits: {age: {range: [0, .inf]}}
            dynamics: {age: {drift: 1}}
            birth: {rate: 2000*(abs(age - 1.3) < 0.0005), offspring: {age: 0}}
            death: 0.1
            initial: {count: 1, state: {age: 0}}
        time: {end: 2, every: 2}
        """)
    )
    assert_close(solution, {"a.count": 3 * math.exp(-0.2), "a.age.mean": (2 + 2 * 0.7) / 3})


def test_cohorts_die_at_an_absorbing_end_and_stop_at_a_closed_one(model_of):
    solution = solved(
        model_of("""
        species:
          lost:
            traits: {x: {range: [0, 1], boundary: absorbing}}
            dynamics: {x: {drift: 1}}
            initial: [{count: 1, state: {x: 0.25}}, {count: 2, state: {x: 0.65}}]
          held:
            traits: {x: {range: [0, 1]}}
            dynamics: {x: {drift: cos(pi*t)*2}}
            initial: {count: 1, state: {x: 0.9}}
        time: {end: 1, every: 0.1}
        """)
    )
    assert solution.columns["lost.count"] == pytest.approx([3] * 4 + [1] * 4 + [0] * 3, abs=1e-3)
    assert last(solution, "held.x.mean") == pytest.approx(1 - 2 / math.pi, rel=CLOSE)
    assert math.isnan(last(solution, "lost.x.mean"))


def test_immigrants_that_grow(model_of):
    """An immigrant of age s has size 3 - 2 exp(-s), and its age is exponential."""
    solution = solved(
        model_of("""
        space: {x: {range: [0, 5]}}
        species:
          a:
            traits: {size: {range: [0, 10]}}
            dynamics: {size: {drift: 3 - size}}
            death: 2
            immigration: {rate: 4, state: {size: 1}}
            initial: {count: 0, state: {size: 1}}
        time: {end: 8, every: 4}
        """)
    )
    assert_close(
        solution, {"a.density": 2, "a.count": 10, "a.size.mean": 5 / 3, "a.size.sd": 2 / math.sqrt(18)}
    )


def test_drift_towards_the_mean_of_the_others(model_of):
    solution = solved(
        model_of("""
        species:
          a:
            traits: {x: {range: [-6, 8]}}
            interactions: {pull: {kernel: other.x - x}, all: {kernel: 1}}
            dynamics: {x: {drift: pull, noise: all/2}}
            initial: {count: 2, state: {x: "normal(1, 1)"}}
        time: {end: 0.5, every: 0.5}
        """)
    )
    assert_close(solution, {"a.x.mean": 1, "a.x.sd": math.sqrt(0.25 + 0.75 * math.exp(-2))})


def test_offspring_that_depend_on_an_interaction_and_on_time(model_of):
    solution = solved(
        model_of("""
        species:
          adult:
            interactions: {n: {kernel: 1}}
            birth: {rate: 1, species: seed, offspring: {x: "normal(n + t, 0.5)"}}
            initial: {count: 2}
          seed: {traits: {x: {}}, initial: {count: 0, state: {x: 0}}}
        time: {end: 1, every: 1}
        """)
    )
    assert_close(solution, {"seed.count": 2, "seed.x.mean": 2.5, "seed.x.sd": math.sqrt(0.25 + 1 / 12)})


def test_two_traits_that_read_each_other(model_of):
    """One generation: the children's traits are their parents', swapped, plus noise."""
    solution = solved(
        model_of("""
        species:
          parent:
            traits: {x: {range: [-3, 5]}, y: {range: [-3, 5]}}
            birth: {rate: 1, species: child, offspring: {x: "normal(y, 0.3)", y: x}}
            initial: {count: 1, state: {x: "uniform(0, 1)", y: "normal(2*x, 0.4)"}}
          child:
            traits: {x: {range: [-4, 6]}, y: {range: [-1, 2]}}
            initial: {count: 0, state: {x: 0, y: 0}}
            observe: {product: x*y}
        time: {end: 1, every: 1}
        """)
    )
    spread = math.sqrt(4 / 12 + 0.16 + 0.09)
    assert_close(solution, {"child.x.sd": spread, "child.y.mean": 0.5, "child.product": 2 / 3})


def test_spaced_variables_are_tied(model_of):
    solution = solved(
        model_of("""
        species:
          a:
            traits: {x: {range: [0, 1]}, y: {range: [0, 3]}}
            initial: {count: 1, state: {x: "spaced(0, 1)", y: "spaced(2, 0)"}}
            observe: {product: x*y}
        time: {end: 1, every: 1}
        """)
    )
    assert_close(solution, {"a.y.mean": 1, "a.product": 1 / 3})


@pytest.mark.parametrize(
    ("axes", "law", "square"),
    [(1, "exponential(0.5)", 0.5), (2, "gamma(3, 0.2)", 0.48), (2, "0.7", 0.49), (3, "uniform(0, 1)", 1 / 3)],
)
def test_dispersal_spreads_as_a_random_walk(model_of, axes, law, square):
    """With birth rate one, an individual's line has made a Poisson number of steps of mean t."""
    space = ", ".join(f"{name}: {{range: [-9, 9]}}" for name in "xyz"[:axes])
    state = ", ".join(f"{name}: 0" for name in "xyz"[:axes])
    solution = solved(
        model_of(f"""
        space: {{{space}}}
        species:
          a: {{birth: {{rate: 1, dispersal: "{law}"}}, initial: {{count: 1, state: {{{state}}}}}}}
        time: {{end: 1, every: 1}}
        """)
    )
    assert_close(solution, {"a.count": math.e, "a.x.sd": math.sqrt(square / axes)})


def test_dispersal_that_depends_on_a_trait(model_of):
    solution = solved(
        model_of("""
        space: {x: {range: [-20, 20], boundary: periodic}}
        species:
          a:
            traits: {u: {range: [0, 1]}}
            birth: {rate: 1, dispersal: exponential(u)}
            initial: {count: 1, state: {x: "normal(0, 0.5)", u: "uniform(0, 1)"}}
        time: {end: 1, every: 1}
        limit: {grid: {x: {cells: 256}, u: {cells: 80}}}
        """)
    )
    assert_close(solution, {"a.x.sd": math.sqrt(0.25 + 2 / 3)})


@pytest.mark.parametrize("boundary", ["closed", "absorbing"])
def test_dispersal_at_the_sides_of_a_square(model_of, boundary):
    """Buffon: a step of length d from a uniform point stays in the unit square with a known chance."""
    solution = solved(
        model_of(f"""
        space: {{x: {{range: [0, 1], boundary: {boundary}}}, y: {{range: [0, 1], boundary: {boundary}}}}}
        species:
          tree: {{birth: {{rate: 1, species: seed, dispersal: 0.3}}, initial: {{count: 1}}}}
          seed: {{initial: {{count: 0}}}}
        time: {{end: 1, every: 1}}
        """)
    )
    assert_close(solution, {"seed.count": 1 if boundary == "closed" else 1 - (4 * 0.3 - 0.09) / math.pi})


def test_a_uniform_stand_does_not_depend_on_the_area(model_of):
    text = """
        parameters: {L: 1}
        space: {x: {range: [0, L], boundary: periodic}, y: {range: [0, 1], boundary: periodic}}
        species:
          a:
            interactions: {c: {kernel: 1, within: 0.2}}
            birth: {rate: 1, dispersal: exponential(0.1)}
            death: c
            initial: {density: 1}
        time: {end: 30}
        """
    for length in (1, 2):
        solution = solved(model_of(text, {"parameters.L": length}))
        assert_close(
            solution, {"a.density": 1 / (0.04 * math.pi), "a.count": length / (0.04 * math.pi)}, 1e-4
        )
        assert solution.snapshots[-1]["a.density"].shape == (1, 1)
    # Beyond half the torus each neighbour still counts once.
    assert_close(solved(model_of(text, {"species.a.interactions.c.within": 5})), {"a.density": 1}, 1e-4)


def test_a_census_interacts_pair_by_pair(model_of, tmp_path):
    points = np.array([[0.0, 5, 1], [9.9, 5, 0.5], [0.3, 5.2, 0.8], [4, 4, 0.3]])
    np.savetxt(tmp_path / "trees.csv", points, delimiter=",", header="x,y,r", comments="")
    solution = solved(
        model_of("""
        K: 2
        space: {x: {range: [0, 10], boundary: periodic}, y: {range: [0, 10], boundary: periodic}}
        species:
          a:
            traits: {r: {range: [0, 3]}}
            interactions: {shade: {kernel: other.r*exp(-distance), within: 0.38, include_self: true}}
            dynamics: {r: {drift: 1/(1 + shade)}}
            death: shade
            initial: {file: trees.csv, columns: {x: x, y: y, r: r}}
        time: {end: 1, every: 1}
        """)
    )
    gaps = np.abs(points[:, None, :2] - points[:, :2])
    distance = np.hypot(*np.minimum(gaps, 10 - gaps).T)
    weights = np.exp(-distance) * (distance <= 0.38)

    def slope(t, state):
        mass, r = np.split(state, 2)
        shade = weights @ (r * mass)
        return np.r_[-shade * mass, 1 / (1 + shade)]

    mass, r = np.split(
        integrate.solve_ivp(slope, (0, 1), np.r_[[0.5] * 4, points[:, 2]], rtol=1e-9).y[:, -1], 2
    )
    assert_close(solution, {"a.count": 2 * mass.sum(), "a.r.mean": mass @ r / mass.sum()}, 1e-3)


def test_a_habitat_that_moves(model_of):
    solution = solved(
        model_of("""
        space: {x: {range: [0, 10]}}
        species:
          a: {death: "where(x > t and x < t + 1, 2, 0)", initial: {count: 10}}
        time: {end: 4, every: 4}
        """)
    )
    assert_close(solution, {"a.count": 5 + 3 * math.exp(-2) - math.expm1(-2)})


def test_small_mutations_in_two_traits(model_of):
    """The turnover and the step depend on y, which is neutral: E[x²] grows at the rate E[turnover μ σ²]."""
    solution = solved(
        model_of("""
        K: 100
        species:
          a:
            traits: {x: {}, y: {}}
            birth:
              rate: 1
              mutation: {probability: 0.5, offspring: {x: "uniform(x - 0.6, x + 0.6)", y: "laplace(y, 0.2)"}}
            death: 1
            initial: {density: 1, state: {x: "normal(0, 0.3)", y: "normal(0, 0.5)"}}
        scaling: {regime: small-mutations, eta: 0.5, turnover: 1 + y^2}
        time: {end: 1, every: 1}
        """)
    )
    growth = 1.25 * math.expm1(0.04)  # of E[1 + y²], which rises at the rate 0.04
    assert_close(solution, {"a.y.sd": math.sqrt(0.25 + growth), "a.x.sd": math.sqrt(0.09 + 1.5 * growth)})


def test_rare_mutations_are_jumps(model_of):
    solution = solved(
        model_of("""
        K: 100
        species:
          a:
            traits: {x: {}}
            birth: {rate: 2, mutation: {probability: 0.5, offspring: {x: "normal(x + 0.1, 0.2)"}}}
            death: 1
            initial: {density: 1, state: {x: 0}}
        scaling: {regime: rare-mutations, eta: 0.5, turnover: 3}
        time: {end: 2, every: 1}
        """)
    )
    assert_close(solution, {"a.density": math.exp(2), "a.x.mean": 0.3, "a.x.sd": math.sqrt(3 * 0.05)})


def test_a_conditioned_law_far_from_its_mean(model_of):
    solution = solved(
        model_of("""
        species:
          a: {traits: {x: {range: [0, 1]}}, initial: {count: 1, state: {x: "normal(3, 0.2)"}}}
        time: {end: 1, every: 1}
        """)
    )
    law = stats.truncnorm(-15, -10, 3, 0.2)
    assert_close(solution, {"a.count": 1, "a.x.mean": law.mean(), "a.x.sd": law.std()})


def test_a_wrapped_start_and_a_current_round_a_ring(model_of):
    solution = solved(
        model_of("""
        space: {x: {range: [0, 2*pi], boundary: periodic}}
        species:
          a:
            dynamics: {x: {drift: 2, noise: 0.3}}
            birth: {rate: 1, offspring: {x: "normal(x + 1, 2)"}}
            initial: {density: 1, state: {x: "normal(0, 0.5)"}}
            observe: {wave: cos(x)}
        time: {end: 1.5, every: 1.5}
        """)
    )
    exponent = -0.125 + 1.5 * (2j - 0.045 + np.exp(1j - 2))
    assert_close(solution, {"a.density": math.exp(1.5), "a.wave": np.exp(exponent).real})


def test_survival_beside_an_absorbing_shore(model_of):
    solution = solved(
        model_of("""
        space: {x: {range: [0, 1000], boundary: absorbing}}
        species:
          a: {dynamics: {x: {noise: 1}}, initial: {count: 1, state: {x: 1}}}
        time: {end: 2, every: 1}
        """)
    )
    assert_close(solution, {"a.count": special.erf(0.5)})
    edges, density = solution.snapshots[-1]["a.x.edges"], solution.snapshots[-1]["a.density"]
    assert (edges[0], edges[-1]) == (0, 1000)
    assert density @ np.diff(edges) == pytest.approx(last(solution, "a.count"))
