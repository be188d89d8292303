"""The trait substitution sequence: residents at equilibrium, and one successful mutant at a time.

Mutants are proposed at rate μ b n and succeed with chance max(f, 0) / b, so the jumps are exact. Where a
mutant and its parent coexist, the sequence goes on from their joint equilibrium.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from ibmsim.errors import RunError, at_time
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.adaptive.community import Community
from ibmsim.limits.adaptive.equation import substitution_equation as equation
from ibmsim.limits.adaptive.equilibrium import settle
from ibmsim.limits.adaptive.invasion import invade
from ibmsim.limits.adaptive.mutation import Mutations, mutations_of
from ibmsim.limits.adaptive.rates import rates_of
from ibmsim.limits.adaptive.scope import FEATURES
from ibmsim.limits.adaptive.scope import evolution_refusal as refusal
from ibmsim.limits.adaptive.selection import trait_scales
from ibmsim.limits.common import generators
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays, progress_arrays

__all__ = ["FEATURES", "equation", "prepare", "refusal"]

_BATCHES = (64, 8192)  # mutants tried at once: at first, and at most while none succeeds
_SECONDS = 0.1  # of work in one call of `advance`


@dataclass(frozen=True)
class _Next:
    """The next success, fault or end of a batch."""

    time: float
    tried: int = 0
    species: int = 0
    parent: int = 0
    mutant: Floats | None = None
    fault: RunError | None = None


class Substitution:
    """The process: a model, ready to start or resume replicates."""

    compile_seconds = 0.0

    def __init__(self, model: PopulationModel) -> None:
        self.model, self.rates, self.mutations = model, rates_of(model), mutations_of(model)
        self.initial = Community.initial(model, self.rates)
        with np.errstate(all="ignore"):
            self.first_row = self.initial[0].row(self.initial[1], model.K, 0.0)
            mass = settle(*self.initial)
        self.settled = self.initial[0].only(mass > 0), mass[mass > 0]

    def start(self, seed: np.random.SeedSequence) -> Sequence:
        """A replicate at time 0."""
        return Sequence(self, generators.fresh(seed))

    def resume(self, saved: Arrays) -> Sequence:
        """The replicate that `Sequence.save` stored."""
        path = Sequence(self, generators.restored(saved["random"]))
        path.community = Community(self.rates, [saved[f"traits.{s}"] for s in range(len(self.rates))])
        path.mass, path.coexistence = saved["mass"], saved["coexistence"]
        path.time, path.since = saved["times"].tolist()
        path.events, path.proposals, path.batch, path.extinction = saved["counts"].tolist()
        return path

    def restart(self, portable: Arrays, seed: np.random.SeedSequence) -> Sequence:
        path, traits, masses = self.start(seed), [], []
        for species in self.model.species:
            masses.append(portable[f"species/{species.name}/mass"])
            columns = [portable[f"species/{species.name}/state/{name}"] for name in species.variable_names]
            traits.append(np.column_stack([np.empty((len(masses[-1]), 0)), *columns]))
        path.community, path.mass = Community(self.rates, traits), np.concatenate(masses)
        # The wait for the next mutant has no memory, so it begins anew at the time reached.
        path.time = path.since = portable["time"].item()
        path.events, path.proposals = portable["events"].item(), portable["proposals"].item()
        path.coexistence, path.extinction = portable["coexistence"], portable["extinction"].item()
        return path


def prepare(model: PopulationModel) -> Substitution:
    """The substitution sequence of a model."""
    return Substitution(model)


class Sequence:
    """One replicate. `events` counts invasions, and `proposals` mutants."""

    def __init__(self, process: Substitution, rng: np.random.Generator) -> None:
        self.process, self.rng = process, rng
        self.community, self.mass = process.settled
        self.time, self.events, self.proposals = 0.0, 0, 0
        self.since, self.batch = 0.0, _BATCHES[0]  # when the pending batch began, and its size
        self.coexistence = np.zeros(0)  # of the first: time, species, parent's traits, mutant's traits
        self.extinction = False  # whether an invasion has wiped out a species
        self._pending: _Next | None = None
        self._random = np.zeros(0, np.uint64)  # before the pending batch, which a resumed path draws again

    def advance(self, times: Floats, rows: Floats) -> int:
        """Fill rows at the first of these times, for a bounded amount of work. Returns how many."""
        filled, deadline = int(times[0] == 0), perf_counter() + _SECONDS
        rows[:filled] = self.process.first_row
        with np.errstate(all="ignore"):
            while perf_counter() < deadline:
                pending = self._pending = self._pending or self._draw()
                filled = self._record(times, rows, filled, int(np.searchsorted(times, pending.time)))
                if filled == len(times):
                    break
                try:
                    self._apply(pending)
                except RunError as error:
                    if filled:
                        break
                    raise at_time(error, pending.time) from None
        self.time = float(times[-1]) if filled == len(times) else max(self.time, self.since)
        return filled

    def snapshot(self) -> Arrays:
        """The traits and masses of the present strains."""
        community, mass = self.process.initial if self.time == 0 else (self.community, self.mass)
        return community.snapshot(mass)

    def records(self) -> Arrays:
        """The first mutant that coexisted with its parent, if any did."""
        if not len(self.coexistence):
            return {}
        parent, mutant = np.split(self.coexistence[2:], 2)
        first = {"time": self.coexistence[:1], "species": self.coexistence[1:2].astype(np.int64)}
        return {f"coexistence.{k}": v for k, v in (first | {"parent": parent, "mutant": mutant}).items()}

    def notes(self) -> list[str]:
        """What the user should know of this replicate."""
        notes = ["An invasion drives a species extinct."] if self.extinction else []
        if len(self.coexistence):
            species, middle = int(self.coexistence[1]), self.coexistence[2:].reshape(2, -1).mean(axis=0)
            # Rounded, so that replicates which agree give one note between them.
            first, mass = self.process.settled
            with np.errstate(all="ignore"):
                unit = 10 ** np.floor(np.log10(trait_scales(first, species, middle, mass) / 4))
            place = self.community.describe(species, np.round(middle / unit) * unit + 0.0)
            notes.append(
                f"Near {place} a mutant `{self.process.model.species[species].name}` first coexists with its "
                "parent; the sequence goes on from the polymorphic equilibrium."
            )
        return notes

    def save(self) -> Arrays:
        """All that `resume` needs."""
        return {
            **{f"traits.{s}": traits for s, traits in enumerate(self.community.traits)},
            "mass": self.mass,
            "coexistence": self.coexistence,
            "times": np.array([self.time, self.since]),
            "counts": np.array([self.events, self.proposals, self.batch, self.extinction]),
            "random": self._random if self._pending else generators.saved(self.rng),
        }

    def portable(self, saved: Arrays) -> Arrays:
        arrays = progress_arrays(self.time, self.events, self.proposals, saved["random"][:4])
        arrays |= {"coexistence": self.coexistence, "extinction": np.array(bool(self.extinction))}
        strains = zip(self.process.model.species, self.community.traits, self.community.slices, strict=True)
        for species, traits, part in strains:
            arrays[f"species/{species.name}/mass"] = self.mass[part]
            for name, values in zip(species.variable_names, traits.T, strict=True):
                arrays[f"species/{species.name}/state/{name}"] = values
        return arrays

    def _record(self, times: Floats, rows: Floats, start: int, stop: int) -> int:
        """Fill rows from the present state. Returns the first that is left."""
        K, timed = self.process.model.K, any(rates.observed for rates in self.process.rates)
        if timed:
            for index in range(start, stop):
                rows[index] = self.community.row(self.mass, K, times[index])
        elif start < stop:
            rows[start:stop] = self.community.row(self.mass, K, times[start])
        return max(start, stop)

    def _draw(self) -> _Next:
        """Each kind of mutation is a Poisson process, so all but the first to act may be forgotten."""
        self._random = generators.saved(self.rng)
        try:
            self.community.check(self.mass)
            return min(map(self._try, self.process.mutations), key=lambda pending: pending.time)
        except RunError as error:
            return _Next(self.since, fault=error)

    def _try(self, mutations: Mutations) -> _Next:
        """The first of a batch of mutants of one kind that invades or has a faulty rate."""
        community, mass, species, rng = self.community, self.mass, mutations.species, self.rng
        values = community.values(species, mass)
        supply = mutations.supply(values, mass[community.slices[species]]).cumsum()
        if not (len(supply) and supply[-1] > 0):
            return _Next(math.inf)
        parents = supply.searchsorted(supply[-1] * rng.random(self.batch), side="right")
        inherited = {name: value[parents] for name, value in values.items()}
        mutants = mutations.draw(inherited, community.traits[species][parents], rng)
        born = np.flatnonzero(~np.isnan(mutants).any(axis=1))
        rates, values = community.rates[species], community.values(species, mass, mutants[born])
        success = rates.growth.value(values) > rates.gain(values) * rng.random(len(born))
        first = int(success.argmax()) if success.any() else len(born)
        fault = community.fault(species, values, len(born))
        if fault and fault[0] > first:
            fault = None
        first = fault[0] if fault else first
        tried = int(born[first]) + 1 if first < len(born) else self.batch
        time = self.since + rng.standard_gamma(tried) / supply[-1]
        mutant = mutants[tried - 1] if first < len(born) else None
        return _Next(time, tried, species, int(parents[tried - 1]), mutant, fault[1] if fault else None)

    def _apply(self, pending: _Next) -> None:
        """Move on to the end of a batch."""
        if pending.fault:
            raise pending.fault
        if pending.mutant is None:
            self.batch = min(4 * self.batch, _BATCHES[1])
        else:
            self._invade(pending, pending.mutant)
            self.events += 1
            self.batch = max(self.batch // 4, _BATCHES[0])
        self.proposals += pending.tried
        self.since, self._pending = pending.time, None

    def _invade(self, pending: _Next, mutant: Floats) -> None:
        """Replace the community by the outcome of an invasion."""
        species, parent = pending.species, pending.parent
        community, mass = invade(self.community, self.mass, species, parent, mutant)
        own = mass[community.slices[species]]
        if own[parent] > 0 and own[-1] > 0 and not len(self.coexistence):
            self.coexistence = np.r_[pending.time, species, community.traits[species][parent], mutant]
        left = community.only(mass > 0)
        if any(
            len(old) and not len(new) for old, new in zip(self.community.traits, left.traits, strict=True)
        ):
            self.extinction = True
        self.community, self.mass = left, mass[mass > 0]
