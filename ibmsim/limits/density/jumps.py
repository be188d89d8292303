"""What changes the state at once: set times, conditions that turn true, and the environment's noise."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density.effects import Effect
from ibmsim.limits.density.faults import Fault
from ibmsim.limits.density.population import Part
from ibmsim.limits.density.stepping import Step, non_negative
from ibmsim.limits.density.system import System
from ibmsim.limits.density.transfer import Transfer
from ibmsim.model.environment_noise import BLOCK, block_length, kicked_in, noise_steps
from ibmsim.model.events import Event, Schedule


class Jumps:
    """Of one solution. It must be shown every step, in order."""

    def __init__(self, system: System) -> None:
        self._system, model = system, system.model
        ends = noise_steps(model)
        self._kicks = {float(t): step for step, t in enumerate((ends[1:] + ends[:-1]) / 2)}
        self._lengths, self._instants = np.diff(ends), set(model.instants)
        self.times = sorted({*self._instants, *self._kicks})
        self._counts: Counter[tuple[int, int]] = Counter()  # of each jump of the environment so far
        self.last: Transfer | None = None  # of the latest change
        self._timed = any(thresholds.timed for thresholds in system.thresholds)
        self.watches = self._timed or bool(system.hazards)  # some come at times that are not known before
        # A condition that sweeps over a grid is brought up to date so often, and not at every node.
        cells = max((system.layout.cells[key] for key in system.layout.gridded), default=math.inf)
        self._shortest = model.end / cells / 8 if self._timed and not system.hazards else 0.0

    def is_set(self, t: float) -> bool:
        """Whether something is scheduled then."""
        return t in self._instants or t in self._kicks

    def first_within(self, step: Step) -> float | None:
        """The first time in a step at which a condition has changed, or a random jump is due."""
        if not self.watches:
            return None
        before = step.start
        for after in np.linspace(step.start, step.end, 4)[1:].tolist():
            if self._is_due(after, step.at(after)):
                while after - before > max(1e-11 * after, 1e-300) and after - step.start > self._shortest:
                    middle = (before + after) / 2
                    before, after = (
                        (before, middle) if self._is_due(middle, step.at(middle)) else (middle, after)
                    )
                return after
            before = after
        return None

    def _is_due(self, t: float, state: Floats) -> bool:
        system = self._system
        if any(state[place] >= self._threshold(*key) for key, place in system.hazards.items()):
            return True
        grids = [parts[0] for parts in system.parts(t, state, system.felt)] if self._timed else []
        return any(
            one.differ(one.at(grid.values)) for one, grid in zip(system.thresholds, grids, strict=False)
        )

    def _threshold(self, variable: int, jump: int) -> float:
        block, index = divmod(self._counts[variable, jump], BLOCK)
        return float(self._system.noise.thresholds(variable, jump, block)[index])

    def apply(self, t: float, state: Floats) -> Floats:
        """The state after all that is due at a time. Raises RunError if a formula leaves its domain."""
        system = self._system
        with np.errstate(all="ignore"):
            state = self._settled(t, state)
            for event in system.model.scheduled if t in self._instants else ():
                if isinstance(event.trigger, Schedule) and t in event.trigger.times:
                    state = self._settled(t, self.scheduled(event, t, state))
            if system.model.environment:
                state = self._settled(t, self.outside(t, state))
        return state

    def _changed(self, t: float, state: Floats, act: Callable[[Transfer], None]) -> Floats:
        system = self._system
        transfer = Transfer(system, system.parts(t, state, system.felt), np.zeros(state.shape))
        act(transfer)
        if error := transfer.check():
            raise error
        self.last = transfer
        after = state + transfer.change
        for one in system.populations:
            if after[one.masses].min() < -1e-4 * state[one.masses].sum() < 0:
                cause = (
                    f"at t = {t:.6g} a `when` takes more partners at once than there are {one.species.name}"
                )
                raise RunError(cause, "Use `at` for an event that many take part in at one instant.")
        return non_negative(system, after)

    def _settled(self, t: float, state: Floats) -> Floats:
        """Once the mass has acted for which a condition has turned true."""

        def act(transfer: Transfer) -> None:
            waiting = []
            for index, thresholds in enumerate(self._system.thresholds):
                grid = transfer.parts[index][0]
                if thresholds.effects and (
                    thresholds.differ(thresholds.at(grid.values)) or not thresholds.classes
                ):
                    classes = thresholds.classes or [
                        (frozenset(range(len(thresholds.effects))), np.ones((), bool))
                    ]
                    thresholds.update(grid)
                    self._system.populations[index].on_grid(transfer.change)[...] -= grid.mass
                    waiting += [(index, grid.mass * nodes, armed) for armed, nodes in classes]
            for arrival in waiting:
                transfer.arrive(*arrival)

        return self._changed(t, state, act) if any(one.effects for one in self._system.thresholds) else state

    def scheduled(self, event: Event, t: float, state: Floats) -> Floats:
        """After one event at a set time."""
        system = self._system

        def act(transfer: Transfer) -> None:
            for index, sources in enumerate(system.arrivals):
                for source in (source for source in sources if source.event is event):
                    transfer.arrive(index, source(system.outside(t, state)) / system.model.K)
            for effect in (effect for own in system.effects for effect in own if effect.event is event):
                self._take_part(transfer, effect)

        return self._changed(t, state, act)

    def _take_part(self, transfer: Transfer, effect: Effect) -> None:
        parts, one, chances = transfer.parts[effect.index], effect.actor, []
        for part in parts:
            faults: list[Fault] = []
            chances.append(part.value(effect.event.formula, "probability", faults))
            transfer.faults += [(effect.index, part.mass, fault, part.values) for fault in faults]
        if effect.event.uses_up_partners:
            return _in_turn(transfer, effect, parts[0], chances[0])
        growth, _, _ = transfer.happen(effect, parts, chances)
        for part, rate in zip(parts, growth, strict=True):
            (transfer.change[one.cohorts] if part.placement else one.on_grid(transfer.change))[...] += (
                rate * part.mass
            )

    def outside(self, t: float, state: Floats) -> Floats:
        """After the environment's own jumps and the kick of its noise."""
        system, state = self._system, state.copy()
        environment, parts = system.environment, system.parts(t, state, [()] * len(system.populations))
        for index, one in enumerate(system.model.environment):
            for number, jump in enumerate(one.jumps):
                if isinstance(jump.trigger, Schedule):
                    due = t in jump.trigger.times
                elif due := state[system.hazards[index, number]] >= self._threshold(index, number):
                    state[system.hazards[index, number]] = 0
                if due:
                    values = environment.values(one.name, t, state, parts)
                    level = system.noise.jumped(index, number, self._counts[index, number], values)
                    environment.level(state, one.name)[...] = level
                    self._counts[index, number] += 1
        before = state.copy()
        for index, one in enumerate(system.model.environment):
            if one.noise and (step := self._kicks.get(t)) is not None:
                values, (block, row) = (
                    environment.values(one.name, t, before, parts),
                    divmod(step, block_length(one)),
                )
                normal, exponential = system.noise.kicks(index, block)
                numbers = normal[row], exponential[row]
                environment.level(state, one.name)[...] = kicked_in(one, values, self._lengths[step], numbers)
        return state


