import numpy as np
import pytest

from ibmsim.analysis.stability.residents import Residents
from ibmsim.analysis.stability.study import study
from ibmsim.errors import InputError
from tests.support.evolving import CHEMOSTAT, KISDI, NONLINEAR, RESOURCE, nonlinear_density

KERNEL = "species.animal.interactions.crowding.kernel"


def only(analysis):
    (strategy,) = analysis["singular_strategies"]
    return strategy


def test_kisdi_branches_at_3_45(model_of):
    analysis = study(model_of(KISDI))
    strategy = only(analysis)
    assert strategy["traits"] == {"animal.x": pytest.approx(3.45, abs=1e-10)}
    assert strategy["density"] == {"animal": pytest.approx(0.5041667, abs=1e-7)}
    assert (strategy["kind"], strategy["branching"]) == ("branching point", True)
    assert analysis["resident"]["density"] == {"animal": pytest.approx(11 * 2.8 / 12)}
    arrays = analysis.arrays()
    x = arrays["animal.x.values"]
    fitness = 4 - x[:, None] - 11 * (4 - x) / 6 * (1 - 1 / (1 + 1.2 * np.exp(-4 * np.subtract.outer(x, x))))
    assert arrays["animal.x.fitness"][:, :-1] == pytest.approx(fitness[:, :-1], abs=1e-9)


@pytest.mark.parametrize(
    ("competition", "branching"), [(0.3, True), (0.999, True), (1, None), (1.001, False), (3, False)]
)
def test_branching_exactly_when_competition_is_narrower_than_the_resource(model_of, competition, branching):
    strategy = only(study(model_of(RESOURCE, {"parameters.competition": competition})))
    assert strategy["traits"] == {"finch.x": 0} and strategy["attracting"]
    assert strategy["branching"] is branching
    assert strategy["hessian"][0][0] == pytest.approx(competition**-2 - 1, abs=1e-7)


@pytest.mark.parametrize(
    ("own", "cross", "kind"),
    [
        (-1, 0.5, "continuously stable strategy"),
        (1, -2, "branching point"),
        (-1, 2, "garden of Eden"),
        (1, 0, "repeller"),
    ],
)
def test_the_four_kinds(model_of, own, cross, kind):
    changes = {
        "species.animal.traits.x.range": [0.8, 1.3],
        "species.animal.birth.rate": f"1 + {own}*(x - 1)^2/2",
        KERNEL: f"1 - {cross}*(x - other.x)*(other.x - 1)",
    }
    strategy = only(study(model_of(KISDI, changes)))
    assert strategy["kind"] == kind
    assert strategy["jacobian"][0][0] == pytest.approx(own + cross, rel=1e-6)


def test_two_peaks_and_a_valley(model_of):
    rate = "2 + sin(pi*x) + x/100"
    found = study(model_of(KISDI, {"species.animal.birth.rate": rate, KERNEL: 1}))["singular_strategies"]
    assert [s["traits"]["animal.x"] for s in found] == pytest.approx([0.5, 1.5, 2.5, 3.5], abs=2e-3)
    assert [s["attracting"] for s in found] == [True, False, True, False]
    assert [s["invadable_from_afar"] for s in found] == [True, True, False, True]


def test_two_traits(model_of):
    strategy = only(study(model_of(NONLINEAR)))
    assert strategy["traits"] == pytest.approx({"moth.x": 1, "moth.y": 0}, abs=1e-8)
    n = nonlinear_density(1, 0)
    expected = 4 / (1 + n) * np.diag([-1 / 2, -1 + n / (1 + n) / 4])
    assert np.array(strategy["hessian"]) == pytest.approx(expected, abs=1e-6)
    assert strategy["kind"] == "continuously stable strategy"


def test_a_consumer_and_its_resource(model_of):
    strategy = only(study(model_of(CHEMOSTAT)))
    assert strategy["traits"] == pytest.approx({"grazer.x": 1})
    assert strategy["density"] == pytest.approx({"food": 2, "grazer": 1.5})


def test_selection_towards_the_end_of_the_range(model_of):
    analysis = study(model_of(KISDI, {"species.animal.traits.x.range": [0, 3]}))
    assert analysis["singular_strategies"] == []
    assert analysis.notes == ["Selection pushes animal.x against the end of its range, 3."]


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({KERNEL: "1 + (x < other.x)"}, "kink or a jump"),
        ({KERNEL: 1, "species.animal.birth.rate": 1}, "does not act"),
        ({"species.animal.death": "5 + crowding"}, "No resident persists"),
    ],
)
def test_where_there_is_nothing_to_class(model_of, changes, note):
    analysis = study(model_of(KISDI, changes))
    assert analysis["singular_strategies"] == [] and note in " ".join(analysis.notes)


def test_a_peak_with_a_kink(model_of):
    strategy = only(study(model_of(KISDI, {KERNEL: 1, "species.animal.birth.rate": "3 - abs(x - 2.013)"})))
    assert strategy["traits"]["animal.x"] == pytest.approx(2.013)
    assert strategy["uninvadable"] and strategy["attracting"] and not strategy["smooth"]


