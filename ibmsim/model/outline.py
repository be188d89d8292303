"""A resolved model in words, so that its author can see whether it was read as meant."""

import math
from collections.abc import Iterator, Mapping

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.show import show, show_law
from ibmsim.formula.tree import ONE, Call, Expr, Number
from ibmsim.formula.written import Formula, Law
from ibmsim.model import Model
from ibmsim.model.environment import EnvironmentVariable
from ibmsim.model.events import Event, Product, Schedule, Threshold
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
    sections |= {f"Species {one.name}": list(_species(scaled, one)) for one in scaled.species}
    sections |= {f"Environment {one.name}": list(_environment(scaled, one)) for one in scaled.environment}
    passages = [
        (one.name, f"the first time that {_text(one.condition.expr)}" + "; the run ends there" * one.stop)
        for one in model.passages
    ]
    return sections | ({"Passages": passages} if passages else {})


def idle_parts(model: Model) -> list[str]:
    """What is defined and never used, a sentence each: often the trace of a slip elsewhere."""
    found = [f"No formula uses the parameter {name}." for name in model.unused]
    for species in model.species if isinstance(model, PopulationModel) else ():
        used = {
            name for formula in (*species.formulas(), *species.observe.values()) for name in formula.names
        }
        used |= {name for law in species.every_law() for name in law.names}
        used |= {event.partner.interaction for event in species.events if event.partner}
        found += [
            f"No formula of {species.name} uses the interaction {interaction.name}."
            for interaction in species.interactions
            if interaction.name not in used
        ]
    for variable in model.environment if isinstance(model, PopulationModel) else ():
        used = {name for formula in variable.formulas() for name in formula.names}
        used |= {name for law in variable.every_law() for name in law.names}
        found += [
            f"No formula of {variable.name} uses the interaction {interaction.name}."
            for interaction in variable.interactions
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
    yield "time", f"{model.start:.10g} to {model.end:.10g}, {len(model.times):,} rows"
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
            spans = map(_span, species.variables, group.states.T)
            text += " from a census" + "".join(f"; {span}" for span in spans)
        elif count:
            text += f", placed in proportion to {group.kept.text}" if group.kept else ""
            text += _drawn(_unplaced(model, group.state, group.kept), "; ")
        yield "initial", text
    for name, formula in species.observe.items():
        yield "observe", f"{name} = Σ ({_text(formula.expr)}) / (K × volume)"


def _environment(model: PopulationModel, variable: EnvironmentVariable) -> Iterator[Line]:
    name = variable.name
    if variable.cells:
        yield (
            "cells",
            ", ".join(f"{n:,} along {a.name}" for n, a in zip(variable.cells, model.space, strict=True)),
        )
    if math.isfinite(variable.low) or math.isfinite(variable.high):
        yield "range", f"[{variable.low:.10g}, {variable.high:.10g}], reflecting"
    for one in variable.interactions:
        text = f"{one.name} = (1/K) Σ ({_text(one.kernel.expr)}) over every {model.species[one.source].name}"
        yield "interaction", text + " in the cell, divided by its volume" * bool(variable.cells)
    steps = {"dt": variable.drift, "dB": variable.noise}
    if terms := [f"({_text(f.expr)}) {d}" for d, f in steps.items() if f]:
        yield "dynamics", f"d{name} = " + " + ".join(terms)
    if variable.diffusion:
        yield "diffusion", f"{variable.diffusion:.10g}"
    for axis, formula in variable.velocity.items():
        yield "velocity", f"{_text(formula.expr)} along {axis}"
    for jump in variable.jumps:
        yield "jump", _trigger(jump.trigger) + _drawn({name: jump.to}, "; ")
    yield "initial", _drawn({name: variable.initial})


def _unplaced(model: PopulationModel, laws: Mapping[str, Law], density: Formula | None) -> dict[str, Law]:
    """Without the axes along which a density that varies over space does the placing."""
    placed = density.names & {axis.name for axis in model.space} if density else set()
    return {name: law for name, law in laws.items() if name not in placed}


def _span(variable: Variable, column: Floats) -> str:
    """What a census holds in one variable."""
    if variable.values:
        return ", ".join(f"{(column == i).sum():,} {value}" for i, value in enumerate(variable.values))
    return f"{variable.name} from {column.min():g} to {column.max():g}"


def _text(expr: Expr) -> str:
    return show(_readable(expr))


def _readable(expr: Expr) -> Expr:
    """Without the long numbers and the factors of 1 that scaling leaves."""
    if isinstance(expr, Call):
        arguments = tuple(map(_readable, expr.args))
        return arguments[0] if expr.op == "*" and arguments[1] == ONE else Call(expr.op, arguments)
    return Number(float(f"{expr.value:.10g}")) if type(expr) is Number else expr


def _variable(variable: Variable) -> str:
    if variable.values:
        return f"{variable.name}, one of {', '.join(variable.values)}"
    ends = f"[{variable.low:.10g}, {variable.high:.10g}]"
    return f"{variable.name} in {ends}, {'whole, ' * variable.whole}{variable.boundary}"


def _interaction(model: PopulationModel, species: Species, interaction: Interaction) -> str:
    source = model.species[interaction.source]
    text = f"{interaction.name} = (1/K) Σ ({_text(interaction.kernel.expr)}) over every {source.name}"
    if math.isfinite(interaction.within):
        text += f" within {interaction.within:.10g}"
    if source is species:
        text += ", itself included" if interaction.include_self else ", itself left out"
    return text


def _event(model: PopulationModel, event: Event) -> Iterator[Line]:
    """A short form takes one line with its product; a named event a line for each effect."""
    label, trigger = event.name.partition(".")[0], _trigger(event.trigger, event.actor is None)
    if event.actor is None:
        (batch,) = event.products
        count = f"; {show_law(batch.count)} at once" if batch.count else ""
        if batch.kept:
            trigger = f"at rate ({batch.kept.text}) × K per unit of volume"
        yield label, trigger + count + _drawn(_unplaced(model, batch.laws, batch.kept), "; ")
    elif event.counter is None:
        others = [model.species[p.species].name for p in event.products if p.species != event.actor]
        yield label, trigger + "".join(f", to {name}" for name in others)
        for product in event.products:
            yield from _child(product, "  ")
    else:
        yield "event", f"{event.counter}, {trigger}"
        yield from list(_effects(model, event)) or [("  effect", "none: it is only counted")]


def _trigger(trigger: Formula | Schedule | Threshold, arrival: bool = False) -> str:
    if isinstance(trigger, Threshold):
        return f"when {_text(trigger.condition.expr)} turns true"
    if isinstance(trigger, Schedule):
        times = [f"{time:.10g}" for time in trigger.times]
        listed = ", ".join(
            times if len(times) < 6 else [*times[:3], f"... {times[-1]} ({len(times):,} times)"]
        )
        chance = trigger.probability.expr
        return (f"at t = {listed}" if times else "never") + (
            "" if chance == ONE else f", each individual with probability {_text(chance)}"
        )
    return f"at rate ({_text(trigger.expr)}) × K × volume" if arrival else f"at rate {_text(trigger.expr)}"


def _effects(model: PopulationModel, event: Event) -> Iterator[Line]:
    partner = event.partner
    if partner:
        yield "  partner", f"one {model.species[partner.species].name}, by its share of {partner.interaction}"
    if event.draws:
        yield "  draw", _drawn(event.draws)
    for who, species, removed in (
        ("actor", event.actor, event.removes_actor),
        ("partner", partner and partner.species, partner and partner.removed),
    ):
        label = "  itself" if who == "actor" else "  the partner"
        if changed := next((p for p in event.products if p.same and p.copies == who), None):
            parts = [f"becomes {model.species[changed.species].name}"] * (changed.species != species)
            parts += [f"takes {_drawn(changed.laws)}"] if changed.laws else []
            parts += (
                [f"moves {show_law(changed.dispersal)}, in a uniform direction"] if changed.dispersal else []
            )
            yield label, "; ".join(parts) or "stays as it is"
        elif removed:
            yield label, "dies"
    for child in (product for product in event.products if not product.same):
        yield "  birth", f"of {model.species[child.species].name}"
        yield from _child(child, "    ")
    for name, amount in event.releases.items():
        yield "  release", f"({_text(amount.expr)})/K to {name}"


def _child(product: Product, indent: str) -> Iterator[Line]:
    if product.count:
        yield f"{indent}count", show_law(product.count)
    if product.laws:
        yield f"{indent}offspring", _drawn(product.laws)
    if product.dispersal:
        yield f"{indent}dispersal", f"{show_law(product.dispersal)}, in a uniform direction"
    if mutation := product.mutation:
        shrunk = f"; the step is multiplied by {_text(mutation.shrink)}" if mutation.shrink else ""
        drawn = _drawn(mutation.offspring, ": ")
        yield f"{indent}mutation", f"with probability {_text(mutation.probability.expr)}{drawn}{shrunk}"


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
