"""A resolved model in words, so that its author can see whether it was read as meant."""

import math
from collections.abc import Iterator, Mapping

from ibmsim.formula.show import show, show_law
from ibmsim.formula.tree import ONE, Call, Expr, Number
from ibmsim.formula.written import Law
from ibmsim.model import Model
from ibmsim.model.events import Event
from ibmsim.model.population import Census, Interaction, PopulationModel, Species, Variable
from ibmsim.model.predator_prey import PredatorPreyModel
from ibmsim.model.scaling import at_size

Line = tuple[str, str]  # a label and what it says


def outline(model: Model) -> dict[str, list[Line]]:
    """Lines by heading. Rates are those of the simulation, with `scaling` applied."""
    sections = {"Settings": list(_settings(model))}
    if isinstance(model, PredatorPreyModel):
        return sections | _predator_prey(model)
    scaled = at_size(model)
    return sections | {f"Species {one.name}": list(_species(scaled, one)) for one in scaled.species}


def idle_parts(model: Model) -> list[str]:
    """What is defined and never used, a sentence each: often the trace of a slip elsewhere."""
    found = [f"No formula uses the parameter {name}." for name in model.unused]
    for species in model.species if isinstance(model, PopulationModel) else ():
        used = {
            name for formula in (*species.formulas(), *species.observe.values()) for name in formula.names
        }
        used |= {name for law in species.every_law() for name in law.names}
        found += [
            f"No formula of {species.name} uses the interaction {interaction.name}."
            for interaction in species.interactions
            if interaction.name not in used
        ]
    return found


def _settings(model: Model) -> Iterator[Line]:
    yield "K", f"{model.K:.10g}"
    if own := {name: value for name, value in model.parameters.items() if name not in ("K", "pi")}:
        yield "parameters", ", ".join(f"{name} = {value:.10g}" for name, value in own.items())
    if isinstance(model, PopulationModel):
        if model.space:
            yield "space", "; ".join([*map(_variable, model.space), f"volume {model.volume:.10g}"])
        if (scaling := model.scaling).regime != "large-population":
            detail = (
                f"eta = {scaling.eta:g}" if scaling.eta else f"mutation_scale = {scaling.mutation_scale:g}"
            )
            yield "scaling", f"{scaling.regime}, {detail}; the rules below are those at this K"
    yield "time", f"0 to {model.end:.10g}, {len(model.times):,} rows"
    shots = model.snapshot_times
    listed = "at " + ", ".join(f"{time:.10g}" for time in shots[:7])
    yield "snapshots", listed if 0 < len(shots) <= 7 else f"{len(shots):,}"
    run = model.run
    parts = [f"{run.replicates:,} replicate{'s' * (run.replicates > 1)}"]
    parts.append("a fresh seed" if run.seed is None else f"seed {run.seed}")
    parts += [f"steps of at most {run.step:g}"] if run.step else []
    parts += [f"at most {run.max_individuals:,} individuals"] if run.max_individuals else []
    parts += ["with genealogy"] if isinstance(model, PopulationModel) and model.genealogy else []
    yield "run", ", ".join(parts)


def _species(model: PopulationModel, species: Species) -> Iterator[Line]:
    for trait in species.variables[len(model.space) :]:
        yield "trait", _variable(trait)
    for interaction in species.interactions:
        yield "interaction", _interaction(model, species, interaction)
    for event in species.actions:
        yield from _event(model, event)
    for name, dynamics in species.dynamics.items():
        steps = {"dt": dynamics.drift, "dB": dynamics.noise}
        yield "dynamics", f"d{name} = " + " + ".join(f"({_text(f.expr)}) {d}" for d, f in steps.items() if f)
    for event in species.arrivals:
        yield from _event(model, event)
    for group in species.initial:
        count = len(group.states) if isinstance(group, Census) else group.count
        text = f"{count:,} individual{'s' * (count != 1)}"
        if isinstance(group, Census):
            spans = zip(species.variable_names, group.states.min(0), group.states.max(0), strict=True)
            text += " from a census" + "".join(f"; {name} from {a:g} to {b:g}" for name, a, b in spans)
        elif count:
            text += _drawn(group.state, "; ")
        yield "initial", text
    for name, formula in species.observe.items():
        yield "observe", f"{name} = Σ ({_text(formula.expr)}) / (K × volume)"


def _text(expr: Expr) -> str:
    return show(_readable(expr))


def _readable(expr: Expr) -> Expr:
    """Without the long numbers and the factors of 1 that scaling leaves."""
    if isinstance(expr, Call):
        arguments = tuple(map(_readable, expr.args))
        return arguments[0] if expr.op == "*" and arguments[1] == ONE else Call(expr.op, arguments)
    return Number(float(f"{expr.value:.10g}")) if isinstance(expr, Number) else expr


def _variable(variable: Variable) -> str:
    return f"{variable.name} in [{variable.low:.10g}, {variable.high:.10g}], {variable.boundary}"


def _interaction(model: PopulationModel, species: Species, interaction: Interaction) -> str:
    source = model.species[interaction.source]
    text = f"{interaction.name} = (1/K) Σ ({_text(interaction.kernel.expr)}) over every {source.name}"
    if math.isfinite(interaction.within):
        text += f" within {interaction.within:.10g}"
    if source is species:
        text += ", itself included" if interaction.include_self else ", itself left out"
    return text


def _event(model: PopulationModel, event: Event) -> Iterator[Line]:
    label, rate = event.name.partition(".")[0], _text(event.rate.expr)
    if event.actor is None:
        yield label, f"at rate ({rate}) × K × volume" + "".join(_drawn(p.laws, "; ") for p in event.products)
        return
    others = [model.species[p.species].name for p in event.products if p.species != event.actor]
    yield label, f"at rate {rate}" + "".join(f", to {name}" for name in others)
    for product in event.products:
        if product.laws:
            yield "  offspring", _drawn(product.laws)
        if product.dispersal:
            yield "  dispersal", f"{show_law(product.dispersal)}, in a uniform direction"
        if mutation := product.mutation:
            shrunk = f"; the step is multiplied by {_text(mutation.shrink)}" if mutation.shrink else ""
            drawn = _drawn(mutation.offspring, ": ")
            yield "  mutation", f"with probability {_text(mutation.probability.expr)}{drawn}{shrunk}"


def _drawn(laws: Mapping[str, Law], lead: str = "") -> str:
    texts = [f"{name} {'=' if law.name == 'fixed' else '~'} {show_law(law)}" for name, law in laws.items()]
    return lead + ", ".join(texts) if texts else ""


def _predator_prey(model: PredatorPreyModel) -> dict[str, list[Line]]:
    prey, predator = model.prey, model.predator
    sections = {
        title: [("scale", f"{one.scale:.10g}"), ("initial", f"density {one.initial:.10g}")]
        for title, one in (("Prey", prey), ("Predator", predator))
    }
    sections["Prey"] += [
        ("birth", f"at rate {_text(prey.birth.expr)}"),
        ("death", f"at rate {_text(prey.death.expr)}"),
    ]
    lines = sections["Predator"]
    lines.append(("fast clock", f"runs {prey.scale / predator.scale:.10g} times as fast"))
    for label, status in (("search", predator.search), ("handling", predator.handling)):
        if status is None:
            continue
        if status.time:
            lines.append((label, f"lasts {show_law(status.time)}"))
        elif status.hazard:
            lines.append((label, f"ends at rate {_text(status.hazard.expr)}"))
        lines += [
            ("  birth", f"at rate {_text(status.birth.expr)}"),
            ("  death", f"at rate {_text(status.death.expr)}"),
        ]
    return sections
