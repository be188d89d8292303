"""The residents along one trait, at values that are graded so as to suit any unit and any range."""

from dataclasses import dataclass

import numpy as np

from ibmsim.analysis.stability.residents import Residents
from ibmsim.formula.evaluate import Floats


@dataclass(frozen=True, eq=False)
class Scan:
    """Any other traits are held fixed."""

    values: Floats
    masses: Floats  # [resident, species]; NaN where there is no stable equilibrium
    density: Floats  # of the trait's species: 0 where it dies out
    gradient: Floats  # NaN without a resident
    selected: Floats  # the sign of the gradient: 0 where it is lost in rounding, or there is no resident


def scan(residents: Residents, index: int, centre: Floats, values: Floats) -> Scan:
    """Outwards from the centre, so that each equilibrium continues its neighbour's."""
    trait = residents.traits[index]
    masses = np.full((len(values), len(residents.rates)), np.nan)
    gradient, noise = np.full((2, len(values)), np.nan)
    middle, scale = int(np.abs(values - centre[index]).argmin()), residents.scales[index]
    for sweep in (range(middle, len(values)), range(middle - 1, -1, -1)):
        residents.forget()
        for i in sweep:
            community, mass = residents.equilibrium(np.r_[centre[:index], values[i], centre[index + 1 :]])
            masses[i] = np.nan if mass is None else mass
            if mass is not None and mass[trait.species] > 0:
                own = community.traits[trait.species]
                gradient[i] = community.selection(trait.species, mass, own)[0, trait.axis]
                noise[i] = 1e-13 * community.turnovers(mass)[trait.species] / max(abs(values[i]), scale)
    selected = np.where(np.abs(gradient) > noise, np.sign(gradient), 0)
    return Scan(values, masses, masses[:, trait.species], gradient, selected)


def graded(span: Floats, anchors: Floats, even: int, per_decade: int) -> Floats:
    """Even values over the span, and values that close in on each anchor down to a billionth of it."""
    steps = np.ptp(span) * np.logspace(-9, -1, 8 * per_decade + 1)
    values = np.r_[
        np.linspace(span[0], span[1], even), np.add.outer(anchors, np.r_[-steps, 0, steps]).ravel()
    ]
    return np.unique(values[(values >= span[0]) & (values <= span[1])])


def last_resident(residents: Residents, masses: Floats, inside: float, outside: float) -> tuple[float, float]:
    """The last value of a single trait at which the resident persists, and the gradient there."""
    slope = np.nan
    for middle in (inside, *[None] * 24):
        middle = (inside + outside) / 2 if middle is None else middle
        residents.guess = masses
        if np.isnan(found := residents.gradient(np.array([middle]))[0]):
            outside = middle
        else:
            inside, slope, masses = middle, found, residents.guess
    return inside, slope
