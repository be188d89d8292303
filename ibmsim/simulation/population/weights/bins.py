"""Build the alias table from which the bin engine draws: an entry per term and bin, or pair of bins."""

import math

from ibmsim.simulation.population.bounds.boxes import load, set_cap
from ibmsim.simulation.population.bounds.terms import bound_term, load_sums
from ibmsim.simulation.population.planning.state import ARRIVAL, CLASSES, OWN
from ibmsim.simulation.population.storage.pool import relocate
from ibmsim.simulation.population.storage.state import COUNT, ROOM
from ibmsim.simulation.population.weights.state import WeightState


def cap_bins(s: WeightState) -> None:
    """Set the floor and cap of each bin, and give it room for one more than its cap.

    Counts wander like random walks, so this slack lasts for about ten times the cost of a refresh.
    """
    for species in range(s.species):
        for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
            n = s.buckets[4 * bucket + COUNT]
            slack = 2 + 0.02 * n + math.sqrt(40 * s.cost * n / max(s.living, 1))
            if s.sum_cost > 0:
                # Slack also leaves a sum uncertain, and then it must be worked out.
                bins = s.first_bucket[s.species]
                slack = min(slack, 1 + (20 * s.cost * s.living / (s.sum_cost * bins * bins)) ** (1 / 3))
            set_cap(s, bucket, n, s.total[species], slack)
            if s.buckets[4 * bucket + ROOM] <= s.cap[bucket] and not s.status:
                relocate(s, bucket)


def weigh_bins(s: WeightState) -> None:
    """Bound every term in every bin, and list the entries with their rates of proposal."""
    sentinel = s.first_bucket[s.groups]  # a bucket of one, for entries that need no individual or no partner
    s.entries, s.rate = 0, 0.0
    for species in range(s.species):
        first = s.first_bucket[species]
        # One more round than there are bins, for the arrivals.
        for bucket in range(first, s.first_bucket[species + 1] + 1):
            arrivals = bucket == s.first_bucket[species + 1]
            if not arrivals:
                if not (s.cap[bucket] and load(s, bucket, OWN)):
                    continue
                load_sums(s, species, bucket)
            for term in range(s.first_term[species], s.first_term[species + 1]):
                if (s.term_kind[term] == ARRIVAL) == arrivals:
                    k = 0 if arrivals else bucket - first
                    bound_term(s, term, k)
                    _add_entries(s, term, k, sentinel if arrivals else bucket)
    s.cost = 60 + s.entries / 2 + 6 * s.terms * sentinel / s.species + s.counting * sentinel * sentinel / 16


def _add_entries(s: WeightState, term: int, k: int, bucket: int) -> None:
    """Add a term's entry for the k-th bin of its species, or one for each bin of its partner."""
    low, high = s.term_low[term * CLASSES + k], s.term_high[term * CLASSES + k]
    for f in range(s.first_factor[term], s.first_factor[term + 1]):
        low, high = 0.0, high * _largest_estimate(s, s.factor[f], k)
    q, weight = s.term_sum[term], s.term_share[term] * s.cap[bucket]
    if q >= 0 and s.absorbed[s.sum_source[q]]:
        low = 0.0  # the partner must be advanced, for it may have been absorbed
    first = s.first_bucket[s.sum_source[q] if q >= 0 else s.groups]
    bins = s.first_bucket[s.sum_source[q] + 1] - first if q >= 0 else 1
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
            s.entry_term[e], s.entry_bucket[e], s.entry_partner[e] = term, bucket, first + b
            s.entry_cut[e], s.entry_bound[e], s.entry_squeeze[e] = pairs * most, most, least / most
            s.rate += pairs * most
            s.entries += 1


def _largest_estimate(s: WeightState, q: int, k: int) -> float:
    """The most that a sum's estimate from one uniform partner can be, for a member of the k-th bin."""
    first = s.first_bucket[s.sum_source[q]]
    bins, size, most = s.first_bucket[s.sum_source[q] + 1] - first, 0, 0.0
    for b in range(bins):
        size += s.cap[first + b]
        most = max(most, s.kernel_high[s.first_pair[q] + k * bins + b])
    return most * size / s.K


def build_alias(s: WeightState) -> None:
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
    s.mean_wait = 1 / s.rate
