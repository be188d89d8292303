"""All that changes the environment at an instant: releases, jumps, and kicks of noise.

`model/environment_noise.py` defines the kicks and gives the random numbers.
"""

import math

from ibmsim.model.environment_noise import BLOCK
from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.environment.state import (
    BAD_JUMP,
    BAD_NOISE,
    JUMPS,
    KICKS,
    REFILL,
    TRIAL,
    EnvironmentBlock,
    jump_value,
    linearise,
    noise_at,
)


@inlined
def held(s: EnvironmentBlock, i: int, value: float) -> float:
    """Within the range of a variable."""
    return min(max(value, s.level_floor[i]), s.level_ceiling[i])


@inlined
def add_releases(s: EnvironmentBlock) -> None:
    """An event gathers them in `released`, so that all its formulas see the levels before it."""
    for i in range(s.variables):
        s.level[i], s.released[i] = held(s, i, s.level[i] + s.released[i]), 0.0


@inlined
def next_due(s: EnvironmentBlock) -> float:
    """The time of the next kick or scheduled jump."""
    return s.jump_time[s.jump_due]


def attend(s: EnvironmentBlock) -> None:
    """Do what is due at `level_time`. After a `request` has been served, call it again."""
    for i in range(s.variables, s.components):
        if JUMPS and s.level[i] > s.box_high[i] and not s.request:
            s.level[i], s.box_high[i] = 0.0, _take(s, s.threshold_stream[i])
            _jump(s, s.rated_jump[i])
    while next_due(s) <= s.level_time and not (s.request or s.environment_fault):
        s.jump_due += 1
        if KICKS and s.jump_index[s.jump_due - 1] < 0:
            _kick(s, s.kick_step[s.jump_due - 1])
        elif JUMPS:
            _jump(s, s.jump_index[s.jump_due - 1])


def _take(s: EnvironmentBlock, stream: int) -> float:
    s.stream_used[stream] += 1
    if s.stream_used[stream] % BLOCK == 0:
        s.request = REFILL
    return s.streams[stream * BLOCK + (s.stream_used[stream] - 1) % BLOCK]


def _jump(s: EnvironmentBlock, jump: int) -> None:
    stream, i = s.jump_stream[jump], s.jump_variable[jump]
    if stream < 0:
        s.request = jump + 1
        return
    value = jump_value(s, jump, s.level_time, _take(s, stream) if stream else 0.0)
    if abs(value) < math.inf:
        s.level[i] = held(s, i, value)
    else:
        s.environment_fault, s.environment_culprit = BAD_JUMP, jump


def _kick(s: EnvironmentBlock, step: float) -> None:
    """The compiled twin of `environment_noise.kicked`."""
    n, t, root = s.components, s.level_time, math.sqrt(step)
    linearise(s, t)
    for i in range(s.variables):
        level = after = s.level[i]
        if s.noise_stream[i]:
            normal, exponential = _take(s, s.noise_stream[i]), _take(s, s.noise_stream[i] + 1)
            here = noise_at(s, i, t, level)
            up = noise_at(s, i, t, held(s, i, level + here * root))
            down = noise_at(s, i, t, held(s, i, level - here * root))
            change = root * ((up + down + 2 * here) * normal + (up - down) * (normal * normal - 1)) / 4
            change = change if abs(change) < math.inf else root * here * normal
            after += change
            for side in range(-1, 2, 2):
                wall = s.level_floor[i] if side < 0 else s.level_ceiling[i]
                if abs(wall) < math.inf:
                    spread = 2 * noise_at(s, i, t, wall) ** 2 * step * exponential
                    beyond = side * (level + change / 2 - wall) + math.sqrt(change * change + spread) / 2
                    after -= side * beyond if beyond > 0 else 0.0
            if not abs(after) < math.inf:
                s.environment_fault, s.environment_culprit = BAD_NOISE, i
                return
            s.stiffness[i] += step * step * abs(s.jacobian[i * n + i])
        s.level[TRIAL * n + i] = held(s, i, after)
    for i in range(s.variables):
        s.level[i] = s.level[TRIAL * n + i]
