"""A random `model: population`.

Births are bounded and horizons short, so that a population neither explodes nor grows from a density that
no simulation could hold.
"""

import math
from dataclasses import dataclass, field, replace

from tests.support.random_scenarios import environment, events, shapes, variables
from tests.support.random_scenarios.draft import ENVIRONMENTS, EVENTS, SMALLEST, written
from tests.support.random_scenarios.interactions import interaction

_MUTATION_REGIMES = ("small-mutations", "rare-mutations")


@dataclass(eq=False)
class Species:
    name: str
    space: list
    traits: list
    drivers: list  # the arguments besides its variables: the time, then its interactions
    entry: dict = field(default_factory=dict)  # as it is written
    discrete: str = ""  # the name of its categorical or whole trait, which is not among `traits`

    @property
    def variables(self):
        """Those that formulas and laws use. Only the first axis is among them, which keeps grids small."""
        return self.space[:1] + self.traits


def write(draft, axes, traits):
    draft.begin("variables")
    regimes = {"large-population": 16, "small-mutations": 2, "rare-mutations": 2, "trait-substitution": 0.5}
    regime = draft.pick(
        regimes if (axes, traits) == (0, 1) and draft.seed < EVENTS else {"large-population": 1}
    )
    scaled = regime != "large-population"
    if scaled:
        draft.units = replace(draft.units, density=1.0)  # K itself enters the rules
    space = [variables.axis(draft, name, "periodic" if name != "x" else None) for name in "xyz"[:axes]]
    own = [variables.trait(draft, name, scaled or traits > 1) for name in "uv"[:traits]]
    if traits == 2 and draft.chance(0.6, "equal traits"):
        own[1] = replace(own[0], name="v", moves=own[1].moves)
    draft.tags.add(f"{axes} axes, {traits} traits")
    narrowest = shapes.BLUNT if draft.blunt else 1e-3
    time = shapes.Argument("t", draft.units.time, narrowest=narrowest, usual=(0.05, draft.end))
    community = [Species("a", space, own, [time])]
    if draft.chance(0.3 if axes + traits else 0.7, "two species"):
        community.append(Species("b", space, own if traits == 1 and draft.chance(0.4) else [], [time]))
    with_events = draft.seed >= EVENTS and (draft.seed < ENVIRONMENTS or draft.chance(0.3))
    for part in PARTS + events.PARTS * with_events:
        for species in community:
            draft.begin(f"{part.__name__} of {species.name}")
            species.entry |= {key: value for key, value in part(draft, species, community).items() if value}
    tree = {"K": written(draft.size / draft.units.density)}
    if space:
        tree["space"] = {x.name: x.declaration for x in space}
    tree["species"] = {species.name: species.entry for species in community}
    if with_events:
        draft.begin("passages")
        tree |= events.passages(draft)
    if draft.seed >= ENVIRONMENTS:
        tree["environment"] = environment.write(draft, community)
    order = 0.5 * (
        "random environment" not in draft.tags
    )  # not 1, since noise is felt in full where a population rests on a threshold
    if scaled:
        draft.begin("scaling")
        tree["scaling"], order = _scaling(draft, regime, community)
    return draft.finish(tree, *_columns(draft, tree, community, order))


def traits(draft, species, community):
    return {"traits": {x.name: x.declaration for x in species.traits}}


def interactions(draft, species, community):
    entries = {}
    for name in ("N", "M")[: draft.pick({0: 3 * bool(species.variables), 1: 5, 2: 1.5})]:
        entries[name], argument = interaction(draft, name, species, draft.one_of(community))
        species.drivers.append(argument)
    return {"interactions": entries}


def dynamics(draft, species, community):
    drivers = species.drivers + species.drivers[1:]
    return {"dynamics": {x.name: variables.dynamics(draft, x, drivers) for x in species.variables if x.moves}}


def births(draft, species, community):
    entries = []
    if draft.tags & {*_MUTATION_REGIMES, "trait-substitution"}:
        # The first birth gains the turnover, so its child must be a copy but for mutation.
        entries.append({"rate": _birth_rate(draft, species, 0.5)})
        if species.traits:
            steps = {
                x.name: variables.step(draft, x, species, "small-mutations" in draft.tags)
                for x in species.traits
            }
            entries[0]["mutation"] = {"probability": written(draft.between(0.2, 0.9)), "offspring": steps}
        return {"birth": entries}
    count = draft.pick({0: 1, 1: 5, 2: 1.5})
    for _ in range(count):
        child = draft.one_of([species, *community])
        entries.append({"rate": _birth_rate(draft, species, 1 / count)} | _child(draft, species, child))
    return {"birth": entries}


