"""Invasion analysis: where selection takes the traits, and what happens there."""

from dataclasses import dataclass, field

import numpy as np

from ibmsim.analysis.stability.residents import Residents, Trait, initial_means
from ibmsim.analysis.stability.singular import Strategy, classify, roots_in_box, roots_on_line
from ibmsim.errors import InputError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.scope import changed_traits
from ibmsim.limits.adaptive.selection import is_always_rough
from ibmsim.model.population import PopulationModel

POINTS = 301  # along a trait


@dataclass(frozen=True, eq=False)
class Section:
    """Residents and mutants along one trait, with any other traits held fixed."""

    trait: str
    held: dict[str, float]
    values: Floats
    density: Floats  # of the resident: 0 where it dies out, NaN where it has no stable equilibrium
    masses: Floats  # of every species, a row for each resident
    gradient: Floats
    fitness: Floats  # [mutant, resident]; NaN where there is no resident
    landscapes: dict[float, Floats] = field(default_factory=dict)  # fitness, for a few chosen residents


@dataclass(frozen=True, eq=False)
class Invasion:
    resident: dict[str, dict[str, float]]  # `traits`, `density` and `gradient` at the initial traits
    strategies: list[Strategy]
    sections: list[Section]
    notes: list[str]


def refusal(model: PopulationModel) -> str | None:
    """Why children do not resemble their parents closely enough for a strain to be defined."""
    for species in model.species:
        for birth in species.births:
            for name in changed_traits(birth, model.parameters):
                law = birth.offspring[name]
                # Each trait moves by its own amount, or a blend of two equal ones would pass for a copy.
                for shift in (0, 0.01 / np.arange(1, len(species.variables) + 1)):
                    means = initial_means(model, species)[0] * (1 + shift) + shift
                    values = dict.fromkeys(law.names, 1.0) | model.parameters
                    values |= zip(species.variable_names, means, strict=True)
                    middle = laws.quantile(law.name, laws.arguments(law, values), 0.5)
                    if not np.isclose(middle, values[name], rtol=1e-9, atol=1e-12):
                        return f"children of `{species.name}` do not inherit `{name}` (`{law.text}`)"
    return None


def analyze_invasion(model: PopulationModel) -> Invasion:
    with np.errstate(all="ignore"):
        return _Study(model).result()


