"""What of a plan is fixed in compiled code: the columns of a row, and the parts of the engine in use."""

import math
from typing import Any

from ibmsim.formula.tree import ZERO, names
from ibmsim.simulation.passages import passages_use_time
from ibmsim.simulation.population.planning import narrow
from ibmsim.simulation.population.planning.plan import Kind, Plan, absorbed
from ibmsim.simulation.population.planning.state import DISPLACEMENT


class Shape:
    """The attributes in capitals fill the slots of the same name in `slots.py`, where each is explained."""

    def __init__(self, plan: Plan) -> None:
        model, everyone = plan.model, range(len(plan.model.species))
        rules = [term.rule for term in plan.terms] + [event.rule for event in plan.events]
        rules += [event.trigger for event in plan.events if event.trigger >= 0]
        in_events = {q for r in rules for q in plan.rules[r].needs}
        frozen = [plan.frozen(i) for i in everyone]
        whole = in_events.union(*frozen, *(plan.rules[r].needs for r in plan.observed))
        noisy = [m for m in plan.motions if plan.rules[m.noise].expr != ZERO]
        stepped = [i for i in everyone if plan.stepped(i)]
        self.noisy_species = {m.species for m in noisy}

        self.AXES, self.SPECIES = len(model.space), len(model.species)
        self.CELLS, self.DIRECT = plan.engine == "cells", plan.engine == "direct"
        self.BINS = plan.engine == "bins"
        self.GENEALOGY = model.genealogy
        self.SCHEDULES, self.WATCHED = bool(model.scheduled), any(map(plan.watched, everyone))
        self.PASSAGES, self.TIMED_PASSAGES = bool(model.passages), passages_use_time(model)
        self.ENVIRONMENT, self.RELEASES = bool(model.environment), any(e.releases for e in plan.events)
        self.TALLIES = bool(plan.tallied)
        # These tell one individual from another, even where neither has a variable.
        marked = model.genealogy or any(e.written.actor is not None and e.trigger >= 0 for e in plan.events)
        self.COUNT_ONLY = self.BINS and not (
            marked or self.WATCHED or all(s.variables for s in model.species)
        )
        self.ARRIVALS = any(term.kind == Kind.ARRIVAL for term in plan.terms)
        self.PAIRS = any(term.partners for term in plan.terms)
        self.SUM_PRODUCTS = any(len(term.partners) > 1 for term in plan.terms)
        partners = [event.partner for event in plan.events if event.partner >= 0]
        drawn = partners + [q for term in plan.terms for q in term.partners]
        self.DISTANT = self.CELLS and any(not plan.sums[q].local for q in drawn)
        self.DRAWS = bool(plan.draws)
        self.DISPERSAL = any(draw.column == DISPLACEMENT for draw in plan.draws)
        self.CHANCES = any(product.chance >= 0 for product in plan.products)
        self.UNEVEN = any(product.kept >= 0 for product in plan.products)
        self.WHOLE_TRAITS = any(v.whole for species in model.species for v in species.variables)
        self.SHARED_DRAWS, self.PARTNERS = any(event.draws for event in plan.events), bool(partners)
        self.LITTERS = any(product.count >= 0 for product in plan.products)
        self.SEVERAL = self.LITTERS or self.SCHEDULES or any(len(event.products) > 1 for event in plan.events)
        self.REPLACING = any(product.written.same for product in plan.products)
        self.COUNTERS = bool(plan.counters)
        self.WHOLE_SUMS = bool(whole) or self.DIRECT
        self.COMMON_SUMS = any(plan.sums[q].common for q in whole)
        self.OBSERVED = bool(plan.observed)
        self.MOVING, self.COUPLED = bool(plan.motions), plan.coupled
        self.CELL_MOTION = self.CELLS and any(m.column < self.AXES for m in plan.motions)
        self.ABSORBED = any(map(absorbed, model.species))
        self.EXACT_MOTION = any(m.species not in stepped for m in plan.motions)
        self.ODE = any(i not in self.noisy_species for i in stepped)
        self.SDE = any(i in self.noisy_species for i in stepped)
        self.BRIDGES = any(_needs_bridge(plan, m.species, m.column, m.drift) for m in noisy)
        self.narrow_rules, self.narrow_rates = narrow.in_state(plan), narrow.in_rates(plan)
        of_rules, of_sums = narrow.in_interactions(plan), narrow.in_kernels(plan)
        self.coupled_features = [of_rules.get(r, 0) for r in range(len(plan.rules))]
        self.coupled_features += [of_sums.get(q, 0) for q in range(len(plan.sums))]
        self.square_root_walls = [narrow.square_root_walls(plan, m) for m in plan.motions]
        self.NARROW, self.SQUARE_ROOT = bool(self.narrow_rules), any(map(any, self.square_root_walls))
        self.STEP_LIMITED = any(self.coupled_features)
        # To avoid whole sums, it pays to sort even movers into bins, anew for each window.
        self.summing = self.BINS and any(map(plan.costly, in_events))
        self.CLONED = self.BINS and not self.MOVING and any(not plan.sums[q].common for q in in_events)
        self.TANGENTS = self.BINS and any(plan.has_tangent(term.rule) for term in plan.terms)
        self.FAST_PATH = self.BINS and not (
            self.GENEALOGY or self.CLONED or self.COMMON_SUMS or self.ABSORBED or self.WATCHED or self.TALLIES
        )

        # For each species, the sums over neighbours that its rates need whole.
        self.local_sums = [
            sorted({q for t in plan.terms if plan.species_of(t) == i for q in plan.rules[t.rule].needs})
            for i in everyone
        ]
        self.local_sums = [[q for q in own if self.CELLS and plan.sums[q].local] for own in self.local_sums]
        self.LOCAL_SUMS = any(self.local_sums)
        local_sums = [q for own in self.local_sums for q in own]
        steady = all(plan.steady(q) and plan.sums[q].lowest >= 0 for q in local_sums)
        self.CACHED_SUMS = self.LOCAL_SUMS and steady and not self.CELL_MOTION
        smooth = not (noisy or self.ABSORBED or self.EXACT_MOTION or self.NARROW)
        self.EXTRAPOLATED = (
            self.COUPLED
            and self.PAIRS
            and smooth
            and bool(plan.motions)
            and all(frozen[m.species] for m in plan.motions)
            and not model.environment
        )
        finer = self.CELLS and self.PAIRS and not (self.CELL_MOTION or self.WHOLE_SUMS)
        self.PARTS = (8, 4, 2)[self.AXES - 1] if finer else 1
        self.channels = [_channels(plan, i) for i in everyone]
        self.CHANNELS = max(1, *map(len, self.channels)) if self.CELLS else 0
        self.PAIR_CHANNELS = max(1, *(sum(abs(side) for _, side in channels) for channels in self.channels))

        self.VARIABLES = max(len(s.variables) for s in model.species)
        most = max(len(plan.held(i)) for i in everyone)
        self.FROZEN = self.VARIABLES
        self.boxed = self.FRESH = self.FROZEN + most
        self.SLOPE = self.FRESH + most
        self.SINCE = self.SLOPE + self.EXTRAPOLATED * max(len(s.dynamics) for s in model.species)
        self.CLOCK = self.SINCE + self.COUPLED
        self.NODE = self.CLOCK + self.MOVING
        self.ARMED = self.NODE + self.GENEALOGY
        self.DUE, self.LEAST_WAIT = self.ARMED + 1, self.ARMED + 2
        self.REMOVED = self.ARMED + 3 * self.WATCHED
        self.CLONE = self.REMOVED + self.SCHEDULES
        self.CACHED = self.CLONE + self.CLONED
        self.BOUND = (
            self.CACHED + self.DIRECT * len(plan.sums) + self.CACHED_SUMS * max(map(len, self.local_sums))
        )
        self.WIDTH = max(1, self.BOUND + self.DIRECT * (len(plan.terms) + 1))

    def slots(self) -> dict[str, Any]:
        """The value of each slot, by name."""
        return {name: value for name, value in vars(self).items() if name.isupper()}