def test_traits_on_a_torus(model_of):
    changes = {
        "space.z": {"range": [0, 10], "boundary": "periodic"},
        "species.animal.interactions.crowding.within": 1,
        "species.animal.birth.dispersal": "exponential(1)",
    }
    strategy = only(study(model_of(KISDI, changes)))
    assert strategy["density"]["animal"] == pytest.approx(0.5041667 / 2)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"species.animal.birth.offspring.x": "normal(2, 0.1)"}, "do not inherit"),
        ({"species.animal.dynamics.x.drift": 1}, "during life"),
        ({"species.animal.death": 0}, "grows without bound"),
    ],
)
def test_refusals(model_of, changes, reason):
    with pytest.raises(InputError, match=reason):
        study(model_of(KISDI, changes))


def test_a_start_beyond_a_periodic_range_wraps(model_of):
    model = model_of(KISDI, {"species.animal.traits.x.boundary": "periodic", "parameters.start": 5.2})
    assert study(model)["resident"]["traits"] == {"animal.x": pytest.approx(1.2)}


def test_a_trait_held_at_its_mean_is_named(model_of):
    groups = [{"density": 1, "state": {"x": 0, "y": y}} for y in (0, 1)]
    changes = {"species.moth.birth.mutation.offspring.y": None, "species.moth.initial": groups}
    notes = study(model_of(NONLINEAR, changes)).notes
    assert "moth.y does not mutate: every individual is given its initial mean, 0.5." in notes


def test_a_mutation_keeps_its_probability_beside_a_law_for_every_child(model_of):
    birth = "species.moth.birth"
    changes = {f"{birth}.mutation.offspring.x": None, f"{birth}.offspring.x": "normal(x, sx)"}
    residents = Residents(model_of(NONLINEAR, changes))
    community, mass = residents.equilibrium(residents.start)
    assert residents.speeds(community, mass) == pytest.approx(mass / 2 * [0.1**2, 0.5 * 0.2**2])


def test_a_blend_of_two_traits_is_not_inheritance(model_of):
    changes = {"species.moth.birth.offspring.x": "normal((x + y)/2, 0.1)", "species.moth.initial.state.y": 0}
    with pytest.raises(InputError, match="do not inherit"):
        study(model_of(NONLINEAR, changes))


VIRULENCE = """
    parameters: {unit: 1}
    species:
      S:
        interactions: {foi: {kernel: 3*other.v/(0.1*unit + other.v), with: I}}
        immigration: {rate: 1}
        death: 0.1 + foi
        initial: {density: 1}
      I:
        traits: {v: {range: [0, 50]}}
        interactions: {s: {kernel: 1, with: S}}
        birth:
          rate: 3*v/(0.1*unit + v)*s
          mutation: {probability: 0.01, offspring: {v: "normal(v, 0.001*unit)"}}
        death: 0.1 + v/unit
        initial: {density: 1, state: {v: unit}}
    time: {end: 10}
"""


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "top"), [(1, 50), (1e-12, 50e-12), (1, 1e7), (1e9, float("inf"))])
def test_virulence_in_any_unit_and_range(model_of, unit, top):
    """R0 goes with v/((0.1 + v)(0.1 + v)), which is largest at 0.1."""
    analysis = study(model_of(VIRULENCE, {"parameters.unit": unit, "species.I.traits.v.range": [0, top]}))
    strategy = only(analysis)
    assert strategy["traits"]["I.v"] / unit == pytest.approx(0.1, rel=1e-9)
    assert strategy["kind"] == "continuously stable strategy" and not strategy["invadable_from_afar"]
    assert strategy["hessian"][0][0] * unit**2 == pytest.approx(-10)
    assert analysis["complete"] and "extinction" not in " ".join(analysis.notes)


def test_a_narrow_peak_far_from_the_start(model_of):
    rate = "2 - (x - 1)^2/10 + exp(-((x - 3.1234)/1e-5)^2)"
    found = study(model_of(KISDI, {"species.animal.birth.rate": rate, KERNEL: 1}))["singular_strategies"]
    assert [s["traits"]["animal.x"] for s in found] == pytest.approx([1, 3.12336, 3.1234], abs=1e-5)
    assert [s["attracting"] for s in found] == [True, False, True]
    assert [s["invadable_from_afar"] for s in found] == [True, True, False]


def test_an_optimum_far_beyond_the_start_of_an_unbounded_trait(model_of):
    changes = {"species.finch.death": "crowding*(1 + ((x - 5000)/1000)^2)", "parameters.competition": 1e4}
    assert only(study(model_of(RESOURCE, changes)))["traits"]["finch.x"] == pytest.approx(5000)


def test_a_resident_held_on_a_threshold(model_of):
    changes = {KERNEL: 1, "species.animal.birth.rate": "(3 - (x - 1)^2/10)*(crowding < 2)"}
    analysis = study(model_of(KISDI, changes | {"species.animal.death": 1}))
    strategy = only(analysis)
    assert strategy["traits"]["animal.x"] == pytest.approx(1) and strategy["density"][
        "animal"
    ] == pytest.approx(2)
    assert strategy["kind"] == "continuously stable strategy" and not analysis["complete"]
