"""Results made up for a model, so that figures can be tested without compiling a simulation."""

from pathlib import Path

import numpy as np


class Invented:
    """Has what figures read of a `Result`. Individuals are scattered over their ranges; a limit is a bump."""

    def __init__(self, model, command="run", counts=(40, 60), replicates=3, status="complete", cells=None):
        self.model, self.command, self.status, self.folder = model, command, status, Path("invented")
        self.method = None if command == "run" else "density"
        self.stochastic = command == "run"
        self.replicates = replicates if self.stochastic else 1
        self.times, self.snapshot_times, self.manifest = model.times, model.snapshot_times, {}
        self.stop_times = np.full(self.replicates, np.inf)
        self.counts, self.cells, self.columns = counts, cells or {}, model.columns
        random, shape = np.random.default_rng(0), (self.replicates, len(self.times))
        size = np.linspace(*counts, len(self.times)).round() + np.zeros(shape)
        self.series = {
            column: np.where(size > 0, random.normal(0.5, 0.02, shape), np.nan) for column in self.columns
        }
        for species in model.species:
            self.series[f"{species.name}.count"] = size
            self.series[f"{species.name}.density"] = size / (model.K * model.volume)

    def __getitem__(self, column):
        return self.series[column] if self.stochastic else self.series[column][0]

    def snapshot(self, index, replicate=0):
        index %= len(self.snapshot_times)
        count = round(np.linspace(*self.counts, len(self.snapshot_times))[index])
        random, arrays = np.random.default_rng([index, replicate]), {}
        for species in self.model.species:
            density = np.array(count / self.model.K)
            for variable in species.variables:
                key = f"{species.name}.{variable.name}"
                if variable.values and self.stochastic:
                    arrays[key] = random.choice(variable.values, count)
                elif variable.values:
                    arrays[f"{key}.edges"] = np.arange(len(variable.values) + 1) - 0.5
                    shares = np.arange(len(variable.values)) == index % len(variable.values)
                    arrays[f"{species.name}.density"] = density = np.multiply.outer(density, shares)
                elif self.stochastic:
                    arrays[key] = variable.low + variable.length * random.beta(2, 2, count)
                else:
                    edges = np.linspace(0, 1, self.cells.get(variable.name, 20) + 1)
                    arrays[f"{key}.edges"] = variable.low + variable.length * edges
                    bump = np.diff(3 * edges**2 - 2 * edges**3) / np.diff(edges) / variable.length
                    arrays[f"{species.name}.density"] = density = np.multiply.outer(density, bump)
        return arrays