def _birth_rate(draft, species, share):
    rate = draft.rate(0.4 * share, 1.1 * share)
    if draft.chance(0.3):
        return rate
    x = draft.one_of(species.variables * 2 + species.drivers)
    kind = getattr(x, "kind", None)
    if kind == "unbounded" and draft.chance(0.5, "unbounded fitness"):
        return f"{rate}*max({x.natural}, 0)"
    if x in species.drivers[1:] and draft.chance(0.4, "saturation"):
        return f"2*{rate}/(1 + {x.natural})"
    # Only time and age are sure to leave a tall peak, before it multiplies the population without bound.
    return f"{rate}*(0.2 + {shapes.shape(draft, x, tall=x.name == 't' or kind == 'age')})"


def _child(draft, parent, child):
    entry, offspring = {}, {}
    if child is not parent:
        draft.tags.add("birth into another species")
        entry["species"] = child.name
    for x in child.traits:
        if x.newborn is not None:
            offspring[x.name] = x.at(x.newborn)
        elif x not in parent.traits:
            offspring[x.name] = variables.law(draft, x)
        elif draft.chance(0.3, "offspring"):
            offspring[x.name] = variables.step(draft, x, parent)
    if child.space and draft.chance(0.15, "offspring"):
        offspring["x"] = variables.law(draft, child.space[0])
    if offspring:
        entry["offspring"] = offspring
    if child.space and draft.chance(0.75, "dispersal"):
        entry["dispersal"] = variables.dispersal(draft, parent)
    heritable = [x for x in child.traits if x.newborn is None and x in parent.traits]
    if heritable and draft.chance(0.7, "mutation"):
        x, probability = draft.one_of(heritable), written(draft.between(0.1, 0.4))
        if draft.chance(0.3):
            probability += f"*{shapes.shape(draft, x)}"
        entry["mutation"] = {
            "probability": probability,
            "offspring": {x.name: variables.step(draft, x, parent)},
        }
    return entry


def death(draft, species, community):
    terms = [draft.rate(0.05, 0.4)]
    for x in species.drivers[1:]:
        power = draft.pick({"linear competition": 4, "squared competition": 1, None: 3})
        if power:
            terms.append(f"{draft.rate(0.2, 0.7)}*({x.natural}){'^2' * (power == 'squared competition')}")
        else:
            terms.append(f"{draft.rate(0.5, 1.3)}*{shapes.shape(draft, x)}")
    for x in species.variables:
        if x.kind == "age" and draft.chance(0.6, "singular hazard"):
            age = f"({x.natural} + 0.05)" if draft.blunt else f"({x.natural})"
            terms.append(f"{draft.rate(0.1, 0.4)}*{age}^(-{draft.between(0.2, 0.7)})")
        elif x.kind in ("age", "half-line", "unbounded") and draft.chance(0.25, "unbounded death"):
            terms.append(f"{draft.rate(0.2, 0.8)}*abs({x.natural})")
        elif draft.chance(0.75):
            factor = f"*{shapes.shape(draft, draft.one_of(species.drivers))}" if draft.chance(0.2) else ""
            terms.append(f"{draft.rate(0.4, 1.2)}*{shapes.shape(draft, x, tall=True)}{factor}")
    if len(species.traits) == 2 and draft.chance(0.6, "diagonal"):
        terms.append(f"{draft.rate(0.4, 1.2)}*(v {draft.one_of(('>', '>='))} u)")
    if draft.chance(0.2, "death in time"):
        terms.append(f"{draft.rate(0.4, 1.2)}*{shapes.shape(draft, species.drivers[0], tall=True)}")
    return {"death": " + ".join(terms)}


def immigration(draft, species, community):
    if not draft.chance(0.25 if species is community[0] else 0.5, "immigration"):
        return {}
    rate = written(draft.between(0.2, 1) * _density_unit(draft, species) / draft.units.time)
    if draft.chance(0.5):
        rate += f"*(0.3 + {shapes.shape(draft, species.drivers[0], tall=True)})"
    return {"immigration": {"rate": rate} | _state(draft, species, founders=False)}


