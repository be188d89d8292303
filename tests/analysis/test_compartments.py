"""`analyze` for events, categories and environments, against textbook values."""

import pytest

from ibmsim.analysis.stability.study import study
from ibmsim.errors import InputError

SEIR = """
    K: 100
    species:
      host:
        traits: {status: {values: [S, E, I]}}
        interactions: {others: {kernel: 1}}
        death: 0.1
        immigration: {rate: 0.2, state: {status: S}}
        events:
          contact:
            rate: 3*(status == I)
            partner: {from: others, set: {status: "where(partner.status == S, E, partner.status)"}}
          onset: {rate: 0.4*(status == E), set: {status: I}}
          recovery: {rate: 0.9*(status == I), set: {status: S}}
        initial: {density: 1, state: {status: "choice(S=9, I=1)"}}
    time: {end: 1}
"""


def test_an_epidemic_has_its_R0_and_its_endemic_state(model_of):
    free, endemic = study(model_of(SEIR))["equilibria"]
    assert free["invaders"] == [
        {"compartments": ["host.status.E", "host.status.I"], "R0": pytest.approx(2.4)}
    ]
    assert (free["stable"], endemic["stable"], endemic["reached"]) == (False, True, True)
    assert endemic["density"]["host.status.S"] == pytest.approx(2 / 2.4)


CHEMOSTAT = """
    environment:
      S: {initial: 2, drift: 0.5*(2 - S)}
    species:
      cell:
        death: 0.5
        events: {division: {rate: 1.5*S/(1 + S), birth: {species: cell}, release: {S: -2}}}
        initial: {density: 0.1}
    time: {end: 1}
"""


def test_a_chemostat_has_its_break_even_level(model_of):
    washout, steady = study(model_of(CHEMOSTAT))["equilibria"]
    assert washout["invaders"] == [{"compartments": ["cell"], "R0": pytest.approx(2)}]
    assert steady["density"] == pytest.approx({"cell": 0.75, "environment.S": 0.5})
    assert steady["stable"]
    with pytest.raises(InputError, match="randomness"):
        study(model_of(CHEMOSTAT, {"environment.S.noise": 0.1}))
