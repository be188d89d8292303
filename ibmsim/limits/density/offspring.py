"""Where children land: a linear map from births at the parents' nodes to arrivals at the children's."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.tree import Name
from ibmsim.formula.written import Law
from ibmsim.limits.density.axis import Axis, Mask, project
from ibmsim.limits.density.coefficients import Coefficient
from ibmsim.limits.density.stencils import dispersal_stencil
from ibmsim.limits.density.tensors import BATCH, Contraction, Convolution, arrange
from ibmsim.model.population import Birth

Axes = Mapping[str, Axis]
Values = Mapping[str, ArrayLike]  # `t` and the interactions
CHILD = "child."


class _Arguments:
    """The arguments of a law at the parents' nodes."""

    def __init__(self, law: Law, parent: Axes) -> None:
        self.law = law
        self._parts = [Coefficient.on_grid(a, parent, as_written=True) for a in law.arguments]
        self.fixed = [part.constant for part in self._parts]
        self.constant = all(self.fixed)
        self.felt = bool(law.names - {"t", *parent})
        self.reads = [name for name in parent if name in law.names or self.felt]
        self.shape = [axis.size if name in self.reads else 1 for name, axis in parent.items()]
        self.sizes = [parent[name].size for name in self.reads]
        self.invalid: Mask = np.zeros(self.shape, bool)  # as of the last use

    def __call__(self, values: Values) -> list[Floats]:
        return [np.broadcast_to(part(values), self.shape) for part in self._parts]


@dataclass(eq=False)
class _Draw:
    arguments: _Arguments
    name: str
    axis: Axis
    kept: bool = True  # False for a value that a mutation replaces: it can still lose the child
    contraction: Contraction | None = None

    def load(self, values: Values) -> None:
        assert self.contraction is not None
        shares, self.arguments.invalid = project(self.arguments.law.name, self.arguments(values), self.axis)
        shape = self.arguments.sizes
        self.contraction.load(shares.reshape(*shape, -1) if self.kept else shares.sum(axis=-1).reshape(shape))


class Offspring:
    """Maps [batch, parent nodes...] to [batch, child nodes...], for a birth's mutants or for the rest."""

    def __init__(self, birth: Birth, mutant: bool, parent: Axes, child: Axes, space: list[str]) -> None:
        mutated = birth.mutation.offspring if birth.mutation and mutant else {}
        drawn = {name: law for name, law in (birth.offspring | mutated).items() if not child[name].uniform}
        for name, axis in child.items():
            if name not in drawn and not axis.uniform and parent[name] is not axis:
                drawn[name] = Law("fixed", (Name(name),), name, birth.rate.place)
        lost = {
            n: law
            for n, law in birth.offspring.items()
            if n in mutated and child[n].variable.boundary == "absorbing"
        }
        pending = [_Draw(_Arguments(law, parent), name, child[name], False) for name, law in lost.items()]
        pending += [_Draw(_Arguments(law, parent), name, child[name]) for name, law in drawn.items()]
        copied = [name for name, axis in child.items() if name not in drawn and not axis.uniform]
        self._dispersal = None
        if birth.dispersal and not all(child[name].uniform for name in space):
            self._dispersal = _Dispersal(_Arguments(birth.dispersal, parent), [child[name] for name in space])
        self.clonal = parent is child and not pending and not self._dispersal
        self._disperses_first = not any({d.name, *d.arguments.reads} & set(space) for d in pending)

        def needed() -> set[str]:
            return {*copied, *(name for draw in pending for name in draw.arguments.reads)}

        self._unread = tuple(1 + i for i, name in enumerate(parent) if name not in needed())
        labels = [BATCH, *(name for name in parent if name in needed())]
        self._draws: list[_Draw] = []
        while pending:
            # First the draws after which the parent's value can be forgotten.
            draw = min(pending, key=lambda d: sum(d.name in o.arguments.reads for o in pending if o is not d))
            pending.remove(draw)
            read = draw.arguments.reads
            table = [*read, CHILD + draw.name] if draw.kept else read
            draw.contraction = Contraction(labels, table, set(read) - needed())
            if draw.arguments.constant:
                draw.load({})
            labels = draw.contraction.labels
            self._draws.append(draw)
        self._labels = [label.removeprefix(CHILD) for label in labels]
        self._wanted = [BATCH, *child]
        self._laws = [user.arguments for user in (*self._draws, self._dispersal) if user]
        self.felt = any(arguments.felt for arguments in self._laws)  # a law reads an interaction

    def undefined(self) -> Iterator[tuple[Law, Mask]]:
        """Each law, and the parents for whom it could not be drawn when the map was last used."""
        return ((arguments.law, arguments.invalid) for arguments in self._laws if arguments.invalid.any())

    def __call__(self, births: Floats, values: Values, tails: bool = False) -> Floats:
        for draw in self._draws:
            if not draw.arguments.constant:
                draw.load(values)
        if self._dispersal is None:
            return self._drawn(births)
        moves = self._dispersal.moves(values)
        if self._disperses_first and len(moves) > 1:
            return self._drawn(sum((move(births * share, tails) for share, move in moves), 0 * births))
        arrivals = [move(self._drawn(births * share), tails) for share, move in moves]
        return sum(arrivals[1:], arrivals[0]) if arrivals else self._drawn(0 * births)

    def _drawn(self, births: Floats) -> Floats:
        values = births.sum(axis=self._unread) if self._unread else births
        for draw in self._draws:
            assert draw.contraction is not None
            values = draw.contraction(values)
        return arrange(values, self._labels, self._wanted)


