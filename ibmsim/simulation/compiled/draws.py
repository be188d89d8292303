"""Random numbers inside compiled code.

The words are those of NumPy's SFC64. The step is repeated here because NumPy's is called through a
pointer, which costs more than the rest of a simple event.
"""

import math
from collections.abc import Callable

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Block, Word, inlined


class RandomBlock(Block):
    """A block that holds the state of a generator."""

    random_a: Word
    random_b: Word
    random_c: Word
    random_count: Word

    @property
    def random_words(self) -> list[Word]:
        """The generator's state, in NumPy's order."""
        return [self.random_a, self.random_b, self.random_c, self.random_count]

    def take_stream(self, generator: np.random.SFC64) -> None:
        """Go on from where `generator` stands."""
        words = generator.state["state"]["state"].tolist()
        self.random_a, self.random_b, self.random_c, self.random_count = words


@inlined
def word(s: RandomBlock) -> Word:
    """The next 64 random bits."""
    b, c = s.random_b, s.random_c
    result = s.random_a + b + s.random_count
    s.random_count += Word(1)
    s.random_a = b ^ (b >> Word(11))
    s.random_b = c + (c << Word(3))
    s.random_c = ((c << Word(24)) | (c >> Word(40))) + result
    return result


@inlined
def fraction(bits: Word) -> float:
    """The top 53 bits of a word as a number in [0, 1)."""
    return float(np.int64(bits >> Word(11))) * 2.0**-53


@inlined
def uniform(s: RandomBlock) -> float:
    return fraction(word(s))


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], edge: float, tail: float
) -> tuple[Floats, Floats]:
    """Widths and heights of 256 layers of equal area under a falling density (Marsaglia and Tsang)."""
    area = edge * density(edge) + tail
    widths = [area / density(edge), edge]
    while len(widths) < 256:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0]), np.array([*map(density, widths), 1.0])


_EXPONENTIAL_EDGE, _NORMAL_EDGE = 7.69711747013105, 3.654152885361009
_EXPONENTIAL_WIDTH, _EXPONENTIAL_HEIGHT = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_EDGE, math.exp(-_EXPONENTIAL_EDGE)
)
_NORMAL_WIDTH, _NORMAL_HEIGHT = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_EDGE,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_EDGE / math.sqrt(2)),
)


@inlined
def exponential(s: RandomBlock) -> float:
    """With mean 1."""
    bits = word(s)
    layer = bits & Word(255)
    x = fraction(bits) * _EXPONENTIAL_WIDTH[layer]
    return x if x < _EXPONENTIAL_WIDTH[layer + Word(1)] else _exponential_wedge_or_tail(s, layer, x)


def _exponential_wedge_or_tail(s: RandomBlock, layer: Word, x: float) -> float:
    """The ziggurat's rare case: a point outside its layer's inner rectangle."""
    if layer == 0:
        return _EXPONENTIAL_EDGE - math.log(1 - uniform(s))
    low, high = _EXPONENTIAL_HEIGHT[layer], _EXPONENTIAL_HEIGHT[layer + Word(1)]
    # After a rejection, any exact method may make the fresh draw.
    return x if low + uniform(s) * (high - low) < math.exp(-x) else -math.log(1 - uniform(s))


@inlined
def normal(s: RandomBlock) -> float:
    """With mean 0 and sd 1."""
    bits = word(s)
    layer = bits & Word(255)
    x = (2 * fraction(bits) - 1) * _NORMAL_WIDTH[layer]
    return x if abs(x) < _NORMAL_WIDTH[layer + Word(1)] else _normal_wedge_or_tail(s, layer, x)


def _normal_wedge_or_tail(s: RandomBlock, layer: Word, x: float) -> float:
    """As for the exponential law."""
    while layer == 0:
        beyond = -math.log(1 - uniform(s)) / _NORMAL_EDGE
        if -2 * math.log(1 - uniform(s)) > beyond * beyond:
            return math.copysign(_NORMAL_EDGE + beyond, x)
    low, high = _NORMAL_HEIGHT[layer], _NORMAL_HEIGHT[layer + Word(1)]
    if low + uniform(s) * (high - low) < math.exp(-x * x / 2):
        return x
    return math.sqrt(-2 * math.log(1 - uniform(s))) * math.cos(2 * math.pi * uniform(s))


# One function per law, named `draw_LAW`. Each returns NaN for arguments that break `laws.RULES`.


def draw_fixed(s: RandomBlock, value: float) -> float:
    return value


def draw_normal(s: RandomBlock, mean: float, sd: float) -> float:
    return mean + sd * normal(s) if sd >= 0 else math.nan


def draw_uniform(s: RandomBlock, low: float, high: float) -> float:
    return low + (high - low) * uniform(s) if low <= high else math.nan


def draw_exponential(s: RandomBlock, mean: float) -> float:
    return mean * exponential(s) if mean >= 0 else math.nan


def draw_laplace(s: RandomBlock, mean: float, scale: float) -> float:
    return mean + scale * (exponential(s) - exponential(s)) if scale >= 0 else math.nan


def draw_lognormal(s: RandomBlock, mu: float, sigma: float) -> float:
    return math.exp(draw_normal(s, mu, sigma))


def draw_weibull(s: RandomBlock, shape: float, scale: float) -> float:
    return scale * exponential(s) ** (1 / shape) if (shape > 0) & (scale >= 0) else math.nan


def draw_pareto(s: RandomBlock, shape: float, minimum: float) -> float:
    return minimum * math.exp(exponential(s) / shape) if (shape > 0) & (minimum > 0) else math.nan


def draw_gamma(s: RandomBlock, shape: float, scale: float) -> float:
    """Marsaglia and Tsang's method, through shape + 1 where the shape is below 1."""
    if not ((shape > 0) & (shape < math.inf) & (scale >= 0)):
        return math.nan
    if shape < 1:
        scale *= math.exp(-exponential(s) / shape)
        shape += 1
    d = shape - 1 / 3
    while True:
        x = normal(s)
        root = 1 + x / math.sqrt(9 * d)
        v = root * root * root
        if v > 0 and -exponential(s) < x * x / 2 + d * (1 - v + math.log(v)):
            return scale * d * v


def draw_beta(s: RandomBlock, a: float, b: float) -> float:
    """A ratio of gamma variables, through their logarithms, since small shapes make them underflow."""
    if not ((a > 0) & (b > 0)):
        return math.nan
    first = math.log(draw_gamma(s, a + 1, 1.0)) - exponential(s) / a
    second = math.log(draw_gamma(s, b + 1, 1.0)) - exponential(s) / b
    return 1 / (1 + math.exp(second - first))
