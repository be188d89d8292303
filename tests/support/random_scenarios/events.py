"""Random `events`, discrete traits, litters and passages, added to a population that is otherwise written."""

from tests.support.random_scenarios import shapes, variables
from tests.support.random_scenarios.draft import SMALLEST, written

STATUS = ("well", "ill", "immune")


def discrete_traits(draft, species, community):
    """A categorical `status` or a whole `load`, with an event that changes it."""
    kind = draft.pick({"categories": 5, "whole trait": 2 * (len(species.variables) < 2), None: 3})
    groups = species.entry["initial"]
    groups = groups if isinstance(groups, list) else [groups]
    if not kind or any("file" in group for group in groups):
        return {}
    name, declaration = (
        ("status", {"values": list(STATUS)})
        if kind == "categories"
        else ("load", {"whole": True, "range": [0, 12]})
    )
    species.discrete, entry = name, species.entry
    entry["traits"] = entry.get("traits", {}) | {name: declaration}
    start = f"choice(well={draft.between(2, 4)}, ill=1)" if name == "status" else _whole_law(draft)
    for group in (*groups, *([entry["immigration"]] if "immigration" in entry else [])):
        group["state"] = group.get("state", {}) | {name: start}
    for parent in community:
        for birth in parent.entry.get("birth", ()):
            if birth.get("species", parent.name) == species.name and (
                parent is not species or draft.chance(0.5)
            ):
                birth["offspring"] = birth.get("offspring", {}) | {name: "well" if name == "status" else "0"}
    entry["death"] += f" + {draft.rate(0.2, 0.6)}*" + ("(status == ill)" if name == "status" else "load/3")
    if name == "load":
        gain = {"rate": draft.rate(0.5, 1.5), "set": {"load": "min(load + 1, 12)"}}
        loss = {"rate": draft.rate(0.3, 1), "set": {"load": f"binomial(load, {draft.between(0.3, 0.8)})"}}
        return _with_events(species, gain=gain, loss=loss)
    recovery = {
        "rate": f"{draft.rate(0.5, 1.5)}*(status == ill)",
        "set": {"status": "choice(well=1, immune=2)"},
    }
    if draft.chance(0.5, "partner"):
        contact = _sum(draft, species, species, "contacts", "(other.status == well)")
        infection = {"rate": f"{draft.rate(1, 3)}*(status == ill)*{contact}"}
        infection["partner"] = {"from": "contacts", "set": {"status": "ill"}}
    else:
        exposure = _sum(draft, species, species, "exposure", "(other.status == ill)")
        infection = {"rate": f"{draft.rate(1, 3)}*(status == well)*{exposure}", "set": {"status": "ill"}}
    return _with_events(species, infection=infection, recovery=recovery)


