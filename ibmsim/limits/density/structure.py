"""What the rules say of each variable before anything is solved: is it uniform, discrete or confined?"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr, Name, Number, names
from ibmsim.formula.written import DISCRETE, Law
from ibmsim.limits.common.formulas import rate_formulas, shifts_with
from ibmsim.limits.density.kernels import OTHER, split
from ibmsim.model.events import PARTNER
from ibmsim.model.population import Census, Group, PopulationModel, Species, Variable

Key = tuple[int, str]  # a species (SPACE for an axis that all share) and a variable
Window = tuple[float, float]
SPACE = -1
_ATOMS, _ATOMS_BESIDE_CELLS = 512, 16
_WHOLE_NUMBERS = 2000  # a trait that spans more of them is put on cells


def key_of(model: PopulationModel, species: int, name: str) -> Key:
    return (SPACE if any(axis.name == name for axis in model.space) else species, name)


def variables(model: PopulationModel) -> dict[Key, Variable]:
    return {key_of(model, i, v.name): v for i, one in enumerate(model.species) for v in one.variables}


@dataclass(frozen=True)
class Source:
    """One way in which a variable gets a value."""

    key: Key
    law: Law
    reader: int  # the species whose variables the law reads
    inherited: bool
    partner: int | None = None  # and the species of `partner.VARIABLE`

    def key_read(self, model: PopulationModel, name: str) -> Key:
        """Of a name in the law."""
        if self.partner is not None and name.startswith(PARTNER):
            return key_of(model, self.partner, name.removeprefix(PARTNER))
        return key_of(model, self.reader, name)


def sources(model: PopulationModel) -> Iterator[Source]:
    for index, species in enumerate(model.species):
        states = [group.state for group in species.initial if isinstance(group, Group)]
        for state in (*states, *(event.products[0].laws for event in species.arrivals)):
            yield from (Source(key_of(model, index, name), law, index, False) for name, law in state.items())
    for index, species in enumerate(model.species):
        for event in species.actions:
            partner = event.partner.species if event.partner else None
            for product in event.products:
                drawn, prefix = product.state_laws(), PARTNER * (product.copies == "partner")
                if product.species != (partner if prefix else index):
                    traits = model.species[product.species].variable_names[len(model.space) :]
                    drawn += [(n, Law("fixed", (Name(prefix + n),))) for n in traits if n not in product.laws]
                for name, law in drawn:
                    yield Source(key_of(model, product.species, name), law, index, True, partner)


def densities(species: Species) -> list[Expr]:
    """The shapes of its initial groups over space."""
    return [group.kept.expr for group in species.initial if isinstance(group, Group) and group.kept]


def dispersals(species: Species) -> list[Law]:
    """The laws by which products of its events move."""
    return [product.dispersal for event in species.events for product in event.products if product.dispersal]


def field_cells(model: PopulationModel, key: Key) -> int:
    """The least number of cells along an axis of space that every field's cells divide."""
    index = [axis.name for axis in model.space].index(key[1]) if key[0] == SPACE else None
    return math.lcm(*(one.cells[index] for one in model.environment if one.cells and index is not None))


def censuses(model: PopulationModel) -> Iterator[tuple[Key, Floats]]:
    for index, species in enumerate(model.species):
        for census in species.initial:
            if isinstance(census, Census) and len(census.states):
                for name, column in zip(species.variable_names, census.states.T, strict=True):
                    yield key_of(model, index, name), column


def convolves(model: PopulationModel) -> bool:
    """Whether there is dispersal, a kernel of distance or a field, all of which need even cells."""
    return (
        any(map(dispersals, model.species))
        or any(one.cells for one in model.environment)
        or any(
            term.radial is not None
            for one in model.species
            for interaction in one.interactions
            for term in split(interaction, model.space)
        )
    )


def stays_uniform(model: PopulationModel, key: Key, local: bool) -> bool:
    """Whether the density is constant along an axis of space, at the start and for ever."""
    axis = variables(model)[key]
    name, wraps = axis.name, axis.boundary == "periodic"
    if key[0] != SPACE or field_cells(model, key) > 1 or any(found == key for found, _ in censuses(model)):
        return False
    everywhere = Law("uniform", (Number(axis.low), Number(axis.high)))
    for source in sources(model):
        if PARTNER + name in source.law.names:
            return False
        if source.key != key:
            if name in source.law.names:
                return False
        elif source.law != everywhere and not (wraps and source.inherited and shifts_with(source.law, name)):
            return False
    for species in model.species:
        read = [*rate_formulas(species), *(f.expr for f in species.observe.values()), *densities(species)]
        others = [law for event in species.events for law in event.draws.values()] + dispersals(species)
        others += [product.count for event in species.events for product in event.products if product.count]
        read += [argument for law in others for argument in law.arguments]
        if any(names(expr) & {name, PARTNER + name} for expr in read):
            return False
        if not wraps and dispersals(species):
            return False
        if (
            (motion := species.dynamics.get(name))
            and not wraps
            and (motion.drift or axis.boundary == "absorbing")
        ):
            return False
        for term in (t for interaction in species.interactions for t in split(interaction, model.space)):
            parts = [term.source, term.target, *term.couplings]
            if any(names(part) & {name, OTHER + name} for part in parts) or (
                term.radial and not (wraps or local)
            ):
                return False
    kernels = [interaction.kernel for one in model.environment for interaction in one.interactions]
    return not any(OTHER + name in kernel.names for kernel in kernels)


@dataclass
class Values:
    """Those that a trait can take: its atoms, and whether there are others."""

    atoms: Floats
    continuous: bool
    cut: tuple[bool, bool] = (False, False)  # atoms lie below, or above, the window