class _Move:
    """Dispersal under one law, along the dimensions that follow the batch."""

    def __init__(self, name: str, args: tuple[float, ...], space: list[Axis]) -> None:
        stencil, beyond = dispersal_stencil(name, args, space)
        self._convolve = Convolution(stencil, space, beyond if all(axis.periodic for axis in space) else 0)
        self._space, self._last = list(range(1, 1 + len(space))), list(range(-len(space), 0))
        # A closed side conditions the law, and an absorbing one does not.
        closed = [axis.variable.boundary == "closed" for axis in space]
        self.inside: Floats = np.ones([1] * len(space))
        if any(closed):
            across = stencil.sum(axis=tuple(i for i, shut in enumerate(closed) if not shut))
            walled = [axis for axis, shut in zip(space, closed, strict=True) if shut]
            inside = Convolution(across, walled)(np.ones([axis.size for axis in walled]), True)
            self.inside = inside.reshape(
                [a.size if shut else 1 for a, shut in zip(space, closed, strict=True)]
            )
        self._scale = 1 / np.where(self.inside > 0, self.inside, np.inf)

    def __call__(self, births: Floats, tails: bool) -> Floats:
        arrivals = self._convolve(np.moveaxis(births, self._space, self._last) * self._scale, tails)
        return np.moveaxis(arrivals, self._last, self._space)


class _Dispersal:
    """A law that differs between parents is interpolated between a few laws that do not."""

    def __init__(self, arguments: _Arguments, space: list[Axis]) -> None:
        self.arguments, self._space = arguments, space
        self._known: dict[tuple[float, ...], _Move] = {}
        self._moves: list[tuple[Floats, _Move]] | None = None
        self._levels = max(8, min(max(axis.size for axis in space) // 2, 32))

    def moves(self, values: Values) -> list[tuple[Floats, _Move]]:
        """The share of each parent's births that makes each move."""
        if self._moves is not None and self.arguments.constant:
            return self._moves
        name, args = self.arguments.law.name, self.arguments(values)
        valid = laws.valid(name, args)
        invalid = ~valid
        self._moves = []
        if len(self._known) > 1000:
            self._known.clear()
        for choice in (
            itertools.product(
                *(
                    self._shares(arg, fixed, valid)
                    for arg, fixed in zip(args, self.arguments.fixed, strict=True)
                )
            )
            if valid.any()
            else ()
        ):
            level, share = tuple(c[0] for c in choice), math.prod((c[1] for c in choice), start=1.0 * valid)
            if share.any():
                if level not in self._known:
                    self._known[level] = _Move(name, level, self._space)
                move = self._known[level]
                stuck = move.inside.reshape(move.inside.shape + (1,) * (valid.ndim - len(self._space))) == 0
                invalid = invalid | (stuck & (share > 0))
                self._moves.append((np.asarray(share), move))
        self.arguments.invalid = invalid
        return self._moves

    def _shares(self, arg: Floats, fixed: bool, valid: Mask) -> list[tuple[float, Floats]]:
        distinct = np.unique(arg[valid])
        if fixed and len(distinct) <= 2 * self._levels:
            return [(float(level), 1.0 * (arg == level)) for level in distinct]
        # Levels on a fixed ladder, so that those of a changing law are built once.
        ratio = 2 ** (4 / self._levels)
        size = np.abs(distinct)
        top = math.ceil(math.log(max(size.max(), 1e-200), ratio))
        rungs = ratio ** np.arange(top - 2 * self._levels, top + 1.0)
        ladder = np.r_[-rungs[::-1], rungs] if distinct[0] < 0 else rungs
        first, last = np.searchsorted(ladder, distinct[[0, -1]])
        ladder = ladder[max(first - 1, 0) : last + 1]
        safe = np.where(valid, arg, ladder[0])
        return [(float(level), np.interp(safe, ladder, 1.0 * (ladder == level))) for level in ladder]