class _Study:
    def __init__(self, model: PopulationModel) -> None:
        self.model, self.residents = model, Residents(model)
        self.traits, self.start = self.residents.traits, self.residents.start
        self.box = np.array([self._range(t, x) for t, x in zip(self.traits, self.start, strict=True)])
        self.notes: list[str] = []

    def result(self) -> Invasion:
        residents, labels = self.residents, [trait.label for trait in self.traits]
        community, mass = residents.equilibrium(self.start)
        resident = {"traits": dict(zip(labels, self.start.tolist(), strict=True))}
        rough = False
        if mass is not None:
            resident["density"] = {s.name: float(m) for s, m in zip(self.model.species, mass, strict=True)}
            rough = any(is_always_rough(community, s, mass, 0) for s in residents.evolving if mass[s])
            if mass[residents.evolving].all() and not rough:
                resident["gradient"] = dict(zip(labels, residents.gradient(self.start).tolist(), strict=True))
        sections = [self._section(i, self.start, self.box[i]) for i in range(len(self.traits))]
        if residents.unsettled and all((section.density > 0).sum() < 3 for section in sections):
            reason = residents.unsettled[0]
            raise InputError(
                f"invasion fitness needs a resident at equilibrium, but {reason.cause}", reason.remedy
            )
        if rough:
            self.notes.append(
                "Fitness has a kink or a jump where the mutant equals the resident, so there is no selection "
                "gradient and no singular strategy. The invasibility plot still holds."
            )
            for section in sections:
                section.gradient[:] = np.nan
        points = [] if rough else self._singular_points(sections)
        strategies = [classify(residents, point, self.box) for point in points]
        self._remark(sections)
        bounded = all(np.isfinite(t.variable.length) for t in self.traits)
        if points and not (bounded and len(self.traits) == 1):
            centre = min(points, key=lambda p: np.abs((p - self.start) / np.ptp(self.box, axis=1)).max())
            sections = [self._section(i, centre, self._view(i, points)) for i in range(len(self.traits))]
        for index, section in enumerate(sections):
            self._add_landscapes(index, section, [self.start, *points])
        return Invasion(resident, strategies, sections, self.notes)

    def _given(self, trait: Trait) -> tuple[float, float] | None:
        grid = self.model.limit.grid.get(trait.variable.name)
        if grid and grid.range:
            return max(grid.range[0], trait.variable.low), min(grid.range[1], trait.variable.high)
        return (trait.variable.low, trait.variable.high) if np.isfinite(trait.variable.length) else None

    def _range(self, trait: Trait, start: float) -> tuple[float, float]:
        reach = 5 * max(abs(start), 1)
        return self._given(trait) or (
            max(start - reach, trait.variable.low),
            min(start + reach, trait.variable.high),
        )

    def _view(self, index: int, points: list[Floats]) -> Floats:
        """For an unbounded trait, the stretch that holds the start and the singular strategies."""
        if self._given(self.traits[index]):
            return self.box[index]
        marks = [self.start[index], *(point[index] for point in points)]
        margin = np.ptp(marks) if np.ptp(marks) > 1e-6 else np.ptp(self.box[index]) / 5
        return np.clip([min(marks) - margin, max(marks) + margin], *self.box[index])

    def _section(self, index: int, centre: Floats, span: Floats) -> Section:
        residents, trait = self.residents, self.traits[index]
        values = np.linspace(span[0], span[1], POINTS)
        density, gradient = np.full((2, POINTS), np.nan)
        fitness, masses = np.full((POINTS, POINTS), np.nan), np.zeros((POINTS, len(self.model.species)))
        mutants = _along(residents.community(centre), trait, values)
        middle = int(np.abs(values - centre[index]).argmin())
        # Outwards from the centre, so that each equilibrium continues its neighbour's.
        for sweep in (range(middle, POINTS), range(middle - 1, -1, -1)):
            residents.forget()
            for i in sweep:
                community, mass = residents.equilibrium(np.r_[centre[:index], values[i], centre[index + 1 :]])
                density[i] = np.nan if mass is None else mass[trait.species]
                if mass is not None and density[i] > 0:
                    fitness[:, i] = community.fitness(trait.species, mass, mutants)
                    fitness[i, i], masses[i] = 0, mass
                    gradient[i] = community.selection(trait.species, mass, mutants[i : i + 1])[0, trait.axis]
                    fault = community.fault(
                        trait.species, community.values(trait.species, mass, mutants), POINTS
                    )
                    if fault and not any(note.startswith("A simulation") for note in self.notes):
                        self.notes.append(f"A simulation could stop: {fault[1].cause}.")
        held = {t.label: float(x) for t, x in zip(self.traits, centre, strict=True) if t is not trait}
        return Section(trait.label, held, values, density, masses, gradient, fitness)

    def _add_landscapes(self, index: int, section: Section, strategies: list[Floats]) -> None:
        trait, held = self.traits[index], list(section.held.values())
        for strategy in [s for s in strategies if np.allclose(np.delete(s, index), held)][:6]:
            self.residents.forget()
            community, mass = self.residents.equilibrium(strategy)
            if mass is not None and mass[trait.species] > 0:
                mutants = _along(community, trait, section.values)
                section.landscapes[float(strategy[index])] = community.fitness(trait.species, mass, mutants)

    def _singular_points(self, sections: list[Section]) -> list[Floats]:
        idle = [s.trait for s in sections if (s.density > 0).any() and not (np.abs(s.gradient) > 1e-12).any()]
        if idle:
            self.notes.append(
                f"Selection does not act on {', '.join(idle)}: no singular strategy is isolated."
            )
            return []
        if len(sections) == 1:
            return roots_on_line(self.residents, sections[0].values, sections[0].gradient, sections[0].masses)
        self.notes.append("The singular strategies were found from many starting points, which may miss one.")
        return roots_in_box(self.residents, self.box)

    def _remark(self, sections: list[Section]) -> None:
        for trait, section in zip(self.traits, sections, strict=True):
            name, values = trait.label, section.values
            if not self._given(trait):
                self.notes.append(
                    f"{name} was searched from {values[0]:.4g} to {values[-1]:.4g}; "
                    f"`limit.grid.{trait.variable.name}.range` changes this."
                )
            if not (section.density > 0).any():
                self.notes.append(f"No resident persists, whatever its {name}.")
            if np.isnan(section.density).any():
                without = values[np.isnan(section.density)]
                self.notes.append(
                    f"For some {name} from {without[0]:.4g} to {without[-1]:.4g} no stable resident "
                    "equilibrium was found, and invasion is not analysed there."
                )
            if len(sections) == 1:
                self._remark_ends(trait, section)
        self.notes += [
            f"{label} does not mutate: every individual is given its initial mean, {value:.4g}."
            for label, value in self.residents.held().items()
        ]
        if any(changed_traits(b, self.model.parameters) for s in self.model.species for b in s.births):
            self.notes.append(
                "Every child differs from its parent; the analysis takes the difference as small."
            )

    def _remark_ends(self, trait: Trait, section: Section) -> None:
        """Say where selection pushes the trait out of its range, or out of the values that persist."""
        values, gradient = section.values, section.gradient
        for i in np.flatnonzero(np.abs(gradient) > 1e-12):
            towards = i + (1 if gradient[i] > 0 else -1)
            if 0 <= towards < POINTS and section.density[towards] == 0:
                self.notes.append(
                    f"Selection drives {trait.label} towards extinction, near {values[towards]:.3g}."
                )
            elif towards in (-1, POINTS) and trait.variable.boundary != "periodic":
                edge = "its range" if values[i] in (trait.variable.low, trait.variable.high) else "the search"
                self.notes.append(
                    f"Selection pushes {trait.label} against the end of {edge}, {values[i]:.4g}."
                )


def _along(community: Community, trait: Trait, values: Floats) -> Floats:
    """Mutants that differ from the resident in one trait."""
    mutants = np.repeat(community.traits[trait.species], len(values), axis=0)
    mutants[:, trait.axis] = values
    return mutants