def reachable(model: PopulationModel, windows: Mapping[Key, Window]) -> dict[Key, Values]:
    """Follow fixed values from parent to child until no new ones appear."""
    every = variables(model)
    mobile = {key for key in every if key[0] == SPACE or key[1] in model.species[key[0]].dynamics}
    found = {key: Values(np.empty(0), key in mobile) for key in every}

    for key, variable in ((key, variable) for key, variable in every.items() if variable.discrete):
        low, high = math.ceil(windows[key][0]), math.floor(windows[key][1])
        found[key] = Values(np.arange(low, high + 1.0), False, (low > variable.low, high < variable.high))
        if high - low > _WHOLE_NUMBERS:
            found[key] = Values(np.empty(0), True)
        mobile.add(key)

    def add(key: Key, new: Floats, few: bool = False) -> None:
        if key in mobile:
            return
        values, variable, (low, high) = found[key], every[key], windows[key]
        new = variable.wrapped(new[np.isfinite(new)])
        slack = 1e-12 * (high - low)
        below, above = new < low - slack, new > high + slack
        values.cut = (
            values.cut[0] or bool((new[below] >= variable.low).any()),
            values.cut[1] or bool((new[above] <= variable.high).any()),
        )
        new = np.unique(np.clip(new[~below & ~above], low, high))
        atoms = values.atoms
        if new.size > 4 * _ATOMS:
            atoms = new
        else:
            close = 1e-11 * np.abs(np.r_[atoms, new]).max(initial=0)
            new = new[np.diff(new, prepend=-np.inf) > close]
            atoms = np.sort(
                np.r_[atoms, new[np.abs(new[:, None] - atoms).min(axis=1, initial=np.inf) > close]]
            )
        traits = sum(not v.values for v in model.species[key[0]].variables) - len(model.space)
        most = min(_ATOMS, round(4096 ** (1 / traits)))
        if len(atoms) > (min(most, _ATOMS_BESIDE_CELLS) if values.continuous or few else most):
            mobile.add(key)
            values.continuous, atoms = True, np.empty(0)
        values.atoms = atoms

    for key, column in censuses(model):
        add(key, column, few=bool(model.space))
    rules, before = list(sources(model)), None
    while before != (state := [(len(v.atoms), v.continuous) for v in found.values()]):
        before = state
        for source in (source for source in rules if not every[source.key].discrete):
            if source.law.name in DISCRETE and not source.law.names:
                top = laws.quantile(source.law.name, laws.arguments(source.law, {}), 1 - 1e-14)
                add(source.key, np.arange(min(float(np.nan_to_num(top)), 8 * _ATOMS) + 1.0))
                continue
            read = {name: found.get(source.key_read(model, name)) for name in sorted(source.law.names)}
            inputs = [values for values in read.values() if values is not None]
            followed = source.law.name == "fixed" and len(inputs) == len(read)
            followed = followed and math.prod(len(values.atoms) for values in inputs) <= _ATOMS**2
            found[source.key].continuous |= not followed or any(values.continuous for values in inputs)
            mesh = dict(zip(read, np.ix_(*(values.atoms for values in inputs)), strict=False))
            add(source.key, evaluate(source.law.arguments[0], mesh).ravel() if followed else np.empty(0))
    return found


def mesh_over(
    read: frozenset[str], model: PopulationModel, species: int, windows: Mapping[Key, Window]
) -> dict[str, Floats]:
    """A few values of each name, for a first look at a formula. Interactions are taken as zero."""
    keys = {name: key_of(model, species, name.removeprefix(PARTNER)) for name in sorted(read)}
    ranges = {name: windows.get(key, (0.0, 0.0)) for name, key in keys.items()}
    ranges |= {"t": (0.0, model.end)} if "t" in read else {}
    return dict(zip(ranges, np.ix_(*(np.unique(np.linspace(*r, 5)) for r in ranges.values())), strict=True))


def supports(model: PopulationModel, tail: float) -> dict[Key, Window]:
    """Where founders, immigrants and their first children lie, but for this tail on each side."""
    every = variables(model)
    found: dict[Key, Window] = {}

    def add(key: Key, low: Floats, high: Floats) -> None:
        if low.size and np.isfinite(high).any() | np.isfinite(low).any():
            least, most = found.get(key, (math.inf, -math.inf))
            ends = np.clip([min(least, low.min()), max(most, high.max())], every[key].low, every[key].high)
            found[key] = (float(ends[0]), float(ends[1]))

    for key, column in censuses(model):
        add(key, column, column)
    rules = list(sources(model))
    for source in rules + [rule for rule in rules if rule.key[0] != rule.reader]:
        finite = {key: window for key, window in found.items() if math.isfinite(window[1] - window[0])}
        args = laws.arguments(source.law, mesh_over(source.law.names, model, source.reader, finite))
        valid = laws.valid(source.law.name, args)
        low, high = (
            np.broadcast_to(laws.quantile(source.law.name, args, p), valid.shape) for p in (tail, 1 - tail)
        )
        add(source.key, low[valid & ~np.isnan(low)], high[valid & ~np.isnan(low)])
    return found


def shelter(model: PopulationModel, key: Key) -> Window:
    """Bounds that only drift can cross, on a trait that has no noise and is born in a fixed range."""
    motion = None if key[0] == SPACE else model.species[key[0]].dynamics.get(key[1])
    if motion is None or motion.noise or any(s.key == key and s.law.names for s in sources(model)):
        return -math.inf, math.inf
    return supports(model, 0).get(key, (-math.inf, math.inf))


def has_noise(species: Species) -> bool:
    return any(motion.noise for motion in species.dynamics.values())


def point_of(group: Group, name: str) -> float | None:
    law = group.state[name]
    return float(evaluate(law.arguments[0], {})) if law.name == "fixed" and not law.names else None
