"""How each status is simulated. The choice rests on the form of its rules, never on their numbers."""

from ibmsim.formula.written import Law
from ibmsim.model.predator_prey import PredatorPreyModel, Status

MEMORYLESS, FIXED, DRAWN, THINNED = range(4)

_WORDS = {
    MEMORYLESS: "nothing depends on age, so events are drawn from the total rate",
    FIXED: "the time is fixed, so predators leave in the order they came",
    DRAWN: "the time ignores the prey, so it is drawn once and queued",
    THINNED: "the hazard is thinned against bounds over windows of age and prey density",
}


def has_aged_rates(status: Status) -> bool:
    """Whether births or deaths depend on the time spent in the status."""
    return "age" in status.birth.names | status.death.names


def kind_of(status: Status | None) -> int:
    """MEMORYLESS, FIXED, DRAWN or THINNED. A status that is absent counts as memoryless."""
    if status is None:
        return MEMORYLESS
    rule = status.ending
    if isinstance(rule, Law) and rule.name != "exponential":
        return FIXED if rule.name == "fixed" else THINNED if "prey" in rule.names else DRAWN
    return THINNED if has_aged_rates(status) or "age" in rule.names else MEMORYLESS


def describe(model: PredatorPreyModel) -> list[str]:
    """How the model is simulated, in sentences for `check`."""
    lines = ["Exact, with no time step."]
    for name, status in model.predator.statuses.items():
        rates = "; births and deaths are thinned by age" if has_aged_rates(status) else ""
        lines.append(f"{name.capitalize()}: {_WORDS[kind_of(status)]}{rates}.")
    return lines
