"""The part of the state that holds sums."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints
from ibmsim.simulation.population.motion.state import MotionState


class SumState(MotionState):
    """Values are by sum."""

    sum_value: Floats  # for the individual at hand; formulas read it
    sum_estimate: Floats  # from one partner
    common: Floats  # see common.py
    free_clone: Ints  # by species: the clone that was last emptied, from 1
    # While one sum is added up.
    near: Ints  # the rows that may count
    close: Ints  # those that do
    squares: Floats  # and their squared distances
