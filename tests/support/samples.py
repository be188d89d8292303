"""Scenarios that the tests of the language change in one way at a time."""

import pytest

from ibmsim.errors import InputError

PLANTS = """\
description: Épicéas
K: 10
parameters: {b: 2, sd: 0.1}
space:
  x: {range: [0, 56]}
  y: {range: [0, 38], boundary: periodic}
species:
  plant:
    traits:
      r: {range: [0, 4]}
    interactions:
      shade: {kernel: exp(-distance)*other.r, within: 3}
    dynamics:
      r: {drift: 1 - shade}
    birth:
      rate: b
      dispersal: exponential(1)
      mutation:
        probability: 0.1
        offspring:
          r: normal(r, sd)
    death: 1 + shade
    initial: {count: 5, state: {r: 1}}
time: {end: 2, every: 1}
"""

HUNT = """\
model: predator-prey
K: 50
prey: {scale: 10*K, birth: 2, initial: 1}
predator:
  scale: K
  initial: 2
  search: {time: exponential(1/prey^2), death: 1}
  handling: {hazard: 1 + age, birth: 2}
time: {end: 3}
"""


def changed(text, old, new):
    assert text.count(old) == 1
    return text.replace(old, new)


def refusal(function, *arguments):
    """The message, once it is seen to have a cause and a remedy."""
    with pytest.raises(InputError) as caught:
        function(*arguments)
    assert caught.value.cause and caught.value.remedy
    return str(caught.value)
