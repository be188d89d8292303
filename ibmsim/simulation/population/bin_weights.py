"""Build the table from which the bin engine draws: one entry per term and bin, or pair of bins."""

import math

from ibmsim.simulation.population.bounds import bound_term, load, load_sums, set_cap
from ibmsim.simulation.population.state import ARRIVAL, CLASSES, COUNT, OWN, ROOM, State
from ibmsim.simulation.population.storage import relocate


def cap_bins(s: State) -> None:
    """Counts wander like random walks, so this slack lasts for about ten times the cost of a refresh."""
    for species in range(s.species):
        for unit in range(s.first_unit[species], s.first_unit[species + 1]):
            n = s.units[4 * unit + COUNT]
            slack = 2 + 0.02 * n + math.sqrt(40 * s.cost * n / max(s.living, 1))
            if s.sum_cost > 0:
                # Slack also leaves a sum in doubt, and then it must be worked out.
                bins = s.first_unit[s.species]
                slack = min(slack, 1 + (20 * s.cost * s.living / (s.sum_cost * bins * bins)) ** (1 / 3))
            set_cap(s, unit, n, s.total[species], slack)
            if s.units[4 * unit + ROOM] <= s.cap[unit] and not s.status:
                relocate(s, unit)


def weigh_bins(s: State) -> None:
    nobody = s.first_unit[s.groups]  # a unit of one, for entries that need no individual or no partner
    s.entries, s.rate = 0, 0.0
    for species in range(s.species):
        first = s.first_unit[species]
        # One more round than there are bins, for the arrivals.
        for unit in range(first, s.first_unit[species + 1] + 1):
            arrivals = unit == s.first_unit[species + 1]
            if not arrivals:
                if not (s.cap[unit] and load(s, unit, OWN)):
                    continue
                load_sums(s, species, unit)
            for term in range(s.first_term[species], s.first_term[species + 1]):
                if (s.term_kind[term] == ARRIVAL) == arrivals:
                    k = 0 if arrivals else unit - first
                    bound_term(s, term, k)
                    _add_entries(s, term, k, nobody if arrivals else unit)
    s.cost = 60 + s.entries / 2 + 6 * s.terms * nobody / s.species + s.counting * nobody * nobody / 16


def _add_entries(s: State, term: int, k: int, unit: int) -> None:
    low, high = s.term_low[term * CLASSES + k], s.term_high[term * CLASSES + k]
    for f in range(s.first_factor[term], s.first_factor[term + 1]):
        low, high = 0.0, high * _largest_estimate(s, s.factor[f], k)
    q, weight = s.term_sum[term], s.term_share[term] * s.cap[unit]
    if q >= 0 and s.absorbed[s.sum_source[q]]:
        low = 0.0  # the partner must be looked at, for it may be gone
    first = s.first_unit[s.sum_source[q] if q >= 0 else s.groups]
    bins = s.first_unit[s.sum_source[q] + 1] - first if q >= 0 else 1
    for b in range(bins):
        least, most, pairs = low, high, weight
        if q >= 0:
            at = s.first_pair[q] + k * bins + b
            least, most, pairs = (
                low * s.kernel_low[at],
                high * s.kernel_high[at],
                weight * s.cap[first + b] / s.K,
            )
        if pairs > 0 and most > 0:
            e = s.entries
            s.entry_term[e], s.entry_unit[e], s.entry_partner[e] = term, unit, first + b
            s.entry_cut[e], s.entry_bound[e], s.entry_sure[e] = pairs * most, most, least / most
            s.rate += pairs * most
            s.entries += 1


def _largest_estimate(s: State, q: int, k: int) -> float:
    first = s.first_unit[s.sum_source[q]]
    bins, size, most = s.first_unit[s.sum_source[q] + 1] - first, 0, 0.0
    for b in range(bins):
        size += s.cap[first + b]
        most = max(most, s.kernel_high[s.first_pair[q] + k * bins + b])
    return most * size / s.K


def build_alias(s: State) -> None:
    """Walker's alias table, by Vose's method. Light entries stack up from one end of `entry_work`."""
    n, light, heavy = s.entries, 0, s.entries
    for e in range(n):
        s.entry_cut[e] *= n / s.rate
        s.entry_alias[e] = e
        s.entry_work[light] = s.entry_work[heavy - 1] = e
        light += s.entry_cut[e] < 1
        heavy -= s.entry_cut[e] >= 1
    while light > 0 and heavy < n:
        small, large = s.entry_work[light - 1], s.entry_work[heavy]
        s.entry_alias[small] = large
        s.entry_cut[large] -= 1 - s.entry_cut[small]
        s.entry_work[light - 1] = large
        sinks = s.entry_cut[large] < 1
        light -= not sinks
        heavy += sinks
    s.gap = 1 / s.rate
