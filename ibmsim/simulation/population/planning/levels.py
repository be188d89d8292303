"""Where the environment lies in the array `s.level`, and how compiled formulas find it there.

Each name that formulas read has an entry for each cell of its variable: the variable itself, then its
gradients. A field also has one entry for its mean.
"""

import itertools
import math

from ibmsim.formula.tree import names
from ibmsim.model.environment import gradient_name
from ibmsim.model.population import PopulationModel


class LevelMap:
    """`keys` numbers the names, `owners` gives the variable of each, and `starts` its first entry."""

    def __init__(self, model: PopulationModel) -> None:
        self.model = model
        exprs = [f.expr for one in model.species for f in (*one.formulas(), *one.observe.values())]
        exprs += [a for one in model.species for law in one.every_law() for a in law.arguments]
        self.read = frozenset().union(*map(names, exprs))
        self.keys: dict[str, int] = {}
        self.owners: list[int] = []
        sizes: list[int] = []
        for index, one in enumerate(model.environment):
            gradients = [gradient_name(one.name, axis.name) for axis in model.space]
            for name in (one.name, *(name for name in gradients if name in self.read)):
                self.keys[name] = len(sizes)
                self.owners.append(index)
                sizes.append(math.prod(one.cells) + bool(one.cells))
        self.starts = [0, *itertools.accumulate(sizes)]

    def source(self, name: str, row: str | None) -> str:
        """The value at a row. Without one, a field gives its mean."""
        key = self.keys[name]
        if row is None or not self.model.environment[self.owners[key]].cells:
            return f"s.level[s.level_start[{key + 1}] - 1]"
        return f"s.level[level_at(s, {key}, {row})]"
