"""Write a plan into the tables that compiled code reads."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sized
from typing import Any

import numpy as np

from ibmsim.formula.derivative import derivative
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.interval import Program
from ibmsim.formula.tree import ZERO, Expr, Name, Number, walk
from ibmsim.model.events import Product
from ibmsim.simulation.population.planning.breakpoints import breakpoint_times
from ibmsim.simulation.population.planning.plan import Plan, PlannedEvent, absorbed
from ibmsim.simulation.population.planning.shape import Shape, rate_columns
from ibmsim.simulation.population.planning.state import CLASSES, DISTANCE, OWN, RINGS, TIME, Tables

_BOUNDARIES = ("closed", "periodic", "absorbing")


def fill_tables(s: Tables, plan: Plan, shape: Shape, constants: Floats) -> None:
    """Set the fields of `Tables` in a blank state."""
    model = plan.model
    _put(
        s,
        constants=constants, K=model.K, volume=model.volume, end=model.end,
        species=shape.SPECIES, axes=shape.AXES,
        groups=shape.SPECIES * (1 + shape.CLONED), width=shape.WIDTH, boxed=shape.boxed,
        period=[axis.length if axis.boundary == "periodic" else math.inf for axis in model.space],
        stored=2 * [bool(one.variables) or not shape.COUNT_ONLY for one in model.species],
        variables=[len(one.variables) for one in model.species] + shape.SPECIES * [0],
        absorbed=map(absorbed, model.species),
        first_observed=_firsts(one.observe for one in model.species), observed=plan.observed,
    )  # fmt: skip
    for part in (_columns, _sums, _bounds, _terms, _events, _motions, _channels):
        _put(s, **part(plan, shape))
    s.prepare_passages(model)


def structure(s: Tables) -> dict[str, int | tuple[int, ...]]:
    """The tables that no number in the scenario affects, and which can therefore be compiled in."""
    by_value = {"limit", "adaptive", "breakpoint_count", "code", "handle", "repeated", "reads"}
    by_value |= {"passage_code", "passage_handle"}
    return {
        name: tuple(getattr(s, name).tolist()) if is_array else getattr(s, name)
        for name, dtype, is_array in Tables.layout
        if dtype == "int64" and name not in by_value
    }


def _put(s: Tables, **fields: Any) -> None:
    """Set fields from numbers and iterables."""
    for name, value in fields.items():
        assert hasattr(s, name), name
        listed = isinstance(value, Iterable) and not isinstance(value, np.ndarray)
        setattr(s, name, np.array(list(value)) if listed else value)


def _firsts(groups: Iterable[Sized]) -> list[int]:
    """Where each group starts when they are put end to end, then where the last ends."""
    return [0, *itertools.accumulate(map(len, groups))]


def _columns(plan: Plan, shape: Shape) -> dict[str, Any]:
    """The tables by species and boxed column."""
    size = (shape.SPECIES, shape.boxed)
    low, high = np.full(size, -math.inf), np.full(size, math.inf)
    boundary, discrete, relevance, changing = np.zeros((4, *size), dtype=int)
    for i, species in enumerate(plan.model.species):
        for c, variable in enumerate(species.variables):
            low[i, c], high[i, c] = variable.low, variable.high
            boundary[i, c], discrete[i, c] = _BOUNDARIES.index(variable.boundary), variable.discrete
            relevance[i, c], changing[i, c] = (
                variable.name in plan.motion_names(i),
                variable.name in species.dynamics,
            )
        relevance[i, rate_columns(plan, i)] = 2
        for c, q in enumerate(plan.frozen(i), shape.FROZEN):
            relevance[i, c] = changing[i, c] = 1
            low[i, c] = 0 if plan.sums[q].lowest >= 0 else -math.inf
        for c in range(shape.FROZEN + len(plan.frozen(i)), shape.FROZEN + len(plan.held(i))):
            relevance[i, c] = changing[i, c] = bool(species.dynamics)
    return {
        "range_low": low,
        "range_high": high,
        "boundary": boundary,
        "discrete": discrete,
        "relevance": relevance,
        "changing": changing,
    }


def _sums(plan: Plan, shape: Shape) -> dict[str, Any]:
    """The tables by sum."""
    model, sums = plan.model, plan.sums
    in_rates = plan.bounded_sums
    in_rules = {q for term in plan.terms for q in plan.sums_in(term)[len(term.partners) :]}
    reach = [_largest_square(one.interaction.within) for one in sums]
    diameter = sum(axis.length**2 for axis in model.space)

    local_sums = [shape.local_sums[one.species] for one in sums]
    return {
        "sums": len(sums),
        "counting": any(not sums[q].local for q in in_rules),
        "sum_species": (one.species for one in sums),
        "sum_source": (one.interaction.source for one in sums),
        "sum_reach": reach,
        "sum_rings": [RINGS / max(min(r, diameter), 1e-300) for r in reach] + [0],
        "sum_skips_self": (one.skips_self for one in sums),
        "sum_counted": (one.counted for one in sums),
        "sum_common": (one.common for one in sums),
        "sum_steady": map(plan.steady, range(len(sums))),
        "sum_in_rates": (q in in_rates for q in range(len(sums))),
        "sum_in_rules": (q in in_rules for q in range(len(sums))),
        "sum_local_index": (own.index(q) if q in own else -1 for q, own in enumerate(local_sums)),
    }


def _largest_square(within: float) -> float:
    """The square of a range, rounded so that comparing squares is the same as comparing distances."""
    square = within * within
    while 0 < square < math.inf and math.sqrt(math.nextafter(square, math.inf)) <= within:
        square = math.nextafter(square, math.inf)
    return square


def _bounds(plan: Plan, shape: Shape) -> dict[str, Any]:
    """The program of the interval machine: rules, kernels and the derivatives of rules."""
    model = plan.model
    inputs = OWN + 2 * shape.boxed + len(plan.sums)
    program, handles, repeated, reads = Program(model.parameters, inputs + len(plan.levels.keys)), [], [], []

    def columns(species: int, prefix: str = "", first: int = OWN) -> dict[str, int]:
        """The register of each variable."""
        return {prefix + name: first + c for c, name in enumerate(model.species[species].variable_names)}

    def add(expr: Expr, scope: dict[str, int]) -> None:
        """Append a formula, whose names are in these registers."""
        handles.append(program.add(expr, scope))
        uses = Counter(scope[n.id] for n in walk(expr) if isinstance(n, Name) and n.id in scope)
        twice = [register for register, count in uses.most_common() if count > 1 and register != DISTANCE]
        repeated.extend([*twice, DISTANCE, DISTANCE][:2])
        reads.extend([register in uses for register in range(inputs)])

    slopes = []
    for r, rule in enumerate(plan.rules):
        scope = (
            columns(rule.species) | {"t": TIME} | {name: inputs + k for name, k in plan.levels.keys.items()}
        )
        scope |= {name: OWN + 2 * shape.boxed + q for name, q in plan.sums_of(rule.species).items()}
        held = plan.held(rule.species) if r in plan.frozen_rules else []
        add(rule.expr, scope := scope | {name: c for c, name in enumerate(held, OWN + shape.FROZEN)})
        slopes += [(_slope(plan, r, q), scope) for q in rule.needs if shape.TANGENTS]
    for one in plan.sums:
        other = columns(one.interaction.source, "other.", OWN + shape.boxed)
        add(one.kernel, columns(one.species) | other | ({"distance": DISTANCE} if model.space else {}))
    for slope, scope in slopes:
        add(slope, scope)
    return {
        "rules": len(plan.rules),
        "code": program.code,
        "registers": program.registers(),
        "handle": handles,
        "repeated": repeated,
        "reads": reads,
        "first_need": _firsts(rule.needs for rule in plan.rules),
        "need": (q for rule in plan.rules for q in rule.needs),
    }


def _slope(plan: Plan, rule: int, q: int) -> Expr:
    """The derivative of a rule by a sum: 0 if the sum is known at no cost, and infinite at a jump."""
    if not plan.has_tangent(rule):
        return Number(math.inf)
    return derivative(plan.rules[rule].expr, plan.sums[q].interaction.name) if plan.costly(q) else ZERO


def _terms(plan: Plan, shape: Shape) -> dict[str, Any]:
    """The tables by term."""
    terms = plan.terms

    return {
        "terms": len(terms),
        "first_term": _firsts([t for t in terms if plan.species_of(t) == i] for i in range(shape.SPECIES)),
        "term_kind": (term.kind for term in terms),
        "term_species": map(plan.species_of, terms),
        "term_rule": (term.rule for term in terms),
        "term_sum": (term.partners[0] if term.partners else -1 for term in terms),
        "term_event": (term.event for term in terms),
        "term_share": (term.share for term in terms),
        "term_step": (_fast_step(plan, plan.events[term.event]) for term in terms),
        "term_alone": [bool(t.partners) and plan.sums[t.partners[0]].skips_self for t in terms] + [False],
        "first_factor": _firsts(term.partners[1:] for term in terms),
        "factor": (q for term in terms for q in term.partners[1:]),
    }


def _fast_step(plan: Plan, planned: PlannedEvent) -> int:
    """-1 if an event only removes its actor, 1 if it only copies the actor's row, and else 0."""
    event = planned.written
    if event.actor is None or event.partner or event.draws or event.releases:
        return 0
    if event.removes_actor:
        return 0 if event.products else -1
    return int(event.products == (Product(event.actor),) and not plan.model.species[event.actor].dynamics)


