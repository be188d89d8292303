"""What of a plan is fixed in compiled code: the columns of a row, and the parts of the engine in use."""

import math
from typing import Any

from ibmsim.formula.tree import ZERO, names
from ibmsim.simulation.population import narrow
from ibmsim.simulation.population.plan import Kind, Plan, absorbed


class Shape:
    """The attributes in capitals fill the slots of the same name in `slots.py`, where each is explained."""

    def __init__(self, plan: Plan) -> None:
        model, everyone = plan.model, range(len(plan.model.species))
        rules = [term.rule for term in plan.terms] + [event.chance for event in plan.events]
        in_events = {q for r in rules for q in plan.rules[r].needs}
        frozen = [plan.frozen(i) for i in everyone]
        measured = in_events.union(*frozen, *(plan.rules[r].needs for r in plan.observed))
        noisy = [m for m in plan.motions if plan.rules[m.noise].expr != ZERO]
        stepped = [i for i in everyone if plan.stepped(i)]
        self.noisy_species = {m.species for m in noisy}

        self.AXES, self.SPECIES = len(model.space), len(model.species)
        self.CELLS, self.DIRECT = plan.engine == "cells", plan.engine == "direct"
        self.BINS = plan.engine == "bins"
        self.GENEALOGY = model.genealogy
        self.BARE = self.BINS and not model.genealogy and not all(s.variables for s in model.species)
        self.ARRIVALS = any(term.kind == Kind.ARRIVAL for term in plan.terms)
        self.PAIRS = any(term.partners for term in plan.terms)
        self.PRODUCTS = any(len(term.partners) > 1 for term in plan.terms)
        self.DISTANT = self.CELLS and any(not plan.sums[q].local for t in plan.terms for q in t.partners)
        self.DRAWS = bool(plan.draws)
        self.DISPERSAL = any(draw.column < 0 for draw in plan.draws)
        self.CHANCES = any(event.mutant < event.draws.stop for event in plan.events)
        self.MEASURED = bool(measured) or self.DIRECT
        self.TALLIED = any(plan.sums[q].common for q in measured)
        self.OBSERVED = bool(plan.observed)
        self.MOVING, self.COUPLED = bool(plan.motions), plan.coupled
        self.ROAMING = self.CELLS and any(m.column < self.AXES for m in plan.motions)
        self.ABSORBED = any(map(absorbed, model.species))
        self.GLIDING = any(m.species not in stepped for m in plan.motions)
        self.FLOWING = any(i not in self.noisy_species for i in stepped)
        self.DIFFUSING = any(i in self.noisy_species for i in stepped)
        self.WALLED = any(_walled(plan, m.species, m.column, m.drift) for m in noisy)
        self.narrow_rules, self.narrow_rates = narrow.in_state(plan), narrow.in_rates(plan)
        of_rules, of_sums = narrow.in_interactions(plan), narrow.in_kernels(plan)
        self.coupled_features = [of_rules.get(r, 0) for r in range(len(plan.rules))]
        self.coupled_features += [of_sums.get(q, 0) for q in range(len(plan.sums))]
        self.square_root_walls = [narrow.square_root_walls(plan, m) for m in plan.motions]
        self.NARROW, self.SQUARE_ROOT = bool(self.narrow_rules), any(map(any, self.square_root_walls))
        self.STEP_LIMITED = any(self.coupled_features)
        # Whole sums are dear, so their bounds are worth sorting even movers into bins, anew for each window.
        self.summing = self.BINS and any(map(plan.dear, in_events))
        self.CLONED = self.BINS and not self.MOVING and any(not plan.sums[q].common for q in in_events)
        self.TANGENTS = self.BINS and any(plan.has_tangent(term.rule) for term in plan.terms)
        self.QUICK = self.BINS and not (self.GENEALOGY or self.CLONED or self.TALLIED or self.ABSORBED)

        # For each species, the sums over neighbours that its rates need whole.
        self.crowds = [
            sorted({q for t in plan.terms if plan.species_of(t) == i for q in plan.rules[t.rule].needs})
            for i in everyone
        ]
        self.crowds = [[q for q in own if self.CELLS and plan.sums[q].local] for own in self.crowds]
        self.CROWDED = any(self.crowds)
        crowds = [q for own in self.crowds for q in own]
        steady = all(plan.steady(q) and plan.sums[q].lowest >= 0 for q in crowds)
        self.KEEPING = self.CROWDED and steady and not self.ROAMING
        smooth = not (noisy or self.ABSORBED or self.GLIDING or self.NARROW)
        self.GLIMPSED = (
            self.COUPLED and self.PAIRS and smooth and all(frozen[m.species] for m in plan.motions)
        )
        finer = self.CELLS and self.PAIRS and not (self.ROAMING or self.MEASURED)
        self.PARTS = (8, 4, 2)[self.AXES - 1] if finer else 1
        self.moves = [_moves(plan, i) for i in everyone]
        self.MOVES = max(1, *map(len, self.moves)) if self.CELLS else 0
        self.NEAR = max(1, *(sum(abs(side) for _, side in moves) for moves in self.moves))

        self.VARIABLES = max(len(s.variables) for s in model.species)
        kept = max(map(len, frozen))
        self.FROZEN = self.VARIABLES
        self.boxed = self.FRESH = self.FROZEN + kept
        self.SLOPE = self.FRESH + kept
        self.SINCE = self.SLOPE + self.GLIMPSED * max(len(s.dynamics) for s in model.species)
        self.CLOCK = self.SINCE + self.COUPLED
        self.NODE = self.CLOCK + self.MOVING
        self.CLONE = self.NODE + self.GENEALOGY
        self.KEPT = self.CLONE + self.CLONED
        self.BOUND = self.KEPT + self.DIRECT * len(plan.sums) + self.KEEPING * max(map(len, self.crowds))
        self.WIDTH = max(1, self.BOUND + self.DIRECT * (len(plan.terms) + 1))

    def slots(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name.isupper()}


