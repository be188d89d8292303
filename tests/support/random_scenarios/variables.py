"""Random axes and traits: their ranges, the laws of their values, and their motion."""

import math
from dataclasses import dataclass

from tests.support.random_scenarios import shapes
from tests.support.random_scenarios.draft import written

_BOUNDARIES = {"closed": 3, "periodic": 1.5, "absorbing": 1.5}


@dataclass(frozen=True, kw_only=True)
class Variable(shapes.Argument):
    kind: str  # "axis", "bounded", "half-line", "unbounded", "age" or "mass"
    boundary: str = "closed"
    moves: bool = False
    newborn: float | None = None  # the value to which every birth resets it
    tail: float = math.inf  # its moments are finite below this order

    @property
    def bounded(self):
        return self.kind in ("axis", "bounded", "mass")

    @property
    def declaration(self):
        if self.kind == "unbounded":
            return {}
        return {"range": [self.at(0), self.at(1 if self.bounded else math.inf)], "boundary": self.boundary}


def axis(draft, name, boundary=None):
    boundary = boundary or draft.pick(_BOUNDARIES)
    return _variable(draft, name, draft.units.space, "axis", draft.chance(0.5), boundary=boundary)


def trait(draft, name, heritable=False):
    """A `heritable` trait is one that a child can copy, unlike an age."""
    kinds = {"bounded": 5, "half-line": 2.5, "unbounded": 1.5} | (
        {} if heritable else {"age": 4, "mass": 1.5}
    )
    kind, unit = draft.pick(kinds), draft.units.trait
    if kind == "age":
        return _variable(draft, "age", draft.units.time, kind, True, newborn=0.0)
    if kind == "mass":
        egg = max(draft.log_between(1e-9, 1e-2), 0.02 * draft.blunt)
        return _variable(draft, name, unit, kind, True, newborn=egg)
    moves = draft.chance(0.5)
    if kind == "bounded":
        origin, boundary = draft.pick({0: 4, -2: 1, 100: 1}), draft.pick(_BOUNDARIES)
        return _variable(draft, name, unit, kind, moves, origin=origin, boundary=boundary)
    heavy = kind == "half-line" and draft.chance(0.4, "heavy tail")
    return _variable(draft, name, unit, kind, moves, tail=draft.log_between(1.2, 6) if heavy else math.inf)


def _variable(draft, name, unit, kind, moves, **more):
    marks = (draft.between(0.15, 0.5), draft.between(0.5, 0.85))
    if more.get("boundary", "closed") == "closed":
        marks += {"axis": (0, 1), "bounded": (0, 1), "half-line": (0,)}.get(kind, ())
    narrowest = shapes.BLUNT if moves and draft.blunt else 1e-3
    return Variable(name, unit, marks=marks, narrowest=narrowest, kind=kind, moves=moves, **more)


def law(draft, x, founders=False):
    """The law of a value that owes nothing to a parent."""
    if x.newborn is not None and draft.chance(0.5):
        return x.at(x.newborn)
    kinds = {"point mass": 3, "uniform": 2, "normal": 1.5, "laplace": 0.7, "spaced": 0.7 * founders}
    if not x.origin and x.kind != "unbounded":
        kinds |= {"exponential": 1, "gamma": 1, "lognormal": 1, "weibull": 1, "pareto": x.bounded}
    kind = draft.pick({"pareto": 1} if founders and x.tail < math.inf else kinds)
    middle, spread = draft.between(0.25, 0.75), draft.log_between(0.003, 0.25)
    form, scale = draft.log_between(0.5, 4), draft.between(0.15, 0.5)
    if kind == "point mass":
        return x.at(draft.one_of(x.marks))
    ends = (0, 1) if draft.chance(0.4) else (middle - spread, middle + spread)
    arguments = {
        "uniform": map(x.at, ends),
        "spaced": map(x.at, ends),
        "normal": (x.at(middle), x.span(spread)),
        "laplace": (x.at(middle), x.span(spread / 2)),
        "exponential": (x.span(scale),),
        "gamma": (written(form), x.span(scale / form)),
        "lognormal": (written(math.log(scale * x.unit)), written(draft.between(0.1, 1.1))),
        "weibull": (written(form + 0.1), x.span(scale)),
        "pareto": (written(x.tail if x.tail < math.inf else form), x.span(scale / 2)),
    }
    return f"{kind}({', '.join(arguments[kind])})"