def litters(draft, species, community):
    for birth in species.entry.get("birth", ()):
        if draft.chance(0.3, "litter"):
            birth |= {"rate": f"({birth['rate']})/2", "count": _whole_law(draft)}
    if "immigration" in species.entry and draft.chance(0.4, "batch"):
        arrivals = species.entry["immigration"]
        if draft.chance(0.5, "at"):
            del arrivals["rate"]
            arrivals |= {"at": _times(draft), "count": 5 * draft.size // SMALLEST}
        else:
            arrivals |= {"rate": f"({arrivals['rate']})/2", "count": _whole_law(draft)}
    return {}


def named_events(draft, species, community):
    events = {}
    for index in range(
        draft.pick({0: 1, 1: 4, 2: 2}) if species is community[0] else draft.pick({0: 1, 1: 1})
    ):
        moving = [x for x in species.variables if x.moves]
        trigger = draft.pick({"rate": 5, "at": 3, "when": 4 * bool(moving)})
        if trigger == "when":
            event = _on_threshold(draft, species, community, draft.one_of(moving))
        else:
            form = shapes.shape(
                draft, draft.one_of(species.variables + species.drivers[1:] or species.drivers)
            )
            event = {"rate": f"{draft.rate(0.3, 0.9)}*(0.2 + {form})"}
            if trigger == "at":
                event = {
                    "at": _times(draft),
                    "probability": f"min(0.1 + {draft.between(0.1, 0.3)}*{form}, 1)",
                }
            event |= _effect(draft, species, community, f"P{index}")
        events[f"e{index}"] = event
    return _with_events(species, **events)


def passages(draft):
    """That `a` has grown or shrunk by a little. It has no limit that a run approaches at a known order."""
    if not draft.chance(0.3, "passage"):
        return {}
    low, high = (written(share * draft.size) for share in (0.5, 1.25))
    return {"passages": {"moved": {"when": f"a.count <= {low} or a.count >= {high}"}}}


# Each gives keys of a species' entry, and may change those that it has.
PARTS = (discrete_traits, litters, named_events)


def _with_events(species, **events):
    return {"events": species.entry.get("events", {}) | events}


def _times(draft):
    """One of them is a recorded time."""
    half = draft.end * draft.units.time / 2
    if draft.chance(0.5):
        return {"from": written(half / 2), "every": written(half)}
    return [written(draft.between(0.1, 0.9) * half), written(half)]


def _whole_law(draft):
    """With a mean near 2."""
    mean = draft.between(1.2, 2.4)
    return draft.one_of(
        (
            "2",
            f"poisson({mean})",
            f"binomial(4, {written(mean / 4)})",
            f"bernoulli({written(mean / 3)})",
            f"geometric({written(1 / (1 + mean))})",
            f"negative_binomial({mean}, 3)",
        )
    )


def _sum(draft, species, source, name, kernel):
    """Give the species an interaction, and return it in natural units."""
    entry, unit = {"kernel": kernel, "with": source.name}, draft.units.density
    if len(species.space) == 1 and draft.chance(0.6, "near partner"):
        entry["within"], unit = written(0.2 * draft.units.space), 0.4 * unit
    species.entry["interactions"] = species.entry.get("interactions", {}) | {name: entry}
    return f"{name}/{written(unit)}"


def _anew(draft, old, new):
    """Laws for the traits of `new` that an individual of `old` cannot hand on."""
    laws = {x.name: variables.law(draft, x) for x in new.traits if x not in old.traits}
    if new.discrete and new.discrete != old.discrete:
        laws[new.discrete] = "well" if new.discrete == "status" else "0"
    return laws


def _on_threshold(draft, species, community, x):
    """The individual leaves the threshold, since noise would meet it again at once."""
    event, other = {"when": f"{x.name} >= {x.at(draft.between(0.55, 0.9))}"}, community[-1]
    kind = draft.pick({"die": 1, "reset": 2, "become": 2 * (other is not species)})
    if kind == "become":
        return event | {"become": other.name, "set": _anew(draft, species, other)}
    if kind == "die":
        return event | {"die": True}
    start = {x.name: f"uniform({x.at(0.1)}, {x.at(0.3)})"}
    return event | {"set": start} | ({"birth": {"offspring": start}} if draft.chance(0.5) else {})


def _effect(draft, species, community, sum_name):
    other, x = (
        community[-1] if species is community[0] else community[0],
        draft.one_of(species.traits or [None]),
    )
    sized = bool(x and not x.origin and x.kind != "unbounded" and x.boundary == "closed")
    kinds = {"counted": 0.5, "die": 1, "litter": 1.5, "hunting": 2, "become": 2 * (other is not species)}
    kinds |= {"set": 2 * bool(x), "move": 3 * bool(species.space), "mating": 2 * bool(x)}
    kind = draft.pick(kinds | {"division": 3 * sized, "merging": 2 * sized})
    if kind in ("hunting", "mating", "merging"):
        draft.tags.add("partner")
        source = other if kind == "hunting" else species
        weight = (
            f"0.5 + {shapes.smooth(draft, x).replace(f'({x.name} ', f'(other.{x.name} ')}"
            if x and source is species
            else "1"
        )
        _sum(draft, species, source, sum_name, weight)
    partner = {"from": sum_name}
    if kind == "hunting":
        return {
            "partner": partner | {"die": True},
            "birth": {"count": f"bernoulli({draft.between(0.2, 0.7)})"},
        }
    if kind == "mating":
        child = f"normal(({x.name} + partner.{x.name})/2, {x.span(draft.between(0.03, 0.2))})"
        return {"partner": partner, "birth": {"offspring": {x.name: child}}}
    if kind == "merging":
        total = f"{x.name} + partner.{x.name}"
        return {
            "partner": partner | {"die": True},
            "set": {x.name: f"min({total}, {x.at(1)})" if x.bounded else total},
        }
    if kind == "division":
        shares = {x.name: f"share*{x.name}"}, {x.name: f"(1 - share)*{x.name}"}
        return {"draw": {"share": "beta(4, 4)"}, "set": shares[0], "birth": {"offspring": shares[1]}}
    if kind == "become":
        return {"become": other.name, "set": _anew(draft, species, other)}
    if kind == "set":
        return {"set": {x.name: variables.step(draft, x, species)}}
    if kind == "move":
        return {"move": variables.dispersal(draft, species)}
    return {
        "counted": {},
        "die": {"die": True},
        "litter": {"die": True, "birth": {"count": _whole_law(draft)}},
    }[kind]
