"""Categorical traits are computed as indices, and stored as their names."""

from __future__ import annotations

import numpy as np

from ibmsim.model import Model
from ibmsim.model.population import PopulationModel, categories
from ibmsim.process import Arrays


def with_names(model: Model, snapshot: Arrays) -> Arrays:
    """The snapshot with a name for each individual, or with `SPECIES.TRAIT.values` for a grid's axis."""
    named = dict(snapshot)
    for species in model.species if isinstance(model, PopulationModel) else ():
        for key, values in categories(species.variables, f"{species.name}.").items():
            if key in snapshot:
                named[key] = np.array(values)[snapshot[key].astype(np.int64)]
            elif f"{key}.edges" in snapshot:
                named[f"{key}.values"] = np.array(values)
    return named
