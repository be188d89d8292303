"""The part of the state that holds the event under way, and the record of past events."""

from ibmsim.formula.evaluate import Floats
from ibmsim.simulation.compiled.block import Ints, Shorts
from ibmsim.simulation.population.coupling.state import CouplingState


class EventState(CouplingState):
    """Positions of rows are valid only until the first removal or insertion."""

    events: int
    counters: Ints  # by column that counts an event, and one more for all other events

    tally: Ints  # by count of a category that a passage reads

    stop: float  # no proposal is made beyond this time
    # A binary heap of the times at which individuals are looked at, and where each then was.
    heap_time: Floats
    heap_bucket: Shorts
    heap_place: Shorts
    heap_size: int
    heap_room: int

    # The actors of an event at a set time, in the order of their turns.
    turn_row: Ints
    turn_bucket: Ints
    turns: int
    turn: int
    partners_left: int

    partner: int  # its row, or -1
    partner_bucket: int
    drawn: Floats  # by draw: the values of the event's `draw`
    litter: Ints  # by product: how many
    needed: int  # rows to stage, while the event waits for that room; else 0
    event: int  # which then is this one
    actor: int
    actor_bucket: int

    # Products that are drawn but not yet inserted.
    staged: Floats
    staged_species: Ints
    staged_copies: Ints  # 1, or a whole litter of a species that is only counted
    staged_count: int
    staged_room: int
    inserted: int

    nodes: int
    node_room: int
    node_serial: Ints  # the id that the user sees
    node_parent: Ints  # nodes, or -1
    node_second_parent: Ints
    node_species: Ints  # at birth
    node_birth: Floats
    node_death: Floats
    node_state: Floats  # at birth
    node_marked: Shorts  # while it is pruned: those to keep
    born: int  # the next id
