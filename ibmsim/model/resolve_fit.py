"""Resolve `fit`. The table is read only by a fit, so a scenario can be run before there are data."""

import contextlib
import math
import re
from dataclasses import replace
from typing import TypeVar

from ibmsim.errors import InputError
from ibmsim.formula.spelling import canonical, quote, suggest
from ibmsim.formula.written import DISCRETE, Law
from ibmsim.model.binding import CONSTANT, Binder, Scope
from ibmsim.model.fit import Estimated, FitSettings
from ibmsim.model.population import PopulationModel
from ibmsim.model.predator_prey import PredatorPreyModel
from ibmsim.model.resolve_census import file_content
from ibmsim.scenario import schema

Resolved = TypeVar("Resolved", bound=PopulationModel | PredatorPreyModel)
UNNAMED_EVENTS = ("birth", "death")  # which a fit counts on request, though they have no column
_BARE_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?![\w.]| *\()")


def resolve_fit(binder: Binder, written: schema.Fit, model: Resolved) -> Resolved:
    """The model with its `fit`. Parameters of the observation laws no longer count as unused."""
    if not written.observed:
        remedy = "Give the law of a column of the data, as in `cases: poisson(I.count)`."
        raise binder.error(("fit", "observed"), "nothing is observed", remedy)
    columns = [column for column in model.columns if not column.startswith("passage.")]
    increments = _increments(model)
    barred = {name: f"Write {name}.count or {name}.density." for name in model.species_names}
    barred |= {c.partition(".")[2]: f"Write {c}." for c in columns if c.startswith("environment.")}
    observed = {}
    for column, text in written.observed.items():
        keys = ("fit", "observed", column)
        own = barred | {column: "A law cannot use the column that it describes."}
        bare = [name for name in _BARE_NAME.findall(canonical(text)) if name not in own]
        scope = Scope([*columns, *increments, "t", *bare], own, "Name an event under `events` to count it.")
        observed[column] = law = binder.law(text, keys, scope)
        if law.name == "choice":
            raise binder.error(keys, "a choice cannot be observed", "Observe the count of each category.")
    read = frozenset().union(*(law.names for law in observed.values()))
    increments = {name: column for name, column in increments.items() if name in read}
    settings = FitSettings(
        written.data,
        written.sheet,
        written.time,
        written.start,
        written.group,
        observed,
        tuple(_estimated(binder, name, entry, written) for name, entry in written.parameters.items()),
        tuple(sorted({*read.intersection(columns), *increments.values()})),
        increments,
        tuple(sorted(read - {*columns, *increments, *binder.parameters, "t"})),
    )
    if written.data is not None:
        with contextlib.suppress(InputError):  # a fit says what is wrong with it
            file_content(binder, written.data, ("fit", "data"))
    return replace(model, fit=settings, unused=tuple(n for n in model.unused if n not in binder.used))


def _increments(model: PopulationModel | PredatorPreyModel) -> dict[str, str]:
    if not isinstance(model, PopulationModel):
        return {}
    found, plain = {}, model.scaling.regime == "large-population"
    for species in model.species:
        for event in species.events:
            if name := event.counter or (plain and event.name in UNNAMED_EVENTS and event.name):
                found[f"{species.name}.{name}.new"] = f"{species.name}.{name}.count"
    return found


def _estimated(binder: Binder, name: str, entry: schema.Estimated, written: schema.Fit) -> Estimated:
    keys = ("fit", "parameters", name)
    known = [other for other in binder.parameters if other != "pi"]
    if name not in known:
        remedy = f"{suggest(name, known, 'Parameters')} Each needs a first guess under `parameters`."
        raise binder.error(keys, f"there is no parameter {quote(name)}", remedy)
    if name != "K" and name not in binder.used:
        remedy = "Use it in a rate, in the start or in an observation law, or remove it here."
        raise binder.error(keys, f"no formula uses {name}, so the data cannot say anything of it", remedy)
    before = set(binder.used)
    low, high = binder.interval(entry.range, (*keys, "range"))
    if not math.isfinite(high - low):
        raise binder.error((*keys, "range"), "the range is infinite", "Give two finite ends, however wide.")
    prior: Law | None = None
    if entry.prior is not None:
        prior = binder.law(entry.prior, (*keys, "prior"), CONSTANT)
        if prior.name in ("fixed", *DISCRETE):
            remedy = "Use a law with a density, such as lognormal(mu, sigma) or gamma(shape, scale)."
            raise binder.error((*keys, "prior"), f"{quote(prior.text)} cannot be a prior", remedy)
        if unknown := sorted(prior.names & written.parameters.keys()):
            cause = f"the prior uses {unknown[0]}, which is estimated"
            raise binder.error((*keys, "prior"), cause, "Write it with numbers.")
    binder.used = before
    return Estimated(name, low, high, prior)
