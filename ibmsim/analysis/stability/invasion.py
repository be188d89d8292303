"""Invasion analysis: where selection takes the traits, and what happens there."""

from dataclasses import dataclass, field

import numpy as np

from ibmsim.analysis.stability import singular
from ibmsim.analysis.stability.fitness import Fitness
from ibmsim.analysis.stability.residents import Residents, Trait, initial_means
from ibmsim.analysis.stability.scan import Scan, graded, last_resident, scan
from ibmsim.analysis.stability.singular import Point, Strategy
from ibmsim.errors import InputError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.scope import changed_traits, products_of
from ibmsim.limits.adaptive.selection import is_always_rough
from ibmsim.model.population import PopulationModel

POINTS = 301  # along a trait
_FAR = 1e9  # an unbounded trait is first searched to this many times its scale
_MOST = 20  # strategies of an unbounded trait, beyond which only those near the start are given


@dataclass(frozen=True, eq=False)
class Section:
    """Residents and mutants along one trait, with any other traits held fixed."""

    trait: str
    held: dict[str, float]
    values: Floats
    density: Floats  # of the resident: 0 where it dies out, NaN where it has no stable equilibrium
    gradient: Floats
    fitness: Floats  # [mutant, resident]; NaN where there is no resident
    landscapes: dict[float, Floats] = field(default_factory=dict)  # fitness, for a few chosen residents


@dataclass(frozen=True, eq=False)
class Invasion:
    resident: dict[str, dict[str, float]]  # `traits`, `density` and `gradient` at the initial traits
    strategies: list[Strategy]
    sections: list[Section]
    notes: list[str]
    complete: bool  # whether it was shown that the range searched holds no other strategy


def refusal(model: PopulationModel) -> str | None:
    """Why children do not resemble their parents closely enough for a strain to be defined."""
    for species in model.species:
        for birth in products_of(species):
            for name in changed_traits(birth, model.parameters):
                law = birth.laws[name]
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
    """The resident at the initial traits, the singular strategies, and a section along each trait."""
    with np.errstate(all="ignore"):
        return _Study(model).result()


