import pytest

from ibmsim.formula.evaluate import evaluate
from ibmsim.model.scaling import at_size
from tests.support.samples import PLANTS

MORE = {
    "K": 16,
    "species.plant.birth.1.rate": 7,
    "species.plant.dynamics.r.noise": 3,
    "species.plant.immigration": {"rate": 5, "state": {"r": 1}},
}


def rules(model):
    """Their values for an individual with r = 3 in a shade of 0.5."""
    plant = at_size(model).species[0]
    first, second, death = plant.actions
    growth = plant.dynamics["r"]
    exprs = {
        "birth": first.rate.expr,
        "second birth": second.rate.expr,
        "death": death.rate.expr,
        "probability": first.products[0].mutation.probability.expr,
        "shrink": first.products[0].mutation.shrink,
        "drift": growth.drift.expr,
        "noise": growth.noise.expr,
        "arrivals": plant.arrivals[0].rate.expr,
    }
    values = model.parameters | {"r": 3, "shade": 0.5}
    return {name: expr and float(evaluate(expr, values)) for name, expr in exprs.items()}


AS_WRITTEN = {
    "birth": 2, "second birth": 7, "death": 1.5, "probability": 0.1, "shrink": None,
    "drift": 0.5, "noise": 3, "arrivals": 5,
}  # fmt: skip
TURNOVER = {"birth": 2 + 4 * 3, "death": 1.5 + 4 * 3}


@pytest.mark.parametrize(
    ("scaling", "changes"),
    [
        ({"regime": "large-population", "eta": 0.5}, {}),
        ({"regime": "small-mutations", "eta": 0.5, "turnover": "r"}, TURNOVER | {"shrink": 0.5}),
        ({"regime": "rare-mutations", "eta": 0.5, "turnover": "r"}, TURNOVER | {"probability": 0.025}),
        (
            {"regime": "trait-substitution"},  # mutation_scale is 1/64, so the clock runs 4 times as fast
            {"birth": 8, "second birth": 28, "death": 6, "probability": 0.1 / 64}
            | {"drift": 2, "noise": 6, "arrivals": 20},
        ),
    ],
)
def test_rules_at_size(model_of, scaling, changes):
    model = model_of(PLANTS, MORE | {"scaling": scaling})
    assert rules(model) == AS_WRITTEN | changes == rules(at_size(model))


def test_turnover_alone_neither_grows_nor_shrinks_a_species(model_of):
    text = "{K: 9, species: {a: {initial: {count: 1}}}, time: {end: 1}}"
    species = at_size(model_of(text, {"scaling": {"regime": "small-mutations", "eta": 0.5}})).species[0]
    assert [evaluate(event.rate.expr, {}) for event in species.actions] == [3, 3]