def initial(draft, species, community):
    if "immigration" in species.entry and draft.chance(0.3, "empty start"):
        return {"initial": {"count": 0} | _state(draft, species, founders=True)}
    groups, count = [], draft.pick({1: 3, 2: 1}) if species.variables else 1
    for _ in range(count):
        individuals = round(draft.between(0.6, 1.2) * SMALLEST / count)  # at the smallest size
        if species.variables and not draft.files and draft.chance(0.12, "census"):
            groups.append(_census(draft, species, individuals))
            continue
        amount = {"density": written(individuals / SMALLEST * _density_unit(draft, species))}
        if draft.chance(0.25):
            amount = {"count": individuals * draft.size // SMALLEST}
        groups.append(amount | _state(draft, species, founders=True))
    return {"initial": groups}


def _state(draft, species, founders):
    placed = [x for x in species.variables if x.kind != "axis" or draft.chance(0.6)]
    state = {x.name: variables.law(draft, x, founders) for x in placed}
    if len(species.traits) == 2 and "equal traits" in draft.tags:
        state["v"] = "u" if draft.chance(0.75) else f"normal(u, {species.traits[0].span(0.02)})"
    elif placed and not founders and draft.chance(0.25, "arrivals that vary"):
        x, form = placed[0], shapes.shape(draft, species.drivers[0])
        state[x.name] = f"normal({x.at(0.2)} + {x.span(0.3)}*{form}, {x.span(draft.log_between(0.01, 0.2))})"
    return {"state": state} if state else {}


def _census(draft, species, individuals):
    """Each row is repeated as the size grows, so that the limit stays the same."""
    columns = species.space + species.traits
    rows = [",".join(x.at(draft.between(0.05, 0.95)) for x in columns) for _ in range(individuals + 1)]
    lines = [",".join(f"{x.name}0" for x in columns) + ",status", f"{rows.pop()},dead"]
    lines += [f"{row},alive" for row in rows] * (draft.size // SMALLEST)
    draft.files["census.csv"] = "\n".join(lines) + "\n"
    titles = {x.name: f"{x.name}0" for x in columns}
    return {"file": "census.csv", "columns": titles, "where": 'status == "alive"'}


def observe(draft, species, community):
    if not draft.chance(0.6, "observable"):
        return {}
    # A jump in an interaction is left out: on a threshold, its mean has no limit that the equation defines.
    x = draft.one_of(species.variables * 3 + species.drivers)
    form = shapes.smooth if x in species.drivers else shapes.shape
    return {"observe": {"seen": form(draft, replace(x, narrowest=max(x.narrowest, 0.05)))}}


# Each gives keys of a species' entry. Later ones may use what earlier ones have set.
PARTS = (traits, interactions, dynamics, births, death, immigration, initial, observe)


def _scaling(draft, regime, community):
    """The section, and the order at which the limit is approached: 0 if that limit is random."""
    if regime == "trait-substitution":
        return {"regime": regime, "mutation_scale": f"{draft.between(0.7, 1.5)}/K"}, 0
    eta = 1 if draft.chance(0.1, "superprocess") else draft.between(0.3, 0.5)
    turnover = draft.rate(0.02, 0.05) if eta == 1 else draft.rate(0.2, 0.5)
    if all(species.traits for species in community) and draft.chance(0.4, "uneven turnover"):
        turnover += f"*(0.5 + {shapes.smooth(draft, community[0].traits[0])}/2)"
    # A small step feels a wall at the order of its length, K^(-eta/2).
    order = min(eta / 2 if regime == "small-mutations" else eta, (1 - eta) / 2)
    return {"regime": regime, "eta": eta, "turnover": turnover}, order


def _density_unit(draft, species):
    return draft.units.density / draft.units.space ** len(species.space)


def _columns(draft, tree, community, order):
    """The unit of each column, its order of approach, and the columns that count categories and events."""
    units, orders, counts = {}, {}, []
    for species in community:
        density = _density_unit(draft, species)
        found = {"count": (draft.size, math.inf), "density": (density, math.inf)}
        for x in species.space + species.traits:
            found |= {f"{x.name}.mean": (x.unit, x.tail), f"{x.name}.sd": (x.unit, x.tail / 2)}
        if species.discrete == "load":
            found |= dict.fromkeys(("load.mean", "load.sd"), (1.0, math.inf))
        values = [f"status.{value}" for value in events.STATUS if species.discrete == "status"]
        counters = [f"{name}.count" for name in species.entry.get("events", ())]
        found |= dict.fromkeys(values, (draft.size, math.inf))
        found |= dict.fromkeys(species.entry.get("observe", ()), (density, math.inf))
        found |= dict.fromkeys(counters, (draft.size, math.inf))
        counts += [f"{species.name}.{name}" for name in values + counters]
        for name, (unit, tail) in found.items():
            # A typical mean of n terms whose tail has the index a falls short by n^(1/a - 1).
            units[f"{species.name}.{name}"], orders[f"{species.name}.{name}"] = unit, min(order, 1 - 1 / tail)
    for name in tree.get("environment", ()):
        units[f"environment.{name}"], orders[f"environment.{name}"] = 1.0, order
    for name in tree.get("passages", ()):
        units[f"passage.{name}"], orders[f"passage.{name}"] = draft.units.time, 0
    return units, orders, counts
