"""How many individuals a replicate may hold."""

from collections.abc import Sequence

from ibmsim.errors import CappedError, InputError
from ibmsim.machine import available_cores, usable_memory
from ibmsim.model.population import PopulationModel
from ibmsim.simulation.initial import initial_count


def population_limit(model: PopulationModel, bytes_each: Sequence[int], most: int = 2**31 - 3) -> int:
    """`run.max_individuals`, or what leaves room for a replicate on every core. Refuses a larger start."""
    counts = [initial_count(species) for species in model.species]
    counted = sum(n for n, size in zip(counts, bytes_each, strict=True) if not size)
    # A mere count needs no memory, but its growth must still end in seconds.
    limit = fits = max(10**8, 100 * counted)
    if any(bytes_each):
        fits = int(0.8 * usable_memory().total / max(bytes_each))
        share = fits // (2 * min(model.run.replicates, available_cores()))
        most = min(most, 2 * 10**8 + 100 * counted)
        limit, fits = min(max(share, 2 * (sum(counts) - counted)), fits) + 100 * counted, fits + counted
    limit = min(model.run.max_individuals or limit, most)
    if sum(counts) > min(limit, fits):
        which = "run.max_individuals" if limit == model.run.max_individuals and limit < fits else "what fits"
        cause = f"the run would start with {sum(counts):,} individuals, but {which} is {min(limit, fits):,}"
        raise InputError(cause, "Lower K or the initial size, or solve the limit instead.", model.name)
    return limit


def capped(limit: int, time: float) -> CappedError:
    remedy = "If it should grow so large, raise run.max_individuals; else lower K or add competition."
    return CappedError(f"the population passed {limit:,} individuals at t = {time:.6g}", remedy)
