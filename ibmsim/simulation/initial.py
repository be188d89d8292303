"""Draw the individuals that are there at the start."""

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.model.population import Census, Group, PopulationModel, Species


def initial_count(species: Species) -> int:
    return sum(len(g.states) if isinstance(g, Census) else g.count for g in species.initial)


def initial_states(model: PopulationModel, species: Species, rng: np.random.Generator) -> Floats:
    """A row per individual and a column per variable."""
    groups = [g.states if isinstance(g, Census) else _group(model, species, g, rng) for g in species.initial]
    return groups[0] if len(groups) == 1 else np.concatenate([np.empty((0, len(species.variables))), *groups])


def _place(model: PopulationModel, group: Group, states: Floats, rng: np.random.Generator) -> dict[str, int]:
    """Fill in, by rejection, the axes over which a group's density varies. Returns the column of each."""
    axes = {a.name: c for c, a in enumerate(model.space) if group.kept and a.name in group.kept.names}
    filled, size = 0, 64
    while group.kept and filled < len(states):
        size = min(max(2 * size, len(states) - filled), 1 << 20)
        tried = {name: rng.uniform(model.space[c].low, model.space[c].high, size) for name, c in axes.items()}
        kept = np.flatnonzero(rng.random(size) < evaluate(group.kept.expr, model.parameters | tried))
        kept = kept[: len(states) - filled]
        for name, c in axes.items():
            states[filled : filled + len(kept), c] = tried[name][kept]
        filled += len(kept)
    return axes


def _group(model: PopulationModel, species: Species, group: Group, rng: np.random.Generator) -> Floats:
    states = np.empty((group.count, len(species.variables)))
    drawn = _place(model, group, states, rng)
    for name, law in (entry for entry in group.state.items() if entry[0] not in drawn):
        c = species.variable_names.index(name)
        columns = {other: states[:, k] for other, k in drawn.items()}
        args = laws.arguments(law, {**model.parameters, "t": 0.0, **columns})
        if len(states) and not laws.valid(law.name, args).all():
            cause = f"{law.text} cannot be drawn for some of the initial individuals"
            raise InputError(cause, f"The law needs {laws.RULES[law.name]}.", law.place)
        variable, x = species.variables[c], laws.sample(law.name, args, rng, len(states))
        outside = (x < variable.low) | (x > variable.high)
        if outside.any() and variable.boundary == "periodic":
            x = variable.wrapped(x)
        elif outside.any() and variable.boundary == "closed":
            own = [np.broadcast_to(a, x.shape)[outside] for a in args]
            chances = rng.random(outside.sum())
            x[outside] = laws.conditioned_quantile(law.name, own, variable.low, variable.high, chances)
            if law.name == "spaced" or np.isnan(x).any():
                cause = f"{law.text} falls outside the range [{variable.low:g}, {variable.high:g}] of {name}"
                raise InputError(cause, "Move the law into the range, or widen the range.", law.place)
        states[:, c], drawn[name] = x, c
        if variable.boundary == "absorbing":
            states = states[~outside]
    return states