class _Study:
    """`box` holds the range in which each trait is scanned."""

    def __init__(self, model: PopulationModel) -> None:
        self.model, self.residents = model, Residents(model)
        self.fitness = Fitness(self.residents)
        self.traits, self.start = self.residents.traits, self.residents.start
        self.box = self._ranges(5 * np.maximum(np.abs(self.start), self.residents.scales))
        self.searched, self.complete = self.box, False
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
        points = [] if rough else self._enclosed()
        scans = [self._scan(index, points) for index in range(len(self.traits))]
        if residents.unsettled and not points and all((s.density > 0).sum() < 3 for s in scans):
            reason = residents.unsettled[0]
            raise InputError(
                f"invasion fitness needs a resident at equilibrium, but {reason.cause}", reason.remedy
            )
        if rough:
            self.notes.append(
                "Fitness has a kink or a jump where the mutant equals the resident, so there is no selection "
                "gradient and no singular strategy. The invasibility plot still holds."
            )
        else:
            points = self._with_scanned(points, scans)
        strategies = [singular.classify(self.fitness, point, self.box, points) for point in points]
        self._remark(scans, rough, points)
        places = [point.traits for point in points]
        width = np.ptp(self.box, axis=1)
        centre = min(places, key=lambda p: np.abs((p - self.start) / width).max(), default=self.start)
        sections = [self._section(i, centre, self._view(i, places, s)) for i, s in enumerate(scans)]
        for index, section in enumerate(sections):
            self._add_landscapes(index, section, [self.start, *places])
            if rough:
                section.gradient[:] = np.nan
        return Invasion(resident, strategies, sections, self.notes, self.complete)

    def _given(self, trait: Trait) -> tuple[float, float] | None:
        """The range that the scenario sets, if it is finite."""
        grid = self.model.limit.grid.get(trait.variable.name)
        if grid and grid.range:
            return max(grid.range[0], trait.variable.low), min(grid.range[1], trait.variable.high)
        return (trait.variable.low, trait.variable.high) if np.isfinite(trait.variable.length) else None

    def _ranges(self, reach: Floats) -> Floats:
        """Those given, and for an unbounded trait this far from its start."""
        return np.array(
            [
                self._given(t) or (max(x - far, t.variable.low), min(x + far, t.variable.high))
                for t, x, far in zip(self.traits, self.start, reach, strict=True)
            ]
        )

    def _enclosed(self) -> list[Point]:
        """The strategies that interval arithmetic finds. The box grows to hold them."""
        points: list[Point] = []
        wide = self._ranges(_FAR * np.maximum(np.abs(self.start), self.residents.scales))
        for box in [self.box] if np.array_equal(wide, self.box) else [wide, self.box]:
            zeros, complete = self.fitness.singular_states(box, effort=0.15)
            if len(zeros) > _MOST and box is wide:
                continue
            found, unstable = singular.confirmed(self.residents, zeros)
            points = singular.distinct(self.residents, points + found)
            self.searched, self.complete = box, complete
            if complete:
                break
        if unstable:
            self.notes.append(
                "The gradient also vanishes where the resident's equilibrium is unstable; that is left out."
            )
        reach = np.abs([*self.box.T, *(2 * p.traits - self.start for p in points)] - self.start)
        self.box = self._ranges(reach.max(axis=0))
        return points

    def _scan(self, index: int, points: list[Point]) -> Scan:
        """Through the start. The box of an unbounded trait grows while selection leads out of it."""
        for widening in range(7):
            span = self.box[index]
            anchors = np.r_[span if self._given(self.traits[index]) else [], np.clip(0, *span)]
            values = graded(span, anchors, *((41, 1) if self.complete else (POINTS, 6)))
            marks = np.clip([self.start[index], *(point.traits[index] for point in points)], *span)
            values = np.union1d(values, marks)
            found = scan(self.residents, index, self.start, self.fitness.resolving(index, values))
            wider = self._ranges(10 * np.ptp(self.box, axis=1))[index]
            leaves = (found.selected[[0, -1]] == [-1, 1]) & (wider != span)
            if self.complete or len(self.traits) > 1 or not leaves.any() or widening == 6:
                break
            self.box[index] = np.where(leaves, wider, span)
        return found

    def _with_scanned(self, points: list[Point], scans: list[Scan]) -> list[Point]:
        """Add what other methods find, unless the search was complete."""
        pairs = zip(self.traits, scans, strict=True)
        idle = [t.label for t, s in pairs if (s.density > 0).any() and not s.selected.any()]
        if idle and (not points or len(idle) == len(scans)):
            self.notes.append(
                f"Selection does not act on {', '.join(idle)}: no singular strategy is isolated."
            )
            return []
        if self.complete:
            return points
        self.searched = self.box
        if len(scans) == 1:
            method, more = (
                f"among {len(scans[0].values)} residents",
                singular.roots_on_line(self.residents, scans[0]),
            )
        else:
            method, more = "from many starting points", singular.roots_in_box(self.residents, self.box)
        self.notes.append(f"Singular strategies were sought {method}, which may miss one.")
        return singular.distinct(self.residents, points + more)

    def _view(self, index: int, points: list[Floats], scanned: Scan) -> Floats:
        """The range, unless it is unbounded or far wider than the start and the strategies need."""
        span, trait = self.box[index], self.traits[index]
        marks = [self.start[index], *(point[index] for point in points)]
        if not points:
            marks += scanned.values[scanned.density > 0].tolist()
        margin = max(np.ptp(marks), self.residents.scales[index]) if points else np.ptp(marks) / 5
        view = np.clip([min(marks) - margin, max(marks) + margin], *span)
        chosen = self.model.limit.grid.get(trait.variable.name)
        whole = (chosen and chosen.range) or (self._given(trait) and np.ptp(view) > np.ptp(span) / 10)
        return span if whole or not np.ptp(view) else view

    def _section(self, index: int, centre: Floats, span: Floats) -> Section:
        """Evenly spaced residents, and the fitness of the same values as mutants of each."""
        trait, values = self.traits[index], np.linspace(span[0], span[1], POINTS)
        found, fitness = scan(self.residents, index, centre, values), np.full((POINTS, POINTS), np.nan)
        mutants = _along(self.residents.community(centre), trait, values)
        for i in np.flatnonzero(found.density > 0):
            community = self.residents.community(np.r_[centre[:index], values[i], centre[index + 1 :]])
            fitness[:, i] = community.fitness(trait.species, found.masses[i], mutants)
            fitness[i, i] = 0
            fault = community.fault(
                trait.species, community.values(trait.species, found.masses[i], mutants), POINTS
            )
            if fault and not any(note.startswith("A simulation") for note in self.notes):
                self.notes.append(f"A simulation could stop: {fault[1].cause}.")
        held = {t.label: float(x) for t, x in zip(self.traits, centre, strict=True) if t is not trait}
        return Section(trait.label, held, values, found.density, found.gradient, fitness)

    def _add_landscapes(self, index: int, section: Section, strategies: list[Floats]) -> None:
        """Fitness for those of these residents that lie on the section."""
        trait, held = self.traits[index], list(section.held.values())
        for strategy in [s for s in strategies if np.allclose(np.delete(s, index), held, atol=0)][:6]:
            self.residents.forget()
            community, mass = self.residents.equilibrium(strategy)
            if mass is not None and mass[trait.species] > 0:
                mutants = _along(community, trait, section.values)
                section.landscapes[float(strategy[index])] = community.fitness(trait.species, mass, mutants)

    def _remark(self, scans: list[Scan], rough: bool, points: list[Point]) -> None:
        """Notes on what was searched, and on what the scans show."""
        for trait, found, (low, high) in zip(self.traits, scans, self.searched, strict=True):
            name, values = trait.label, found.values
            if not self._given(trait):
                self.notes.append(
                    f"{name} was searched from {low:.4g} to {high:.4g}; "
                    f"`limit.grid.{trait.variable.name}.range` changes this."
                )
            if not (found.density > 0).any() and not points:
                self.notes.append(f"No resident persists at any of the {len(values)} values of {name} tried.")
            if np.isnan(found.density).any():
                without = values[np.isnan(found.density)]
                self.notes.append(
                    f"For some {name} from {without[0]:.4g} to {without[-1]:.4g} no stable resident "
                    "equilibrium was found, and invasion is not analysed there."
                )
            if len(scans) == 1 and not rough:
                self._remark_ends(trait, found)
        self.notes += [
            f"{label} does not mutate: every individual is given its initial mean, {value:.4g}."
            for label, value in self.residents.held().items()
        ]
        if any(changed_traits(b, self.model.parameters) for s in self.model.species for b in products_of(s)):
            self.notes.append(
                "Every child differs from its parent; the analysis takes the difference as small."
            )

    def _remark_ends(self, trait: Trait, found: Scan) -> None:
        """Say where selection pushes the trait out of its range, or out of the values that persist."""
        values = found.values
        for i in np.flatnonzero(found.selected):
            towards = i + int(found.selected[i])
            if 0 <= towards < len(values) and found.density[towards] == 0:
                edge, slope = last_resident(self.residents, found.masses[i], values[i], values[towards])
                if slope * found.selected[i] > 0:
                    self.notes.append(f"Selection drives {trait.label} towards extinction, near {edge:.3g}.")
            elif towards in (-1, len(values)) and trait.variable.boundary != "periodic":
                end = "its range" if values[i] in (trait.variable.low, trait.variable.high) else "the search"
                self.notes.append(
                    f"Selection pushes {trait.label} against the end of {end}, {values[i]:.4g}."
                )


def _along(community: Community, trait: Trait, values: Floats) -> Floats:
    """Mutants that differ from the resident in one trait."""
    mutants = np.repeat(community.traits[trait.species], len(values), axis=0)
    mutants[:, trait.axis] = values
    return mutants
