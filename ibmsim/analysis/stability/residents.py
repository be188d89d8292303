"""A community with one strain of each species, as a function of the traits that evolve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.derivative import simplify
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import ONE, ZERO
from ibmsim.formula.written import Formula
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.equilibrium import NEUTRAL, Unsettled, is_stable, newton, settle
from ibmsim.limits.adaptive.mutation import mutations_of
from ibmsim.limits.adaptive.rates import rates_of
from ibmsim.limits.adaptive.scope import changed_traits, mutating
from ibmsim.limits.adaptive.selection import trait_scales
from ibmsim.model.events import Event, Mutation
from ibmsim.model.population import Census, PopulationModel, Species, Variable

_MOST_UNSETTLED = 6  # residents whose densities do not settle, after which only Newton's method is tried


@dataclass(frozen=True)
class Trait:
    species: int
    axis: int
    label: str  # SPECIES.TRAIT
    variable: Variable


class Residents:
    """A `strategy` holds a value for each of `traits`. Traits that never mutate keep their initial mean."""

    def __init__(self, model: PopulationModel) -> None:
        species = [replace(s, events=tuple(_as_mutations(s, model))) for s in model.species]
        self.model = model = replace(model, species=tuple(species))
        self.rates, self.mutations = rates_of(model), mutations_of(model)
        starts = [initial_means(model, s) for s in model.species]
        self.base = Community(self.rates, [traits[None] for traits, _ in starts])
        # A species with traits that starts absent is still analysed.
        self.initial_mass = np.array([mass or float(len(traits) > 0) for traits, mass in starts])
        self.traits = [
            Trait(index, axis, f"{s.name}.{variable.name}", variable)
            for index, s in enumerate(model.species)
            for axis, variable in enumerate(s.variables)
            if not self.mutations
            or any(variable.name in mutation.offspring for _, mutation in mutating(model, index))
        ]
        self.start = np.array([self.base.traits[t.species][0, t.axis] for t in self.traits])
        self.evolving = sorted({trait.species for trait in self.traits})
        # A length in the unit of each trait.
        self.scales = np.array(
            [
                trait_scales(self.base, t.species, starts[t.species][0], self.initial_mass)[t.axis]
                for t in self.traits
            ]
        )
        self.unsettled: list[RunError] = []  # why some residents have no equilibrium
        self.guess: Floats | None = None  # the last equilibrium found
        self._depleted: Floats | None = None  # the last one that lacked an evolving species

    def community(self, strategy: Floats) -> Community:
        """The residents with these traits."""
        traits = [rows.copy() for rows in self.base.traits]
        for trait, value in zip(self.traits, strategy, strict=True):
            traits[trait.species][0, trait.axis] = value
        return Community(self.rates, traits)

    def held(self) -> dict[str, float]:
        """The traits that do not evolve, by label."""
        every = {
            f"{species.name}.{name}": float(value)
            for species, traits in zip(self.model.species, self.base.traits, strict=True)
            for name, value in zip(species.variable_names, traits[0], strict=True)
        }
        return {label: x for label, x in every.items() if all(label != t.label for t in self.traits)}

    def forget(self) -> None:
        """Let the next equilibrium be the one reached from the initial masses."""
        self.guess = self._depleted = None

    def equilibrium(self, strategy: Floats) -> tuple[Community, Floats | None]:
        """The stable equilibrium that continues the last one, else that reached from the initial masses."""
        community = self.community(strategy)
        mass = self._continued(community, self.initial_mass if self.guess is None else self.guess)
        if mass is None and self._depleted is not None and community.size > 1:
            # Settling takes long, and where a species dies out it usually does so next door too.
            mass = self._continued(community, self._depleted)
        if mass is None and len(self.unsettled) < _MOST_UNSETTLED:
            try:
                mass = settle(community, self.initial_mass, budget=3000)
            except Unsettled as error:
                self.unsettled.append(error)
            except RunError:
                return community, None
        if mass is not None and mass[self.evolving].all():
            self.guess = mass
        elif mass is not None:
            self._depleted = mass
        return community, mass

    def gradient(self, strategy: Floats) -> Floats:
        """Of fitness in the mutant's traits. NaN unless every evolving species persists."""
        community, mass = self.equilibrium(strategy)
        if mass is None or not mass[self.evolving].all():
            return np.full(len(self.traits), np.nan)
        selection = {s: community.selection(s, mass, community.traits[s])[0] for s in self.evolving}
        return np.array([selection[trait.species][trait.axis] for trait in self.traits])

    def speeds(self, community: Community, mass: Floats) -> Floats:
        """The factor of each trait's gradient in the canonical equation."""
        speeds = [np.zeros(traits.shape[1]) for traits in community.traits]
        for kind in self.mutations:
            values, own = community.values(kind.species, mass), mass[community.slices[kind.species]]
            share = kind.supply(values, own) / self.rates[kind.species].gain(values)
            speeds[kind.species] += share * kind.variances(values, 1)[0] / 2
        return np.array([speeds[trait.species][trait.axis] for trait in self.traits])

    def _continued(self, community: Community, guess: Floats) -> Floats | None:
        """The equilibrium near a guess, if it is stable and no absent species can invade it."""
        present = guess > 0
        part = community.only(present)
        found = newton(part, guess[present])
        if found is None or not is_stable(part, found):
            return None
        mass = np.zeros(community.size)
        mass[present] = found
        growth, inflow = community.terms(mass)
        invaded = (growth > NEUTRAL * community.turnovers(mass)) | (inflow > 0)
        return None if (invaded & ~present & (self.initial_mass + inflow > 0)).any() else mass


def initial_means(model: PopulationModel, species: Species) -> tuple[Floats, float]:
    """The mean of each trait's initial law, kept within its range, and the initial mass."""
    states, sizes = [], []
    for group in species.initial:
        if isinstance(group, Census):
            states += list(group.states)
            sizes += [1.0] * len(group.states)
            continue
        values = dict(model.parameters)
        for name, law in group.state.items():
            arguments = laws.arguments(law, values)
            mean = laws.mean(law.name, arguments)
            typical = mean if np.isfinite(mean) else laws.quantile(law.name, arguments, 0.5)
            values[name] = float(species.variables[species.variable_names.index(name)].wrapped(typical))
        states.append(np.array([values[name] for name in species.variable_names]))
        sizes.append(group.size)
    low, high = (np.array([getattr(v, end) for v in species.variables]) for end in ("low", "high"))
    means = np.average(states, axis=0, weights=sizes if sum(sizes) else None) if states and len(low) else 0
    return np.clip(means, low, high), sum(sizes) / model.K


def _as_mutations(species: Species, model: PopulationModel) -> Iterator[Event]:
    """Children who all differ a little from their parent are all mutants, a share of them twice over."""
    for event in species.events:
        children = () if event.actor is None else event.products
        changed = {name: c.laws[name] for c in children for name in changed_traits(c, model.parameters)}
        if not changed:
            yield event
            continue
        (child,) = event.products
        rarer = child.mutation or Mutation(Formula(ZERO), {})
        chance = rarer.probability.expr
        for share, drawn in ((1 - chance, changed), (chance, changed | rarer.offspring)):
            if share != ZERO:
                rate = replace(event.rate, expr=simplify(share * event.rate.expr))
                mutant = replace(child, laws={}, mutation=Mutation(Formula(ONE, "1"), drawn))
                yield replace(event, trigger=rate, products=(mutant,))
