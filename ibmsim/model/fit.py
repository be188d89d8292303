"""The resolved `fit`: where the data are, how they were observed, and which parameters are unknown."""

from dataclasses import dataclass

from ibmsim.formula.written import Law


@dataclass(frozen=True)
class Estimated:
    """A parameter to be estimated, within a finite range."""

    name: str
    low: float
    high: float
    prior: Law | None  # cut to the range


@dataclass(frozen=True)
class FitSettings:
    data: str | None  # as written; if the file exists, it is among the scenario's `censuses`
    sheet: str | None
    time: str
    start: str | None
    group: str | None
    observed: dict[str, Law]  # by column of the data
    estimated: tuple[Estimated, ...]
    # What the laws read, besides parameters and `t`:
    columns: tuple[str, ...]  # of the model
    increments: dict[str, str]  # each SPECIES.EVENT.new, with the column that counts the event
    covariates: tuple[str, ...]  # further columns of the data
