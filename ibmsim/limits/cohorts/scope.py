"""Which models are solved by cohorts. The others are left to the grid."""

from collections.abc import Iterable, Iterator

from ibmsim.formula.tree import Call, Number, names, walk
from ibmsim.formula.written import DISCRETE, Formula, Law
from ibmsim.limits.cohorts.plan import Life, Outcome, Plan
from ibmsim.model import features
from ibmsim.model.events import Threshold
from ibmsim.model.features import Feature
from ibmsim.model.population import Group, PopulationModel

FEATURES = frozenset({
    Feature.SPACE, Feature.EDGES, Feature.TRAITS, Feature.MOTION, Feature.INTERACTIONS, Feature.TIME,
    Feature.CENSUS, Feature.OBSERVABLES, Feature.ARRIVALS, Feature.OTHER_SPECIES, Feature.DRAWN_STATES,
    Feature.MUTATION, Feature.REPLACEMENT, Feature.SEVERAL_PRODUCTS, Feature.LITTERS, Feature.CHANGE,
    Feature.SHARED_DRAWS, Feature.SCHEDULES, Feature.THRESHOLDS, Feature.COUNTED_EVENTS, Feature.CATEGORIES,
    Feature.WHOLE_TRAITS, Feature.DISCRETE_LAWS, Feature.BETA_LAW,
})  # fmt: skip


def plan_for(model: PopulationModel) -> Plan | None:
    """None unless cohorts suit the model, whose parameters are filled in."""
    if features.refusal(model, FEATURES) or model.tables:
        return None
    for species in model.species:
        ranged = any("distance" in i.kernel.names or i.within < float("inf") for i in species.interactions)
        if ranged or any(dynamics.noise for dynamics in species.dynamics.values()):
            return None
    for event in model.events:
        sizes = [p.mean_count for p in event.products] + [f.expr for f in event.formulas()]
        if any(names(size) & event.draws.keys() for size in sizes):
            return None
    plan = Plan(model)
    dimensions = max(map(continuous, _states(plan)), default=0)
    if not dimensions and not any(species.dynamics for species in model.species):
        return None  # a few ordinary differential equations
    if dimensions > 2 or (dimensions == 2 and (inherits(plan) or _has_joint_features(plan))):
        return None
    return plan if all(_is_followed(life, each) for life in plan.lives for each in life.outcomes) else None


def continuous(laws: Iterable[Law]) -> int:
    """How many of these laws have a density."""
    return sum(law.name not in ("fixed", *DISCRETE) for law in laws)


def inherits(plan: Plan) -> bool:
    """Whether new cohorts inherit a continuous trait, so that every founder has a line of its own."""
    return any(
        each.reads & _still(life) and not each.is_clone for life in plan.lives for each in life.outcomes
    )


def has_heavy_tail(plan: Plan) -> bool:
    """Whether a mean or a standard deviation may be infinite."""
    return any(law.name == "pareto" for laws in _states(plan) for law in laws)


def _states(plan: Plan) -> Iterator[list[Law]]:
    """The laws of each group of founders, and of each kind of product."""
    for life in plan.lives:
        yield from (list(group.state.values()) for group in life.species.initial if isinstance(group, Group))
        yield from ([*each.event.draws.values(), *(law for _, law in each.laws)] for each in life.outcomes)


def _still(life: Life) -> set[str]:
    return {v.name for v in life.species.variables if not v.discrete} - life.species.dynamics.keys()


def _has_joint_features(plan: Plan) -> bool:
    """Whether a formula may have a peak or an edge that cuts along single variables would not find."""
    variables = {name for life in plan.lives for name in life.names}
    for node in (node for expr in plan.exprs for node in walk(expr) if isinstance(node, Call)):
        square = node.op == "^" and node.args[1] == Number(2.0)
        plain = square or node.op in ("+", "-", "*", "neg", "and", "or", "not", "where")
        if not plain and len(names(node.args[1] if node.op == "/" else node) & variables) > 1:
            return True
    return False


def _is_followed(life: Life, outcome: Outcome) -> bool:
    """Whether products start from few states. Those that scatter about their parents fill a grid better."""
    event, moving = outcome.event, life.species.dynamics.keys()
    scatters = continuous([*event.draws.values(), *(law for _, law in outcome.laws)])
    read = frozenset().union(
        *(law.names for _, law in outcome.laws), *(a.names for a in event.draws.values())
    )
    if scatters and read & _still(life):
        return False
    if isinstance(event.trigger, Threshold):
        return True
    if not isinstance(event.trigger, Formula):
        return not (scatters and outcome.reads & moving)
    if outcome.is_clone:
        # A newborn acts on a condition that is true, which its parent may already have done.
        return all(
            each.removes_actor and not any(p.same and p.species == each.actor for p in each.products)
            for each in life.thresholds
        )
    return not outcome.copied & moving and not (scatters and read & moving)
