"""The choice of a partner on a grid: y is drawn for x with the chance w(x, y) n(y) / ∫ w(x, y) n(dy)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Expr, Name, call, substitute
from ibmsim.limits.density.interactions import Field
from ibmsim.limits.density.kernels import OTHER
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.population import Population
from ibmsim.model.compartments import without_factor
from ibmsim.model.events import Event

_SCARCE = 1e-9  # of the first mass: below this, partners that are used up become harder to find


@dataclass(frozen=True)
class Meeting:
    """Actors and the partners that they draw from, at one instant."""

    pool: Floats  # the partners' masses
    chance: Floats  # that an actor finds one
    per_weight: Floats  # the actors' mass over their sum w


class Pairing:
    """Of one event."""

    def __init__(self, event: Event, actor: Population, partner: Population, layout: Layout) -> None:
        assert event.partner and event.actor is not None
        self.actor, self.partner = actor, partner
        self._interaction = interaction = actor.species.interaction(event.partner.interaction)
        # A rate in proportion to the sum cancels its round-off, and fades as the partners run out.
        fades = without_factor(event.formula.expr, Name(interaction.name)) is not None

        def field(kernel: Expr, target: Population, source: Population) -> Field:
            changed = replace(interaction, kernel=replace(interaction.kernel, expr=kernel))
            return Field(changed, target.axes, source.axes, layout.model.space, layout.local, not fades)

        kernel = interaction.kernel.expr
        swap: dict[str, Expr] = {name: Name(OTHER + name) for name in actor.axes}
        swap |= {OTHER + name: Name(name) for name in partner.axes}
        self.forward, self._backward = (
            field(kernel, actor, partner),
            field(substitute(kernel, swap), partner, actor),
        )
        self._negative = field(call("max", 0, -kernel), actor, partner) if self.forward.signed else None
        self.floor: Floats = np.zeros(())
        if event.partner.removed and not fades:
            start = partner.initial.sum() or actor.initial.sum() or 1
            even = np.full((1, *partner.shape), start / math.prod(partner.shape))
            self.floor = _SCARCE * np.abs(self.forward(even)[0])

    def meet(self, actors: Floats, pool: Floats) -> Meeting:
        total = np.maximum(self.forward(pool[None])[0], 0)
        inverse = np.where(total > 1e-290, 1 / (total + self.floor), 0)
        return Meeting(pool, total * inverse, actors * inverse + np.zeros(self.actor.shape))

    def fault(self, actors: Floats, pool: Floats, t: float) -> RunError | None:
        """The error for a kernel that is negative between those who are there."""
        if self._negative is None:
            return None
        below, net = (
            float((actors * field(pool[None])[0]).sum()) for field in (self._negative, self.forward)
        )
        if not below > 1e-6 * abs(net):
            return None
        kernel = self._interaction.kernel
        cause = f"the kernel `{kernel.text}` is negative at t = {t:.6g}, so no partner can be drawn from it"
        return RunError(cause, "Draw from a sum whose kernel is 0 or more.", kernel.place)

    def hazard(self, meeting: Meeting, events: float) -> tuple[Floats, float]:
        """How often each unit of the pool is drawn, and the factor that made that add up to the `events`."""
        found = np.maximum(self._backward(meeting.per_weight[None])[0], 0)
        drawn = float((found * meeting.pool).sum())
        scale = events / drawn if drawn > 0 else 0.0
        return found * scale, scale

    def by_actor(self, meeting: Meeting, read: Sequence[str]) -> Floats:
        """The events, over the actor's nodes and then these variables of the partner."""
        return _resolved(self.forward, self.partner, meeting.pool, read, meeting.per_weight)

    def by_partner(self, meeting: Meeting, read: Sequence[str], scale: float) -> Floats:
        """The events, over the partner's nodes and then these variables of the actor."""
        return _resolved(self._backward, self.actor, meeting.per_weight, read, scale * meeting.pool)


def _resolved(field: Field, source: Population, mass: Floats, read: Sequence[str], factor: Floats) -> Floats:
    """`factor` times the field that each node of some variables of the source makes."""
    sizes = [source.axes[name].size for name in read]
    shape = [axis.size if name in read else 1 for name, axis in source.axes.items()]
    fields = (
        np.maximum(field(np.eye(math.prod(sizes)).reshape((math.prod(sizes), *shape)) * mass), 0) * factor
    )
    return np.moveaxis(fields, 0, -1).reshape((*fields.shape[1:], *sizes))
