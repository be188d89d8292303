"""Models with no closed form, against their own simulation at a large K."""

import numpy as np
import pytest

import ibmsim
from tests.support.density import solved

HOST_AND_PEST = """
K: 20000
space: {x: {range: [0, 1]}, y: {range: [0, 1], boundary: absorbing}}
species:
  host:
    interactions:
      pests: {kernel: 10*other.greed, with: pest, within: 0.15}
    birth: {rate: 1 + x, dispersal: "gamma(2, 0.05 + 0.1*x)"}
    death: 0.5*pests
    immigration: {rate: t, state: {x: 0.1*t, y: "uniform(0.5, 1.2)"}}
    initial: {density: 1, state: {x: "normal(0.2, 0.2)"}}
  pest:
    traits: {greed: {range: [0, 3]}}
    dynamics: {y: {drift: 0.2, noise: 0.1*(1 + greed)}}
    birth:
      - {rate: greed/2, mutation: {probability: 0.3, offspring: {greed: 3 - greed}}}
      - {rate: 0.3, species: host, offspring: {x: "laplace(x, 0.1)"}}
    death: 0.5
    initial: {density: 0.7, state: {x: "uniform(0, 0.5)", y: "normal(x + 0.2, 0.1)", greed: 1}}
time: {end: 1, every: 0.5}
run: {seed: 1, replicates: 4}
"""


def gaps(run, solution):
    """Relative differences at the end, by column."""
    return {name: run[name][:, -1].mean() / values[-1] - 1 for name, values in solution.columns.items()}


def test_a_simulation_of_many_parts_agrees_with_its_limit(model_of, tmp_path):
    coarse = {f"limit.grid.{axis}.cells": 40 for axis in "xy"}
    run = ibmsim.run(model_of(HOST_AND_PEST), out=tmp_path / "run", workers=1)
    found = gaps(run, solved(model_of(HOST_AND_PEST, coarse)))
    assert found == pytest.approx(dict.fromkeys(found, 0), abs=0.015)
    wrong = solved(model_of(HOST_AND_PEST, coarse | {"species.host.interactions.pests.within": 0.17}))
    assert np.abs(list(gaps(run, wrong).values())).max() > 0.03
