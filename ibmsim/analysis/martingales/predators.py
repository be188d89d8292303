"""The generator of a predator-prey model, in the form that the tests take."""

from collections.abc import Sequence

import numpy as np

from ibmsim.analysis.martingales.generator import Measures, Rule, State, Window, events_per_window
from ibmsim.analysis.martingales.predator_terms import PredatorGenerator
from ibmsim.formula.tree import Expr
from ibmsim.model.predator_prey import PredatorPreyModel


class Predators:
    moves = False  # ages advance exactly
    thresholds = False
    instants: Sequence[float] = ()

    def __init__(self, model: PredatorPreyModel) -> None:
        self.model, self._generator = model, PredatorGenerator(model)
        self.observables = list(self._generator.observables)
        self.rules = [Rule(name) for name in self._generator.rules]
        self.notes = list(self._generator.notes)
        self.timed: list[Expr] = []

    def pace(self, state: State) -> tuple[float, float]:
        row = dict(zip(self.model.columns, state.row, strict=True))
        predators = row["predator.count"]
        return events_per_window(predators or row["prey.count"]), 600 + 0.5 * predators

    def instant_cost(self, state: State) -> float:
        return 0.0

    def relaxation(self, state: State, rng: np.random.Generator) -> float:
        return 0.0

    def measure(self, windows: Sequence[Window], rng: np.random.Generator) -> Measures:
        values = np.array([[self._generator.values(self._prey(s), s.snapshot) for s in w] for w in windows])
        early, probed = (
            np.array([self._generator.terms(self._prey(w[i]), w[i].snapshot) for w in windows])
            for i in (0, 1)
        )
        # A hazard may be infinite at age 0, where all start.
        slope = np.nan_to_num(early[:, 0].sum(axis=1), posinf=0.0, neginf=0.0)
        return Measures(values.swapaxes(0, 1), slope, probed.swapaxes(0, 1))

    def wrong_columns(self, state: State) -> list[str]:
        row = dict(zip(self.model.columns, state.row, strict=True))
        searching = state.snapshot["predator.searching"]
        due = {
            "prey.density": row["prey.count"] / self.model.prey.scale,
            "predator.count": len(searching),
            "predator.density": len(searching) / self.model.predator.scale,
            "predator.searching": searching.mean() if len(searching) else np.nan,
        }
        return [
            name for name, value in due.items() if not np.isclose(row[name], value, 1e-9, 0, equal_nan=True)
        ]

    def _prey(self, state: State) -> int:
        return int(state.row[self.model.columns.index("prey.count")])
