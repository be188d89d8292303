"""The limits for eta = 1: the density equation, with the noise of a branching process in every cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibmsim.limits import density
from ibmsim.limits.common.notation import Notation
from ibmsim.model.features import BIRTH_AND_DEATH
from ibmsim.model.population import PopulationModel

if TYPE_CHECKING:
    from ibmsim.limits.superprocess.splitting import Superprocess

FEATURES = BIRTH_AND_DEATH


def refusal(model: PopulationModel) -> str | None:
    if model.scaling.eta != 1:
        return "noise outlasts K only in the regimes `small-mutations` and `rare-mutations`, with `eta` 1"
    return density.refusal(model)


def equation(model: PopulationModel, latex: bool = False) -> list[str]:
    assert model.scaling.turnover
    write = Notation(latex)
    rate = write.formula(model.scaling.turnover.expr)
    noise = write.either(
        f"plus, for each density n, the noise √(2 r n) Ẇ, with Ẇ white in time and state, and r = {rate}",
        rf"\text{{plus, for each density }} n: \quad \sqrt{{2 r n}}\;\dot W, \qquad r = {rate}",
    )
    return [*density.equation(model, latex), noise]


def prepare(model: PopulationModel) -> Superprocess:
    from ibmsim.limits.superprocess.splitting import Superprocess

    return Superprocess(model)
