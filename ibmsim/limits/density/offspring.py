"""Where children land: a linear map from births at the parents' nodes to arrivals at the children's."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Name
from ibmsim.formula.written import DISCRETE, Law
from ibmsim.limits.density.axis import Axis, Ints, Mask, at_points, project
from ibmsim.limits.density.coefficients import Coefficient, coordinates
from ibmsim.limits.density.stencils import dispersal_stencil
from ibmsim.limits.density.tensors import BATCH, Contraction, Convolution, arrange
from ibmsim.model.events import Product

Axes = Mapping[str, Axis]
Values = Mapping[str, ArrayLike]  # `t` and the interactions
CHILD = "child."
_RUNGS = 8  # values of an argument for each node of the child, between which a law is interpolated


class Arguments:
    """The arguments of a law at the parents' nodes. `known` holds further names that never change there."""

    def __init__(self, law: Law, parent: Axes, known: Values) -> None:
        self.law, static = law, {**coordinates(parent), **known}
        self._parts = [Coefficient(a, static, lambda part: evaluate(part, static)) for a in law.arguments]
        self.fixed = [part.constant for part in self._parts]
        self.constant = all(self.fixed)
        self.felt = bool(law.names - {"t", *static})
        varying = np.broadcast_shapes(
            (1,) * len(parent), *(np.shape(known[n]) for n in law.names & known.keys())
        )
        self.reads = [
            name
            for name, size in zip(parent, varying, strict=True)
            if name in law.names or self.felt or size > 1
        ]
        self.shape = [axis.size if name in self.reads else 1 for name, axis in parent.items()]
        self.sizes = [parent[name].size for name in self.reads]
        self.invalid: Mask = np.zeros(self.shape, bool)  # as of the last use

    def __call__(self, values: Values) -> list[Floats]:
        return [np.broadcast_to(part(values), self.shape) for part in self._parts]


@dataclass(eq=False)
class _Draw:
    """One variable of the child. A large table is kept sparse, or goes through a few values of the law."""

    arguments: Arguments
    name: str
    axis: Axis
    contraction: Contraction
    kept: bool  # False for a value that a mutation replaces: it can still lose the child
    laws: Floats | None = None  # [value of the argument, child's node], after the contraction

    def load(self, values: Values) -> None:
        name, args, shape = self.arguments.law.name, self.arguments(values), self.arguments.sizes
        rows, self.laws = math.prod(shape), None
        if self.kept and rows * self.axis.size > 50_000:
            if name == "fixed":
                nodes, weights = at_points(args[0].ravel(), self.axis)
                closed = self.axis.variable.boundary == "closed"
                invalid = ~np.isfinite(args[0].ravel()) | (closed & ~weights.any(axis=0))
                return self._load_pairs(self.axis.size, nodes, weights, invalid)
            varying = [i for i, a in enumerate(args) if not (a == a.flat[0]).all()]
            if len(varying) < 2 and rows > _RUNGS * self.axis.size:
                return self._load_ladder(args, varying[0] if varying else 0)
        shares, self.arguments.invalid = project(name, args, self.axis)
        self.contraction.load(shares.reshape(*shape, -1) if self.kept else shares.sum(axis=-1).reshape(shape))

    def _load_ladder(self, args: list[Floats], index: int) -> None:
        """Interpolate between the laws at a ladder of values of the one argument that varies."""
        name, given = self.arguments.law.name, args[index].ravel()
        valid = np.ravel(laws.valid(name, args))
        ladder = np.unique(given[valid] if valid.any() else np.zeros(1))
        ladder = ladder[np.diff(ladder, prepend=-np.inf) > 1e-12 * np.abs(ladder).max()]
        if len(ladder) > (most := _RUNGS * self.axis.size):
            spaced = np.linspace(ladder[0], ladder[-1], most // 2)
            picked = ladder[np.linspace(0, len(ladder) - 1, most // 2).astype(np.intp)]
            ladder = ladder if name in DISCRETE else np.union1d(spaced, picked)
        self.laws, invalid = project(
            name, [ladder if i == index else a.flat[0] for i, a in enumerate(args)], self.axis
        )
        position = np.interp(np.where(valid, given, ladder[0]), ladder, np.arange(len(ladder)))
        left = position.astype(np.intp)
        nodes, weights = np.stack([left, np.minimum(left + 1, len(ladder) - 1)]), position - left
        self._load_pairs(len(ladder), nodes, np.stack([1 - weights, weights]) * valid, ~valid | invalid[left])

    def _load_pairs(self, size: int, nodes: Ints, weights: Floats, invalid: Mask) -> None:
        shape = self.arguments.sizes
        rows = np.unravel_index(np.arange(nodes.shape[1]), shape) if shape else ()
        self.contraction.load_entries([*shape, size], [*rows, nodes], weights)
        self.arguments.invalid = invalid.reshape(self.arguments.shape)

    def __call__(self, values: Floats) -> Floats:
        values = self.contraction(values)
        return values if self.laws is None else values @ self.laws


class Offspring:
    """Maps [batch, parent nodes...] to [batch, child nodes...], for a product's mutants or for the rest."""

    def __init__(
        self, product: Product, mutant: bool, parent: Axes, child: Axes, space: list[str], known: Values
    ) -> None:
        mutated = product.mutation.offspring if product.mutation and mutant else {}
        drawn = {name: law for name, law in (product.laws | mutated).items() if not child[name].uniform}
        for name, axis in child.items():
            if name not in drawn and not axis.uniform and parent[name] is not axis:
                drawn[name] = Law("fixed", (Name(name),), name)
        lost = {
            n: law
            for n, law in product.laws.items()
            if n in mutated and child[n].variable.boundary == "absorbing"
        }
        pending = [(Arguments(law, parent, known), name, False) for name, law in lost.items()]
        pending += [(Arguments(law, parent, known), name, True) for name, law in drawn.items()]
        copied = [name for name, axis in child.items() if name not in drawn and not axis.uniform]
        self._dispersal = None
        if product.dispersal and not all(child[name].uniform for name in space):
            distance = Arguments(product.dispersal, parent, known)
            self._dispersal = _Dispersal(distance, [child[name] for name in space])
        self.clonal = parent is child and not pending and not self._dispersal
        self._disperses_first = not any({name, *law.reads} & set(space) for law, name, _ in pending)

        def needed() -> set[str]:
            return {*copied, *(name for law, _, _ in pending for name in law.reads)}

        self._unread = tuple(1 + i for i, name in enumerate(parent) if name not in needed())
        labels = [BATCH, *(name for name in parent if name in needed())]
        self._draws: list[_Draw] = []
        while pending:
            # First the draws after which the parent's value can be forgotten.
            entry = min(pending, key=lambda d: sum(d[1] in o[0].reads for o in pending if o is not d))
            pending.remove(entry)
            law, name, kept = entry
            table = [*law.reads, CHILD + name] if kept else law.reads
            draw = _Draw(law, name, child[name], Contraction(labels, table, set(law.reads) - needed()), kept)
            if law.constant:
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
            values = draw(values)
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

    def __init__(self, arguments: Arguments, space: list[Axis]) -> None:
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
