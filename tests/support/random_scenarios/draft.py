"""The random choices behind one scenario, and the units in which its numbers are written.

Numbers are drawn in natural units, in which the horizon, the rates, the range of each variable and the
density are all near 1. Each is multiplied by its unit as it is written.
"""

import math
import random
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from ibmsim.model import load
from ibmsim.scenario.store import dump

VARIANTS = 5  # sets of numbers for each structure
EVENTS, ENVIRONMENTS = 1000, 2000  # seeds from the first add events, and from the second an environment
SMALLEST = 20  # every size is a multiple of this, so that no initial count is rounded


@dataclass(frozen=True)
class Units:
    """What is written for a natural 1. A larger `density` goes with a smaller K."""

    time: float = 1.0
    space: float = 1.0
    trait: float = 1.0
    density: float = 1.0


@dataclass(frozen=True)
class RandomScenario:
    seed: int
    size: int
    tree: dict
    files: dict[str, str]  # censuses, by name
    tags: frozenset[str]  # the choices that shaped it, such as "window" or "absorbing"
    units: Units
    column_units: dict[str, float]  # what each column holds for a natural 1
    # The gap between the mean of a column and its limit falls at least like size^-order. An order that is
    # not positive marks a column without a finite deterministic limit.
    orders: dict[str, float]
    counts: frozenset[str] = frozenset()  # the columns of categories and events, which grow with the size

    @property
    def text(self):
        return dump(self.tree)

    def model(self, overrides=None):
        with tempfile.TemporaryDirectory() as folder:
            for name, text in {"random.yaml": self.text, **self.files}.items():
                Path(folder, name).write_text(text, encoding="utf-8")
            return load(Path(folder, "random.yaml"), overrides)


@dataclass
class Draft:
    """`pick` and `chance` decide the structure, and must never depend on a number that was drawn."""

    seed: int
    size: int
    other_units: bool
    blunt: bool
    tags: set[str] = field(default_factory=set)
    files: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, str] = field(default_factory=dict)

    def __post_init__(self):
        self.begin("units")
        self.units = self._units() if self.between(0, 1) < 0.5 else Units()
        if self.other_units:
            self.units = self._units()
        self.begin("time")
        self.end = self.between(0.7, 1.6)

    def begin(self, part):
        """Give each part its own random numbers, so that a new part leaves the others as they are."""
        self._structure = random.Random(f"structure {self.seed // VARIANTS} {part}")
        self._numbers = random.Random(f"numbers {self.seed} {part}")

    def pick(self, weights):
        """A key of `weights`, which becomes a tag if it is text."""
        (choice,) = self._structure.choices(list(weights), list(weights.values()))
        if isinstance(choice, str):
            self.tags.add(choice)
        return choice

    def one_of(self, items):
        return items[int(self._structure.random() * len(items))]

    def chance(self, probability, tag=None):
        happens = self._structure.random() < probability
        if happens and tag:
            self.tags.add(tag)
        return happens

    def between(self, low, high):
        return float(f"{self._numbers.uniform(low, high):.4g}")

    def log_between(self, low, high):
        return float(f"{low * (high / low) ** self._numbers.random():.3g}")

    def rate(self, low, high):
        """A constant rate, as a number or a parameter."""
        value = written(self.between(low, high) / self.units.time)
        if not self.chance(0.2):
            return value
        name = f"r{len(self.parameters)}"
        self.parameters[name] = value
        return name

    def finish(self, tree, column_units, orders, counts=()):
        end = self.end * self.units.time
        tree = tree | {"time": {"end": written(end), "every": written(end / 2)}}
        if self.parameters:
            tree["parameters"] = self.parameters
        tags = frozenset(self.tags)
        return RandomScenario(
            self.seed, self.size, tree, self.files, tags, self.units, column_units, orders, frozenset(counts)
        )

    def _units(self):
        ranges = ((1e-4, 1e4), (1e-3, 1e4), (1e-8, 1e6), (1e-6, 10))
        return Units(*(self.log_between(*limits) for limits in ranges))


def written(number):
    return f"{number:.12g}" if math.isfinite(number) else "-.inf" if number < 0 else ".inf"
