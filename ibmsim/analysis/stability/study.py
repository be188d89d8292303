"""Choose the analysis that suits a model."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ibmsim.analysis.stability import invasion, uniform
from ibmsim.analysis.stability.equilibria import Equilibria, find_equilibria
from ibmsim.analysis.stability.invasion import Invasion, analyze_invasion
from ibmsim.analysis.stability.responses import ResponseAnalysis, analyze_responses
from ibmsim.errors import InputError
from ibmsim.formula.evaluate import evaluate
from ibmsim.limits.adaptive import scope
from ibmsim.model import Model, features
from ibmsim.model.compartments import compartment_count, is_compartmental
from ibmsim.model.features import Feature
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays

FEATURES = features.EVENTS - {Feature.SCHEDULES, Feature.THRESHOLDS, Feature.UNEVEN} | {
    Feature.ENVIRONMENT,
    Feature.RELEASES,
}
_MOST_COMPARTMENTS = 24


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` found. `analysis[key]` is an entry of `summary()`."""

    model: Model
    findings: Invasion | Equilibria | ResponseAnalysis
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    folder: Path | None = None

    def summary(self) -> dict[str, Any]:
        """As in analysis.json. Its `analysis` is "invasion", "equilibria" or "responses"."""
        found = self.findings
        entries: dict[str, Any]
        if isinstance(found, Invasion):
            strategies = [asdict(strategy) for strategy in found.strategies]
            entries = {"analysis": "invasion", "resident": found.resident, "singular_strategies": strategies}
            entries["complete"] = found.complete
        elif isinstance(found, ResponseAnalysis):
            entries = {"analysis": "responses", **found.as_dict()}
        else:
            points = [point.as_dict() for point in found.equilibria]
            entries = {"analysis": "equilibria", "equilibria": points, "complete": found.complete}
        return {"name": self.model.name, **entries, "notes": self.notes}

    def arrays(self) -> Arrays:
        """As in analysis.npz: the curves and planes that the figures show."""
        sections = self.findings.sections if isinstance(self.findings, Invasion) else []
        keys = ("values", "density", "gradient", "fitness")
        return {f"{section.trait}.{key}": getattr(section, key) for section in sections for key in keys}

    def __getitem__(self, key: str) -> Any:
        return self.summary()[key]

    def __repr__(self) -> str:
        return f"<Analysis of {self.model.name!r}: {self['analysis']}, in {self.folder}>"


def study(model: Model) -> Analysis:
    if not isinstance(model, PopulationModel):
        responses = analyze_responses(model)
        return Analysis(model, responses, responses.notes)
    _refuse(features.refusal(model, FEATURES))
    mixed, notes = model, []
    if model.space:
        _refuse(uniform.refusal(model))
        mixed = uniform.well_mixed(model)
        notes.append(
            "This is the large-population limit, spread evenly over space. Patterns are not examined: they "
            "can upset a stable equilibrium, and at small K they shift it (see `compare`)."
        )
    findings: Invasion | Equilibria
    if is_compartmental(mixed):
        _refuse(features.refusal(mixed, FEATURES - {Feature.TIME}) or _compartment_refusal(mixed))
        findings = find_equilibria(mixed)
    else:
        _refuse(
            features.refusal(mixed, scope.FEATURES)
            or scope.community_refusal(mixed)
            or invasion.refusal(mixed)
        )
        findings = analyze_invasion(mixed)
    return Analysis(model, findings, notes + findings.notes)


def _compartment_refusal(model: PopulationModel) -> str | None:
    if (count := sum(map(compartment_count, model.species))) > _MOST_COMPARTMENTS and any(
        s.variables for s in model.species
    ):
        return f"its traits make {count} compartments, and at most {_MOST_COMPARTMENTS} are searched"
    for one in model.environment:
        if one.drift and "t" in one.drift.names:
            return f"the drift of `{one.column}` depends on `t`"
        if evaluate(one.initial.arguments[0], model.parameters) < 0:
            return f"`{one.column}` starts below 0; measure it from a lower origin"
    return None


def _refuse(reason: str | None) -> None:
    if reason:
        raise InputError(f"this model cannot be analysed: {reason}", "`ibmsim limit` follows it over time.")