def _needs_bridge(plan: Plan, species: int, column: int, drift: int) -> bool:
    """Whether meeting a boundary takes more than folding the free path back into the range."""
    variable = plan.model.species[species].variables[column]
    bounded = variable.boundary != "periodic" and (
        math.isfinite(variable.low) or math.isfinite(variable.high)
    )
    return bounded and (variable.boundary == "absorbing" or plan.rules[drift].expr != ZERO)


def _channels(plan: Plan, species: int) -> list[tuple[int, int]]:
    """The kinds of proposal that a cell of this species makes, as (term, side), those of pairs last.

    On side 0 a member acts alone, on side 1 with a neighbour, and on side -1 the neighbour acts.
    """
    channels = []
    for index, term in enumerate(plan.terms):
        pair = plan.sums[term.partners[0]] if term.partners else None
        near = bool(pair and pair.local)
        if plan.species_of(term) == species and term.kind != Kind.ARRIVAL:
            channels.append((index, int(near)))
        if pair and near and pair.interaction.source == species:
            channels.append((index, -1))
    return sorted(channels, key=lambda channel: abs(channel[1]))


def rate_columns(plan: Plan, species: int) -> list[int]:
    """The variables of a species that some bound depends on, its own or another's."""
    rules = [plan.rules[term.rule] for term in plan.terms if plan.species_of(term) == species]
    used = {name for rule in rules for name in names(rule.expr)}
    for one in (plan.sums[q] for q in plan.bounded_sums):
        if one.species == species:
            used |= names(one.kernel)
        if one.interaction.source == species:
            used |= {n.removeprefix("other.") for n in names(one.kernel) if n.startswith("other.")}
        in_pair = species in (one.species, one.interaction.source)
        if plan.engine != "cells" and in_pair and "distance" in names(one.kernel):
            used |= {axis.name for axis in plan.model.space}
    return [c for c, name in enumerate(plan.model.species[species].variable_names) if name in used]