def _events(plan: Plan, shape: Shape) -> dict[str, Any]:
    """The tables by event, product and draw."""
    events, products, counters = plan.events, plan.products, plan.counters
    written, everyone = [event.written for event in events], range(shape.SPECIES)
    released = {
        k: plan.levels.keys[n] for e in events for k, n in zip(e.releases, e.written.releases, strict=True)
    }
    columns = [f"{plan.model.species[event.species].name}.{event.written.counter}" for event in events]
    return {
        "event_species": (event.species for event in events),
        "event_has_actor": (e.actor is not None for e in written),
        "event_reads_actor": (
            e.actor is not None and any((e.products, e.partner, e.draws, e.releases)) for e in written
        ),
        "event_rule": (event.rule for event in events),
        "event_removes_actor": (e.removes_actor for e in written),
        "event_partner": (event.partner for event in events),
        "event_partner_weight": (event.partner_weight for event in events),
        "event_removes_partner": (bool(e.partner and e.partner.removed) for e in written),
        "event_first_draw": (event.draws.start for event in events),
        "event_last_draw": (event.draws.stop for event in events),
        "event_named": (bool(event.written.counter) for event in events),
        "event_counter": (
            counters.index(column) if e.counter else len(counters)
            for e, column in zip(written, columns, strict=True)
        ),
        "event_first_release": (event.releases.start for event in events),
        "event_last_release": (event.releases.stop for event in events),
        "draw_level": (released.get(k, 0) for k in range(len(plan.draws))),
        "first_felt": _firsts(map(plan.felt, everyone)),
        "felt": (plan.levels.keys[name] for i in everyone for name in plan.felt(i)),
        "event_trigger": (event.trigger for event in events),
        "first_threshold": _firsts(map(plan.thresholds, everyone)),
        "threshold_event": (k for i in everyone for k in plan.thresholds(i)),
        "watched": map(plan.watched, everyone),
        "tallies": len(plan.tallied),
        **{
            f"tally_{name}": [t[k] for t in plan.tallied.values()]
            for k, name in enumerate(("species", "column", "value"))
        },
        "first_product": _firsts(event.products for event in events),
        "product_species": (product.written.species for product in products),
        "product_copies_partner": (product.written.copies == "partner" for product in products),
        "product_same": (product.written.same for product in products),
        "product_has_second_parent": (product.has_second_parent for product in products),
        "product_count": (product.count for product in products),
        "product_kept": (product.kept for product in products),
        "product_chance": (product.chance for product in products),
        "product_first_draw": (product.draws.start for product in products),
        "product_mutant": (product.mutant for product in products),
        "product_last_draw": (product.draws.stop for product in products),
        "draw_column": (draw.column for draw in plan.draws),
    }