def _walled(plan: Plan, species: int, column: int, drift: int) -> bool:
    """Whether meeting a boundary takes more than folding the free path back into the range."""
    variable = plan.model.species[species].variables[column]
    bounded = variable.boundary != "periodic" and (
        math.isfinite(variable.low) or math.isfinite(variable.high)
    )
    return bounded and (variable.boundary == "absorbing" or plan.rules[drift].expr != ZERO)


def _moves(plan: Plan, species: int) -> list[tuple[int, int]]:
    """What a cell of this species proposes, as (term, side). Side 1 acts on its own, -1 on a neighbour."""
    moves = []
    for index, term in enumerate(plan.terms):
        pair = plan.sums[term.partners[0]] if term.partners else None
        near = bool(pair and pair.local)
        if plan.species_of(term) == species and term.kind != Kind.ARRIVAL:
            moves.append((index, int(near)))
        if pair and near and pair.interaction.source == species:
            moves.append((index, -1))
    return sorted(moves, key=lambda move: abs(move[1]))


def rate_columns(plan: Plan, species: int) -> list[int]:
    """The variables of a species that some rate depends on, its own or another's."""
    used: set[str] = set()
    for term in plan.terms:
        if plan.species_of(term) == species:
            used |= names(plan.rules[term.rule].expr)
        for one in (plan.sums[q] for q in plan.sums_in(term)):
            if one.species == species:
                used |= names(one.kernel)
            if one.interaction.source == species:
                used |= {n.removeprefix("other.") for n in names(one.kernel) if n.startswith("other.")}
            if plan.engine != "cells" and "distance" in names(one.kernel):
                pair = (one.species, one.interaction.source)
                used |= {axis.name for axis in plan.model.space if species in pair}
    return [c for c, name in enumerate(plan.model.species[species].variable_names) if name in used]
