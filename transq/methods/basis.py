"""The columns that the penalty acts on.

Each term is residualised on its margins and scaled to unit variance, and a factor with three or more levels
gets a column for every level, its reference too. The lasso then ignores units, origins and reference levels.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..solvers import Design, Gram, one_action
from ..solvers.design import MOST_MOMENTS, NO_MOMENTS
from ..solvers.maps import from_columns, product
from .base import Structure, once_per_structure

CONSTANT = -1  # stands for the constant among block numbers
# A slope under one of two actions can also be written as a main effect and an interaction, at 1.41 times the
# penalty. Below that factor the single column is preferred when it is true; above 1, it is seldom chosen by chance.
EXTRA_PENALTY = 1.25


@dataclass
class Basis:
    """Working columns `Z = X @ matrix`, so that coefficients on Z map back as `matrix @ coef`."""

    matrix: sparse.csc_array
    block: Ints  # each working column's block
    alive: Bools  # False where the column is all zero, given its margins
    is_extra: Bools  # a cell that stands beside its term's own columns, and not in their place
    _last: tuple[sparse.csc_array, Design] | None = None  # some maps, and their working design without rows

    @property
    def has_constant(self) -> bool:
        """Whether working column 0 is the constant."""
        return bool(self.block[0] == CONSTANT)

    def design(self, design: Design) -> Design:
        if self._last is None or self._last[0] is not design.maps:
            self._last = (design.maps, design.transformed(self.matrix).take([]))
        return self._last[1].on_rows(design.states, design.action)

    def gram(self, gram: Gram) -> Gram:
        return gram.on(self.design(gram.design))

    def columns_of(self, blocks: Iterable[int]) -> Bools:
        numbers = set(blocks)
        return np.array([number in numbers for number in self.block.tolist()], bool)


def raw_basis(structure: Structure) -> Basis:
    """The design's own columns."""
    p = len(structure.names)
    block = np.repeat(np.arange(len(structure.blocks)), [b.stop - b.start for b in structure.blocks])
    if structure.constant is not None and structure.blocks[structure.constant].degree == 0:
        block[0] = CONSTANT
    return Basis(sparse.eye_array(p, format="csc"), block, np.ones(p, bool), np.zeros(p, bool))


def standard_basis(
    structure: Structure, gram: Gram, *, symmetric: bool = True, is_even: bool = False
) -> Basis:
    """Residualise and scale on the rows of `gram`. Without `symmetric` no column is redundant.

    `is_even` says that the Gram matrix comes from `evenly_treated`.
    """
    matrix, block, is_extra, levels = _plan(structure, symmetric)
    alive = np.ones(len(block), bool)
    current = gram.on(gram.design.transformed(matrix))
    original = current.diagonal
    for level in levels:
        matrix = product(matrix, _residualising(current, level))
        current = gram.on(gram.design.transformed(matrix))
        square, at_level = current.diagonal, level.has_column
        alive[at_level] = (square > np.maximum(1e-12 * current.magnitudes**2, 1e-24 * original))[at_level]
        if symmetric and level.degree > 1 and not is_even:
            # A covariate may barely vary among the few who took an action, yet its slope there is applied
            # to everyone. Scaling by that small spread would invite wild Q-values.
            square = np.maximum(square, current.randomised_diagonal())
        factor = np.where(at_level, 0.0, 1.0)
        factor[at_level & alive] = 1 / np.sqrt(square[at_level & alive])
        factor[at_level & is_extra] /= EXTRA_PENALTY
        maps = current.design.maps
        for scaled in (matrix, maps):
            scaled.data *= np.repeat(factor, scaled.indptr[1:] - scaled.indptr[:-1])
        current = gram.on(Design(gram.design.states, gram.design.action, maps))  # which packs them anew
    return Basis(matrix, block, alive, is_extra, (gram.design.maps, current.design.take([])))


def evenly_treated(designs: Sequence[Design], weights: Sequence[Floats]) -> Gram:
    """The Gram matrix if every row had taken every action, over several designs with the same columns.

    Each pair of a design and an action counts as an action of one tall design. That holds only moments if they are
    fewer than the rows.
    """
    maps = designs[0].maps
    if len(designs) > 1:
        maps = sparse.csc_array(sparse.vstack([design.maps for design in designs]))
    n_actions, q = designs[0].n_actions, designs[0].states.shape[1]
    n_rows = sum(map(np.count_nonzero, weights))
    if len(designs) * q <= n_rows and len(designs) * n_actions * q * q <= MOST_MOMENTS:
        moments = [
            one_action(design.states).moments(w)[0] for design, w in zip(designs, weights, strict=True)
        ]
        total = np.array([n_actions * sum(w.sum() for w in weights)])
        return Gram(
            Design(np.zeros((1, q)), np.zeros(1, np.int64), maps),
            total,
            np.repeat(moments, n_actions, axis=0),
        )
    used = [(design.states[w != 0], w[w != 0]) for design, w in zip(designs, weights, strict=True)]
    copies = [each for each in used for _ in range(n_actions)]
    states, w = (np.concatenate(side) for side in zip(*copies, strict=True))
    copy = np.repeat(np.arange(len(copies)), [len(rows) for rows, _ in copies])
    return Gram(Design(states, copy, maps), w, NO_MOMENTS)