def _in_turn(transfer: Transfer, effect: Effect, grid: Part, chance: Floats) -> None:
    """Actors go in random order: a differential equation in the share of them that have had a turn.

    `waiting` is the actors' mass less those who were removed as partners, and `pool` holds those not removed.
    """
    from scipy.integrate import RK45

    event, size = effect.event, len(transfer.change)
    assert event.partner
    alike, first = event.partner.species == effect.index, transfer.parts[event.partner.species][0].mass

    def slope(_: float, y: Floats) -> Floats:
        waiting, pool = np.split(np.maximum(y[size:], 0), [grid.mass.size])
        waiting, pool = waiting.reshape(grid.mass.shape), pool.reshape(first.shape)
        now = Transfer(transfer.system, transfer.parts, np.zeros(size))
        (growth,), acting, hazard = now.happen(effect, [replace(grid, mass=waiting)], [chance], pool)
        effect.actor.on_grid(now.change)[...] += growth * waiting
        transfer.error = transfer.error or now.check()
        gone = hazard * pool + (acting * waiting if alike and event.removes_actor else 0)
        return np.r_[now.change, np.ravel(-hazard * waiting if alike else 0 * waiting), -np.ravel(gone)]

    start = np.r_[np.zeros(size), grid.mass.ravel(), first.ravel()]
    scale = min(grid.mass.max(), first.max())
    if scale > 0:
        solver = RK45(slope, 0, start, 1, rtol=1e-8, atol=1e-8 * scale)
        while solver.status == "running":
            solver.step()
        transfer.change += solver.y[:size]
