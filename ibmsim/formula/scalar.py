"""The operations of the formula language on single numbers, for compiled code.

Each matches `evaluate`, including where it is undefined: NaN must reach the check on the rate.
"""

import math

NAN = math.nan


def minimum(a: float, b: float) -> float:
    return a if (a <= b) | (a != a) else b


def maximum(a: float, b: float) -> float:
    return a if (a >= b) | (a != a) else b


def truth(holds: bool, a: float, b: float) -> float:
    return NAN if (a != a) | (b != b) else 1.0 * holds


def less(a: float, b: float) -> float:
    return truth(a < b, a, b)


def at_most(a: float, b: float) -> float:
    return truth(a <= b, a, b)


def equal(a: float, b: float) -> float:
    return truth(a == b, a, b)


def both(a: float, b: float) -> float:
    return 0.0 if a == 0 else truth(b != 0, a, b)


def either(a: float, b: float) -> float:
    return 1.0 if abs(a) > 0 else truth(b != 0, a, b)


def where(test: float, a: float, b: float) -> float:
    return NAN if test != test else a if test != 0 else b


def power(base: float, exponent: float) -> float:
    """Exponents are values, not code, so the usual ones are recognised as the model runs."""
    if exponent == 2:
        return base * base
    if exponent == 0.5:
        return math.sqrt(base)
    if exponent == -0.5:
        return 1 / math.sqrt(base)
    return base**exponent


def overlap(distance: float, r1: float, r2: float) -> float:
    if (distance != distance) | (r1 != r1) | (r2 != r2):
        return NAN
    d, small, large = abs(distance), max(min(r1, r2), 0.0), max(r1, r2)
    if d >= small + large:
        return 0.0
    disc = math.pi * small * small
    if d <= large - small or large > 1e300:
        return disc
    height = math.sqrt((small + large - d) * (d + small - large) * (d - small + large) * (d + small + large))
    gap = (large - small) * (large + small)
    lens = small * small * angle(height, d * d - gap) + large * large * angle(height, d * d + gap)
    return min(max(lens - height / 2, 0.0), disc)


def angle(y: float, x: float) -> float:
    """atan2 for y >= 0, to 4e-16. The C library's branches are guessed wrong, and a forest is mostly this."""
    small, large = min(y, abs(x)), max(y, abs(x))
    steep = small > 0.41421356237309503 * large  # tan(pi/8)
    t = (small - steep * large) / (large + steep * small + 5e-324)
    z = t * t
    zz = z * z
    # A Chebyshev fit to (atan(t)/t - 1)/z, in pairs of terms that the processor can work out side by side.
    fit = -0.04483218628995374 + 0.022748939747779046 * z
    fit = fit * zz + (-0.06649607953399717 + 0.057362969593526145 * z)
    fit = fit * zz + (-0.09090852527088297 + 0.07691054614825647 * z)
    fit = fit * zz + (-0.1428571426608229 + 0.11111109635603796 * z)
    fit = fit * zz + (-0.3333333333333325 + 0.19999999999898324 * z)
    octant = steep * (math.pi / 4) + (t + t * z * fit)
    quadrant = (y > abs(x)) * (math.pi / 2) + math.copysign(octant, abs(x) - y)
    return (math.copysign(1.0, x) < 0) * math.pi + math.copysign(quadrant, x)