class _Level(NamedTuple):
    """The working columns of one degree, and the regressions on their margins."""

    degree: int
    has_column: Bools
    # Regressions of one shape are solved together. Each has a row of margins, and a row of columns.
    groups: list[tuple[Ints, Ints]]
    # The matrix I - slopes: the order of its entries, when the ones come first; their rows; and where columns start.
    order: Ints
    rows: Ints
    start: Ints


@once_per_structure
def _plan(structure: Structure, symmetric: bool) -> tuple[sparse.csc_array, Ints, Bools, list[_Level]]:
    """The working columns before residualising; each one's block; which are extra; and the degrees, from 1 up."""
    matrix, block, is_cell = _directions(structure, symmetric)
    members: dict[int, list[int]] = defaultdict(list)
    for column, number in enumerate(block):
        members[number].append(column)
    shapes: dict[int, dict[tuple[int, int], list[tuple[list[int], list[int]]]]] = {}
    for number, own in enumerate(structure.blocks):
        by_shape = shapes.setdefault(own.degree, defaultdict(list))
        for cells, lower in ((False, own.margins), (True, own.cell_margins)):
            columns = [c for c in members[number] if is_cell[c] == cells]
            if columns and (margins := [c for m in (CONSTANT, *lower) for c in members[m]]):
                by_shape[len(margins), len(columns)].append((margins, columns))

    degree = np.array([0 if b == CONSTANT else structure.blocks[b].degree for b in block])
    levels = [_level(d, degree == d, shapes[d].values()) for d in np.unique(degree[degree > 0]).tolist()]
    is_extra = [cell and structure.blocks[b].keeps_columns for b, cell in zip(block, is_cell, strict=True)]
    return matrix, np.array(block), np.array(is_extra, bool), levels


def _level(degree: int, has_column: Bools, shapes: Iterable[list[tuple[list[int], list[int]]]]) -> _Level:
    groups, every = [], np.arange(len(has_column))
    rows, columns = [every], [every]
    for regressions in shapes:
        margins, own = (np.array(side) for side in zip(*regressions, strict=True))
        groups.append((margins, own))
        rows.append(np.repeat(margins, own.shape[1]))
        columns.append(np.tile(own, margins.shape[1]).ravel())
    row, column = np.concatenate(rows), np.concatenate(columns)
    order = np.lexsort([row, column])
    return _Level(degree, has_column, groups, order, row[order], np.append(0, np.bincount(column).cumsum()))


def _residualising(gram: Gram, level: _Level) -> sparse.csc_array:
    """The matrix that takes from each of the level's columns its regression on its margins."""
    values = [np.ones(len(level.has_column))]
    for margins, own in level.groups:
        products = gram.blocks(margins, np.hstack([margins, own]))
        squares, cross = products[:, :, : margins.shape[1]], products[:, :, margins.shape[1] :]
        values.append(-(_pseudo_inverses(squares) @ cross).ravel())
    return from_columns(level.start, level.rows, np.concatenate(values)[level.order], len(level.has_column))


def _pseudo_inverses(matrices: Floats) -> Floats:
    """Of a stack of symmetric matrices. It is `np.linalg.pinv`, without that function's sorting and checks."""
    values, vectors = np.linalg.eigh(matrices)
    is_kept = np.abs(values) > 1e-11 * values[:, -1:]
    inverses = np.divide(1, values, out=np.zeros(values.shape), where=is_kept)
    return (vectors * inverses[:, None, :]) @ vectors.transpose(0, 2, 1)


def _directions(structure: Structure, symmetric: bool) -> tuple[sparse.csc_array, list[int], list[bool]]:
    """The working columns before residualising, the constant first; each one's block; and which are cells."""
    indices: list[int] = []
    data: list[float] = []
    indptr, block, is_cell = [0], [], []

    def add(number: int, rows: Iterable[int], values: Iterable[float], cell: bool = False) -> None:
        indices.extend(rows)
        data.extend(values)
        indptr.append(len(data))
        block.append(number)
        is_cell.append(cell)

    if structure.constant is not None:
        ones = structure.blocks[structure.constant]
        add(CONSTANT, range(ones.start, ones.stop), [1.0] * (ones.stop - ones.start))
    for number, b in enumerate(structure.blocks):
        if not symmetric or not b.cells or b.keeps_columns:
            # The constant takes the place of its block's first column, unless each of many levels keeps one.
            is_replaced = number == structure.constant and (not symmetric or b.stop - b.start < 3)
            for column in range(b.start + 1 if is_replaced else b.start, b.stop):
                add(number, [column], [1.0])
        for cell in b.cells if symmetric else ():
            add(number, cell.keys(), cell.values(), cell=True)
    return (
        from_columns(np.array(indptr), np.array(indices), np.array(data), len(structure.names)),
        block,
        is_cell,
    )
