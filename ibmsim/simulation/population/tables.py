"""Write a plan into the tables that compiled code reads."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sized
from typing import Any

import numpy as np

from ibmsim.formula.derivative import derivative
from ibmsim.formula.interval import Program
from ibmsim.formula.tree import ZERO, Expr, Name, Number, walk
from ibmsim.simulation.population.plan import Kind, Plan, Term, absorbed
from ibmsim.simulation.population.shape import Shape, rate_columns
from ibmsim.simulation.population.state import CLASSES, DISTANCE, OWN, SHELLS, TIME, State, Tables
from ibmsim.simulation.population.steps import sudden_times

_BOUNDARIES = ("closed", "periodic", "absorbing")


def fill_tables(plan: Plan, shape: Shape, constants: list[float]) -> State:
    model, s = plan.model, State()
    _put(
        s,
        constants=constants, K=model.K, end=model.end, species=shape.SPECIES, axes=shape.AXES,
        groups=shape.SPECIES * (1 + shape.CLONED), width=shape.WIDTH, boxed=shape.boxed,
        period=[axis.length if axis.boundary == "periodic" else math.inf for axis in model.space],
        stored=2 * [bool(one.variables) or not shape.BARE for one in model.species],
        variables=[len(one.variables) for one in model.species] + shape.SPECIES * [0],
        absorbed=map(absorbed, model.species),
        first_observed=_firsts(one.observe for one in model.species), observed=plan.observed,
    )  # fmt: skip
    for part in (_columns, _sums, _bounds, _terms, _motions, _moves):
        _put(s, **part(plan, shape))
    return s


def structure(s: State) -> dict[str, int | tuple[int, ...]]:
    """The tables that no number in the scenario affects, and which can therefore be compiled in."""
    by_value = ("limit", "adaptive", "suddens", "code", "handle", "repeated", "reads")
    return {
        name: tuple(getattr(s, name).tolist()) if is_array else getattr(s, name)
        for name, dtype, is_array in Tables.layout
        if dtype == "int64" and name not in by_value
    }


def _put(s: State, **fields: Any) -> None:
    for name, value in fields.items():
        assert hasattr(s, name), name
        setattr(s, name, np.array(list(value)) if isinstance(value, Iterable) else value)


def _firsts(groups: Iterable[Sized]) -> list[int]:
    return [0, *itertools.accumulate(map(len, groups))]


def _columns(plan: Plan, shape: Shape) -> dict[str, Any]:
    size = (shape.SPECIES, shape.boxed)
    low, high = np.full(size, -math.inf), np.full(size, math.inf)
    boundary, watched, changing = np.zeros((3, *size), dtype=int)
    for i, species in enumerate(plan.model.species):
        for c, variable in enumerate(species.variables):
            low[i, c], high[i, c] = variable.low, variable.high
            boundary[i, c] = _BOUNDARIES.index(variable.boundary)
            watched[i, c], changing[i, c] = (
                variable.name in plan.motion_names(i),
                variable.name in species.dynamics,
            )
        watched[i, rate_columns(plan, i)] = 2
        for c, q in enumerate(plan.frozen(i), shape.FROZEN):
            watched[i, c] = changing[i, c] = 1
            low[i, c] = 0 if plan.sums[q].lowest >= 0 else -math.inf
    return {
        "range_low": low,
        "range_high": high,
        "boundary": boundary,
        "watched": watched,
        "changing": changing,
    }


def _sums(plan: Plan, shape: Shape) -> dict[str, Any]:
    model, sums = plan.model, plan.sums
    in_rates = {q for term in plan.terms for q in plan.sums_in(term)}
    in_rules = {q for term in plan.terms for q in plan.sums_in(term)[len(term.partners) :]}
    reach = [_largest_square(one.interaction.within) for one in sums]
    diameter = sum(axis.length**2 for axis in model.space)

    crowds = [shape.crowds[one.species] for one in sums]
    return {
        "sums": len(sums),
        "counting": any(not sums[q].local for q in in_rules),
        "sum_species": (one.species for one in sums),
        "sum_source": (one.interaction.source for one in sums),
        "sum_reach": reach,
        "sum_rings": [SHELLS / max(min(r, diameter), 1e-300) for r in reach] + [0],
        "sum_skips_self": (one.skips_self for one in sums),
        "sum_counted": (one.counted for one in sums),
        "sum_common": (one.common for one in sums),
        "sum_steady": map(plan.steady, range(len(sums))),
        "sum_in_rates": (q in in_rates for q in range(len(sums))),
        "sum_in_rules": (q in in_rules for q in range(len(sums))),
        "sum_crowd": (own.index(q) if q in own else -1 for q, own in enumerate(crowds)),
    }


def _largest_square(within: float) -> float:
    """So that comparing squares gives the same answer as comparing distances."""
    square = within * within
    while 0 < square < math.inf and math.sqrt(math.nextafter(square, math.inf)) <= within:
        square = math.nextafter(square, math.inf)
    return square


def _bounds(plan: Plan, shape: Shape) -> dict[str, Any]:
    model = plan.model
    inputs = OWN + 2 * shape.boxed + len(plan.sums)
    program, handles, repeated, reads = Program(model.parameters, inputs), [], [], []

    def columns(species: int, prefix: str = "", first: int = OWN) -> dict[str, int]:
        return {prefix + name: first + c for c, name in enumerate(model.species[species].variable_names)}

    def add(expr: Expr, scope: dict[str, int]) -> None:
        handles.append(program.add(expr, scope))
        uses = Counter(scope[n.id] for n in walk(expr) if isinstance(n, Name) and n.id in scope)
        twice = [register for register, count in uses.most_common() if count > 1 and register != DISTANCE]
        repeated.extend([*twice, DISTANCE, DISTANCE][:2])
        reads.extend([register in uses for register in range(inputs)])

    moving = {r for m in plan.motions for r in (m.drift, m.noise)}
    slopes = []
    for r, rule in enumerate(plan.rules):
        frozen = {q: OWN + shape.FROZEN + k for k, q in enumerate(plan.frozen(rule.species)) if r in moving}
        sums = {
            name: frozen.get(q, OWN + 2 * shape.boxed + q) for name, q in plan.sums_of(rule.species).items()
        }
        add(rule.expr, scope := columns(rule.species) | sums | {"t": TIME})
        slopes += [(_slope(plan, r, q), scope) for q in rule.needs if shape.TANGENTS]
    for one in plan.sums:
        other = columns(one.interaction.source, "other.", OWN + shape.boxed)
        add(one.kernel, columns(one.species) | other | ({"distance": DISTANCE} if model.space else {}))
    for slope, scope in slopes:
        add(slope, scope)
    return {
        "rules": len(plan.rules),
        "code": program.code,
        "low": program.registers(),
        "high": program.registers(),
        "handle": handles,
        "repeated": repeated,
        "reads": reads,
        "first_need": _firsts(rule.needs for rule in plan.rules),
        "need": (q for rule in plan.rules for q in rule.needs),
    }


def _slope(plan: Plan, rule: int, q: int) -> Expr:
    """A sum that is known at no cost needs no tangent."""
    if not plan.has_tangent(rule):
        return Number(math.inf)
    return derivative(plan.rules[rule].expr, plan.sums[q].interaction.name) if plan.dear(q) else ZERO


def _terms(plan: Plan, shape: Shape) -> dict[str, Any]:
    terms, events = plan.terms, plan.events

    def step(term: Term) -> int:
        if term.event < 0:
            return -1
        event, species = events[term.event], plan.species_of(term)
        copies = term.kind != Kind.ARRIVAL and event.child == species and not event.draws
        return int(copies and not plan.model.species[species].dynamics)

    return {
        "terms": len(terms),
        "first_term": _firsts([t for t in terms if plan.species_of(t) == i] for i in range(shape.SPECIES)),
        "term_kind": (term.kind for term in terms),
        "term_species": map(plan.species_of, terms),
        "term_rule": (term.rule for term in terms),
        "term_sum": (term.partners[0] if term.partners else -1 for term in terms),
        "term_event": (term.event for term in terms),
        "term_share": (term.share for term in terms),
        "term_step": map(step, terms),
        "term_alone": [bool(t.partners) and plan.sums[t.partners[0]].skips_self for t in terms] + [False],
        "first_factor": _firsts(term.partners[1:] for term in terms),
        "factor": (q for term in terms for q in term.partners[1:]),
        "event_child": (event.child for event in events),
        "event_chance": (event.chance for event in events),
        "event_mutant": (event.mutant for event in events),
        "first_draw": _firsts(event.draws for event in events),
        "draw_column": (draw.column for draw in plan.draws),
    }


def _motions(plan: Plan, shape: Shape) -> dict[str, Any]:
    model, everyone = plan.model, range(shape.SPECIES)
    contact = 2 * min(
        (one.interaction.within for one in plan.sums if one.interaction.within), default=math.inf
    )
    lengths = [model.species[m.species].variables[m.column].length for m in plan.motions]
    return {
        "first_motion": _firsts(species.dynamics for species in model.species),
        "motion_column": (m.column for m in plan.motions),
        "motion_drift": (m.drift for m in plan.motions),
        "motion_noise": (m.noise for m in plan.motions),
        "motion_length": (
            min(length, contact) if m.column < shape.AXES else length
            for m, length in zip(plan.motions, lengths, strict=True)
        ),
        "stepped": (plan.stepped(i) * (1 + (i in shape.noisy_species)) for i in everyone),
        "narrow_rule": (r in shape.narrow_rules for r in range(len(plan.rules))),
        "coupled_feature": shape.coupled_features,
        "square_root_wall": shape.square_root_walls,
        "first_frozen": _firsts(map(plan.frozen, everyone)),
        "frozen": (q for i in everyone for q in plan.frozen(i)),
        "felt": (
            any(plan.sums[q].interaction.source == i for j in everyone for q in plan.frozen(j))
            for i in everyone
        ),
        "longest_step": model.run.step or model.end / (200 if shape.DIFFUSING else 20),
        "sudden": (sudden := sudden_times(plan)),
        "suddens": len(sudden),
        "adaptive": model.run.step is None,
        # Under coupling the step of the sums limits the accuracy anyway.
        "tolerance": 1e-4 if shape.COUPLED else 1e-6,
    }


def _moves(plan: Plan, shape: Shape) -> dict[str, Any]:
    """Unused entries repeat a used one, so that a table with one value in use becomes that constant."""
    size, crowds = (shape.SPECIES, max(shape.MOVES, 1)), max(map(len, shape.crowds))
    near = [plan.terms[term].partners[0] for moves in shape.moves for term, side in moves if side]
    term, sums = np.full(size, -1), np.full(size, near[0] if near else 0)
    side, partner = np.zeros((2, *size), dtype=int)
    for species, moves in enumerate(shape.moves if shape.CELLS else []):
        for m, move in enumerate(moves, size[1] - len(moves)):
            term[species, m], side[species, m] = move
            if move[1]:
                sums[species, m] = q = plan.terms[move[0]].partners[0]
                partner[species, m] = plan.sums[q].interaction.source if move[1] > 0 else plan.sums[q].species
    return {
        "moves": size[1],
        "move_term": term,
        "move_side": side,
        "move_sum": sums,
        "move_partner": partner,
        "crowds": crowds,
        "levels": min(int(CLASSES ** (1 / crowds) + 1e-9), 64) if crowds else 1,
    }