def step(draft, x, parent, centred=False):
    """The law of a child's value, given its parent's. A `centred` one has the parent's as its mean."""
    kinds = {"normal": 3, "uniform": 1, "laplace": 1} | ({} if centred else {"biased step": 1, "redrawn": 2})
    kind, width = draft.pick(kinds), x.span(draft.log_between(0.005, 0.3))
    if kind == "redrawn":
        return law(draft, x)
    width += _modulation(draft, parent.variables + parent.drivers)
    return {
        "normal": f"normal({x.name}, sd={width})",
        "uniform": f"uniform({x.name} - {width}, {x.name} + {width})",
        "laplace": f"laplace({x.name}, {width})",
        "biased step": f"normal(({x.name} + {x.at(draft.between(0.2, 0.8))})/2, {width})",
    }[kind]


def _modulation(draft, arguments):
    """Now and then, a factor by which the spread of a law depends on the parent."""
    if not draft.chance(0.2, "varying law"):
        return ""
    return f"*(0.3 + {shapes.shape(draft, draft.one_of(arguments))}/2)"


def dispersal(draft, parent):
    kind = draft.pick(
        {"fixed distance": 1, "uniform": 1, "exponential": 1, "gamma": 1, "weibull": 1, "pareto": 1}
    )
    reach, form = written(draft.log_between(0.005, 0.25) * draft.units.space), draft.between(1.2, 3)
    reach += _modulation(draft, parent.variables)
    forms = {
        "fixed distance": reach,
        "uniform": f"uniform(0, {reach})",
        "exponential": f"exponential({reach})",
    }
    return forms.get(kind, f"{kind}({form}, {reach})")


def dynamics(draft, x, drivers):
    """Drift and noise. `drivers` are the time and the interactions, on which they may depend."""
    if x.kind == "age":
        return {"drift": "1"}
    drift, noise = _growth(draft, x) if x.kind == "mass" else _wandering(draft, x)
    motion = {key: formula for key, formula in (("drift", drift), ("noise", noise)) if formula}
    if draft.chance(0.45):
        driver, key = draft.one_of(drivers), "drift" if drift and draft.chance(0.85) else list(motion)[-1]
        draft.tags.add("motion in time" if driver.name == "t" else "coupled motion")
        tall = driver.name == "t" and key == "drift"
        motion[key] = f"({motion[key]})*(0.2 + {shapes.shape(draft, driver, tall)})"
    draft.tags.update(motion)
    return motion


def _growth(draft, x):
    """From an egg or a seed, over orders of magnitude."""
    if draft.pick({"von Bertalanffy": 1, "logistic growth": 1}) == "von Bertalanffy":
        return f"{draft.rate(2, 5)}*({written(x.unit ** (1 / 3))}*{x.name}^(2/3) - {x.name})", None
    speed = -math.log(x.newborn) * draft.between(0.7, 1.5) / draft.units.time
    return f"{written(speed)}*{x.name}*(1 - {x.natural})", None


def _wandering(draft, x):
    speed = written(draft.between(0.2, 0.9) * x.unit / draft.units.time)
    sigma = written(draft.log_between(0.03, 0.6) * x.unit / math.sqrt(draft.units.time))
    pull = (
        f"{written(draft.between(0.5, 2.5) / draft.units.time)}*({x.at(draft.between(0.1, 0.9))} - {x.name})"
    )
    if x.kind == "half-line" and draft.chance(0.7):
        power = draft.pick({"square-root noise": 2, "geometric noise": 1})
        return pull, f"{sigma}*sqrt({x.natural})" if power == "square-root noise" else f"{sigma}*{x.natural}"
    kind = draft.pick({"steady drift": 3, "restoring drift": 2, "uneven drift": 2, "barrier": 1, None: 3})
    drift = {"steady drift": draft.one_of(("", "-")) + speed, "restoring drift": pull}.get(kind)
    if kind == "uneven drift":
        drift = f"{speed}*(0.2 + {shapes.shape(draft, x)})"
    if kind == "barrier":
        width = shapes.breadth(draft, x)
        inside = f"abs({x.minus(draft.between(0.3, 0.8))}) < {x.span(width / 2)}"
        drift = f"{speed}*where({inside}, {written(width / draft.between(0.35, 0.6))}, 1)"
    if drift and draft.chance(0.6):
        return drift, None
    if draft.chance(0.3, "uneven noise"):
        return drift, f"{sigma}*(0.5 + {draft.one_of((shapes.smooth, shapes.shape))(draft, x)}/2)"
    return drift, sigma
