"""Resolve `model: predator-prey`."""

from ibmsim.formula.spelling import quote
from ibmsim.formula.written import DISCRETE, Law
from ibmsim.model.binding import Binder, Scope
from ibmsim.model.predator_prey import Predator, PredatorPreyModel, Prey, Status
from ibmsim.model.settings import common_fields, individuals
from ibmsim.scenario import schema
from ibmsim.scenario.written import Keys

RESERVED = {"prey": "the density of prey", "age": "the time that a predator has spent in its status"}

_NO_TIME = {"t": "The rules of `model: predator-prey` do not depend on time."}
_OF_PREY = Scope(["prey"], _NO_TIME | {"age": "Only a predator's `hazard`, `birth` and `death` can use it."})
_OF_AGE = Scope(["age"], _NO_TIME | {"prey": "A predator's `birth` and `death` depend on `age` alone."})
_OF_BOTH = Scope(["age", "prey"], _NO_TIME)


def resolve_predator_prey(binder: Binder, written: schema.PredatorPrey) -> PredatorPreyModel:
    if written.output.genealogy:
        cause = "`model: predator-prey` records no genealogy"
        raise binder.error(("output", "genealogy"), cause, "Remove the key.")
    prey = Prey(
        *_size(binder, written.prey, "prey"),
        birth=binder.rate(written.prey.birth, ("prey", "birth"), _OF_PREY),
        death=binder.rate(written.prey.death, ("prey", "death"), _OF_PREY),
    )
    handling = written.predator.handling
    predator = Predator(
        *_size(binder, written.predator, "predator"),
        search=_status(binder, written.predator.search, ("predator", "search")),
        handling=None if handling is None else _status(binder, handling, ("predator", "handling")),
    )
    return PredatorPreyModel(prey=prey, predator=predator, **common_fields(binder, written, ["age"]))


def _size(binder: Binder, written: schema.Prey | schema.Predator, key: str) -> tuple[float, float]:
    scale = binder.positive(written.scale, (key, "scale"))
    initial = binder.non_negative(written.initial, (key, "initial"))
    individuals(binder, scale * initial, (key, "initial"))
    return scale, initial


def _status(binder: Binder, written: schema.Status, keys: Keys) -> Status:
    if (written.time is None) == (written.hazard is None):
        remedy = "Give the law of the duration as `time`, or the rate at which it ends as `hazard`."
        raise binder.error(keys, f"`{keys[-1]}` needs exactly one of `time` and `hazard`", remedy)
    return Status(
        time=None if written.time is None else _duration(binder, written.time, (*keys, "time")),
        hazard=None if written.hazard is None else binder.rate(written.hazard, (*keys, "hazard"), _OF_BOTH),
        birth=binder.rate(written.birth, (*keys, "birth"), _OF_AGE),
        death=binder.rate(written.death, (*keys, "death"), _OF_AGE),
    )


def _duration(binder: Binder, text: str, keys: Keys) -> Law:
    law = binder.law(text, keys, _OF_PREY)
    if law.name in (*DISCRETE, "beta"):
        raise binder.error(
            keys, f"{law.name}(...) cannot be a duration", "Use another law, or give a `hazard`."
        )
    first, last = binder.constant(law.arguments[0]), binder.constant(law.arguments[-1])
    spreadless = law.name in ("normal", "laplace", "lognormal") and last == 0
    if "prey" in law.names and (law.name == "fixed" or spreadless):
        cause = f"the fixed time {quote(law.text)} depends on `prey`, so it has no hazard"
        raise binder.error(keys, cause, "Give a law with that mean, such as gamma(20, mean/20).")
    if law.name in ("fixed", "uniform") and first is not None and first < 0:
        raise binder.error(keys, f"the duration {quote(law.text)} can be negative", "It must be 0 or more.")
    return law
