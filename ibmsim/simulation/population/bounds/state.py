"""The part of the state that holds boxes and bounds."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints
from ibmsim.simulation.population.storage.state import StorageState


class BoundState(StorageState):
    """Boxes are by species, or class, × boxed column."""

    low: Floats  # the registers of the interval machine
    high: Floats
    until: float
    start_low: Floats  # where a newcomer may start
    start_high: Floats
    box_low: Floats  # where motion can take anyone from there
    box_high: Floats
    max_fall: Floats  # how far that is
    max_rise: Floats
    max_drift: float  # in space
    max_noise: float
    covered: int  # the boxes hold for ever, since they span the ranges
    padding: float  # around the states present, as a share of their span
    slack: float  # 0 sets floor and cap to the count itself
    first_class: Ints  # by species
    class_low: Floats
    class_high: Floats
    cap: Ints
    floor: Ints
    first_pair: Ints  # by sum: its pairs of classes
    kernel_low: Floats
    kernel_high: Floats
    term_low: Floats  # by term × CLASSES
    term_high: Floats
    unproven: int  # how many of those leave it open that the rate is negative or undefined
    sampling: int  # whole sums cost enough to try a tangent first
    slope: Floats  # by need × CLASSES: of the rule along that sum
    slope_error: Floats  # how far the true slope can be from it; infinite where there is no tangent