def _motions(plan: Plan, shape: Shape) -> dict[str, Any]:
    """The tables by motion, and the settings of steps."""
    model, everyone = plan.model, range(shape.SPECIES)
    contact = 2 * min(
        (one.interaction.within for one in plan.sums if one.interaction.within), default=math.inf
    )
    cell = min(
        (a.length / n for one in model.environment for a, n in zip(model.space, one.cells, strict=False)),
        default=math.inf,
    )
    lengths = [model.species[m.species].variables[m.column].length for m in plan.motions]
    return {
        "first_motion": _firsts(species.dynamics for species in model.species),
        "motion_column": (m.column for m in plan.motions),
        "motion_drift": (m.drift for m in plan.motions),
        "motion_growth": map(plan.growth_rate, plan.motions),
        "motion_noise": (m.noise for m in plan.motions),
        "motion_length": (
            min(length, contact, 4 * cell) if m.column < shape.AXES else length
            for m, length in zip(plan.motions, lengths, strict=True)
        ),
        "stepped": (plan.stepped(i) * (1 + (i in shape.noisy_species)) for i in everyone),
        "narrow_rule": (r in shape.narrow_rules for r in range(len(plan.rules))),
        "coupled_feature": shape.coupled_features,
        "square_root_wall": shape.square_root_walls,
        "first_frozen": _firsts(map(plan.frozen, everyone)),
        "frozen": (q for i in everyone for q in plan.frozen(i)),
        "drives_motion": (
            any(plan.sums[q].interaction.source == i for j in everyone for q in plan.frozen(j))
            for i in everyone
        ),
        "longest_step": model.run.step or model.end / (200 if shape.SDE else 20),
        "break_times": (times := breakpoint_times(plan)),
        "breakpoint_count": len(times),
        "adaptive": model.run.step is None,
        # Under coupling the step of the sums limits the accuracy anyway.
        "tolerance": 1e-4 if shape.COUPLED else 1e-6,
    }


def _channels(plan: Plan, shape: Shape) -> dict[str, Any]:
    """The tables by channel. Unused entries repeat a used one, so that a table can become a constant."""
    size, local_sums = (shape.SPECIES, max(shape.CHANNELS, 1)), max(map(len, shape.local_sums))
    near = [plan.terms[term].partners[0] for channels in shape.channels for term, side in channels if side]
    term, sums = np.full(size, -1), np.full(size, near[0] if near else 0)
    side, partner = np.zeros((2, *size), dtype=int)
    for species, channels in enumerate(shape.channels if shape.CELLS else []):
        for m, channel in enumerate(channels, size[1] - len(channels)):
            term[species, m], side[species, m] = channel
            if channel[1]:
                sums[species, m] = q = plan.terms[channel[0]].partners[0]
                partner[species, m] = (
                    plan.sums[q].interaction.source if channel[1] > 0 else plan.sums[q].species
                )
    return {
        "channels": size[1],
        "channel_term": term,
        "channel_side": side,
        "channel_sum": sums,
        "channel_partner": partner,
        "local_sums": local_sums,
        "levels": min(int(CLASSES ** (1 / local_sums) + 1e-9), 64) if local_sums else 1,
    }
