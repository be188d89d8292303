"""The working memory of a step of motion. Nothing in it outlasts the step."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.population.weights.state import WeightState

SLOPES = 8  # numbers per motion in `slopes`


class MotionState(WeightState):
    """The stages of a step, and what `resolution.py` judges."""

    slopes: Floats
    box: Floats  # the input registers' ends, while a formula is examined
    velocity: Floats  # three numbers per motion
    reach: Floats  # two numbers per motion: how far it can get, for `horizon.py`
    span_of_step: Floats  # the start and end of the step that is judged
