"""The predators whose next moment is known, as a binary heap for each status."""

from ibmsim.simulation.compiled.block import prefetch
from ibmsim.simulation.predator_prey.state import State


def push(s: State, r: int, slot: int) -> None:
    """Queue a predator for the time at which it reaches the age `due`."""
    base, i, time = r * s.capacity, s.queued[r], s.entered[slot] + s.due[slot]
    s.queued[r] += 1
    _rise(s, base, i, time, slot)


def pop(s: State, r: int) -> int:
    """Remove and return the first slot. The gap sinks to a leaf first, which spares erratic branches."""
    base, i = r * s.capacity, 0
    slot, size = s.queue_slot[base], s.queued[r] - 1
    s.queued[r] = size
    while 2 * i + 1 < size:
        for ahead in range(15, 32, 8):  # the sixteen descendants four levels down
            prefetch(s.queue_time, base + 16 * i + ahead)
        child = base + 2 * i + 1
        child += s.queue_time[child + 1] < s.queue_time[child]
        if child == base + size:
            break
        s.queue_time[base + i], s.queue_slot[base + i] = s.queue_time[child], s.queue_slot[child]
        i = child - base
    _rise(s, base, i, s.queue_time[base + size], s.queue_slot[base + size])
    prefetch(s.entered, s.queue_slot[base])
    prefetch(s.due, s.queue_slot[base])
    return slot


def _rise(s: State, base: int, i: int, time: float, slot: int) -> None:
    """Sift an entry up from position `i` to its place."""
    while i > 0 and time < s.queue_time[base + ((i - 1) >> 1)]:
        parent = base + ((i - 1) >> 1)
        s.queue_time[base + i], s.queue_slot[base + i] = s.queue_time[parent], s.queue_slot[parent]
        i = parent - base
    s.queue_time[base + i], s.queue_slot[base + i] = time, slot
