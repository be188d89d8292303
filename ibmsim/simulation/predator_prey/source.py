"""A model's formulas, as source for the engine's slots and as programs for their bounds."""

from ibmsim.formula.emit import Emitter, declare_tables
from ibmsim.formula.interval import Program
from ibmsim.formula.tree import ZERO
from ibmsim.formula.written import Formula, Law
from ibmsim.model.predator_prey import PredatorPreyModel, Status
from ibmsim.simulation.predator_prey import hazards
from ibmsim.simulation.predator_prey.kinds import DRAWN, MEMORYLESS, THINNED, kind_of
from ibmsim.simulation.predator_prey.state import State

_VARIABLES = {"age": "age", "prey": "prey"}
_NOTHING = Status(None, Formula(ZERO), Formula(ZERO), Formula(ZERO))
_TEMPLATE = """\
from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import *
from ibmsim.simulation.predator_prey.hazards import *

HANDLES, AGED, QUEUES = {flags}

def kind(r):
    return {kind[0]} if r == 0 else {kind[1]}

@inlined
def prey_birth(s, prey):
    return {prey[0]}

@inlined
def prey_death(s, prey):
    return {prey[1]}

@inlined
def birth(s, r, age):
    return {birth[0]} if r == 0 else {birth[1]}

@inlined
def death(s, r, age):
    return {death[0]} if r == 0 else {death[1]}

@inlined
def hazard(s, r, age, prey):
    return {hazard[0]} if r == 0 else {hazard[1]}

def draw(s, r):
    return {draw[0]} if r == 0 else {draw[1]}
"""


def _statuses(model: PredatorPreyModel) -> tuple[Status, Status]:
    return model.predator.search, model.predator.handling or _NOTHING


def needs_queue(model: PredatorPreyModel) -> bool:
    """Even a hazard that ignores age is queued, in the states where it is infinite."""
    return any(kind_of(status) in (DRAWN, THINNED) for status in _statuses(model))


def write_formulas(model: PredatorPreyModel, s: State) -> str:
    """Also puts the numbers that the source refers to into `s`."""
    emitter, statuses = Emitter(model.parameters), _statuses(model)
    kinds = [kind_of(status) for status in statuses]

    def source(formula: Formula) -> str:
        return emitter.source(formula.expr, _VARIABLES)

    def hazard(rule: Law | Formula) -> str:
        if isinstance(rule, Formula):
            return source(rule)
        first, last = (emitter.source(rule.arguments[i], _VARIABLES) for i in (0, -1))
        return f"{rule.name}_hazard({first}, {last}, age)"

    def draw(status: Status) -> str:
        assert status.time
        name = (
            f"positive_{status.time.name}" if status.time.name in ("normal", "laplace") else status.time.name
        )
        return f"draw_{name}(s, {', '.join(emitter.source(a, {}) for a in status.time.arguments)})"

    pairs = list(zip(statuses, kinds, strict=True))
    text = _TEMPLATE.format(
        flags=(model.predator.handling is not None, kinds != [MEMORYLESS] * 2, needs_queue(model)),
        kind=kinds,
        prey=[source(model.prey.birth), source(model.prey.death)],
        birth=[source(status.birth) for status in statuses],
        death=[source(status.death) for status in statuses],
        hazard=[hazard(status.ending) if kind in (MEMORYLESS, THINNED) else "0.0" for status, kind in pairs],
        draw=[draw(status) if kind == DRAWN else "0.0" for status, kind in pairs],
    )
    s.constants, s.kinds = emitter.constants, kinds  # type: ignore[assignment]
    return text + declare_tables(model.tables)


def write_programs(model: PredatorPreyModel, s: State) -> None:
    """Put each status's rules into `s` as programs of interval arithmetic."""
    program, handles, laws = Program(model.parameters, 2), [], []
    for status in _statuses(model):
        rule = status.ending
        first, last = (rule.arguments[0], rule.arguments[-1]) if isinstance(rule, Law) else (rule.expr, ZERO)
        exprs = (status.birth.expr, status.death.expr, first, last)
        handles += [program.add(expr, {"age": 0, "prey": 1}) for expr in exprs]
        laws.append(hazards.LAWS.index(rule.name) if isinstance(rule, Law) and rule.name != "fixed" else -1)
        s.follows_prey |= kind_of(status) == THINNED and "prey" in rule.names
    s.code, s.low, s.high = program.code, program.registers(), program.registers()
    s.handles, s.laws = handles, laws  # type: ignore[assignment]
