"""The columns that the penalty acts on.

Each term is residualised on its margins and scaled to unit variance, and a factor with three or more levels
gets a column for every level, its reference too. The lasso then ignores units, origins and reference levels.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..solvers import Design, Gram, one_action
from ..solvers.design import MOST_MOMENTS
from .base import Structure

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
    _last: tuple[sparse.csc_array, sparse.csc_array] | None = None

    @property
    def has_constant(self) -> bool:
        """Whether working column 0 is the constant."""
        return bool(self.block[0] == CONSTANT)

    def design(self, design: Design) -> Design:
        if self._last is None or self._last[0] is not design.maps:
            self._last = (design.maps, design.transformed(self.matrix).maps)
        return Design(design.states, design.action, self._last[1])

    def gram(self, gram: Gram) -> Gram:
        return gram.on(self.design(gram.design))

    def columns_of(self, blocks: Iterable[int]) -> Bools:
        return np.isin(self.block, list(blocks))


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
    matrix, block, is_cell = _directions(structure, symmetric)
    size = len(block)
    members: dict[int, list[int]] = defaultdict(list)
    for column, number in enumerate(block.tolist()):
        members[number].append(column)
    degree = np.array([0 if b == CONSTANT else structure.blocks[b].degree for b in block.tolist()])
    alive, scale = np.ones(size, bool), np.ones(size)
    is_extra = np.array(
        [cell and structure.blocks[b].keeps_columns for b, cell in zip(block, is_cell, strict=True)], bool
    )

    current = gram.on(gram.design.transformed(matrix))
    original = current.diagonal
    for level in np.unique(degree[degree > 0]):
        at_level = degree == level
        shapes = defaultdict(list)
        for number in np.unique(block[at_level]).tolist():
            own = structure.blocks[number]
            for cells, lower in ((False, own.margins), (True, own.cell_margins)):
                columns = [c for c in members[number] if is_cell[c] == cells]
                margins = [c for m in (CONSTANT, *lower) for c in members.get(m, ())]
                if columns and margins:
                    shapes[len(margins), len(columns)].append((margins, columns))
        if shapes:
            matrix = sparse.csc_array(matrix - matrix @ _projections(current, shapes.values()))
            current = gram.on(gram.design.transformed(matrix))
        noise = np.maximum(1e-12 * current.magnitudes**2, 1e-24 * original)
        alive[at_level] = (current.diagonal > noise)[at_level]
        square = current.diagonal
        if symmetric and level > 1 and not is_even:
            # A covariate may barely vary among the few who took an action, yet its slope there is applied
            # to everyone. Scaling by that small spread would invite wild Q-values.
            square = np.maximum(square, current.randomised_diagonal())
        scale[at_level & alive] = np.sqrt(square[at_level & alive])
        factor = np.where(at_level, 1 / scale, 1.0)
        factor[at_level & ~alive] = 0.0
        factor[at_level & is_extra] /= EXTRA_PENALTY
        for scaled in (matrix, current.design.maps):
            scaled.data *= np.repeat(factor, np.diff(scaled.indptr))
        current = gram.on(replace(current.design))  # without what was cached of the unscaled maps
    return Basis(matrix, block, alive, is_extra, (gram.design.maps, current.design.maps))


def evenly_treated(designs: Sequence[Design], weights: Sequence[Floats]) -> Gram:
    """The Gram matrix if every row had taken every action, over several designs with the same columns.

    Each pair of a design and an action counts as an action of one tall design. That holds only moments if they fit.
    """
    maps = sparse.csc_array(sparse.vstack([design.maps for design in designs]))
    n_actions, q = designs[0].n_actions, designs[0].states.shape[1]
    if len(designs) * n_actions * q * q <= MOST_MOMENTS:
        moments = [
            one_action(design.states).moments(w)[0] for design, w in zip(designs, weights, strict=True)
        ]
        total = np.array([n_actions * sum(w.sum() for w in weights)])
        return Gram(
            Design(np.zeros((1, q)), np.zeros(1, np.int64), maps),
            total,
            np.repeat(moments, n_actions, axis=0),
        )
    copies = [
        (design.states, w) for design, w in zip(designs, weights, strict=True) for _ in range(n_actions)
    ]
    states, w = (np.concatenate(side) for side in zip(*copies, strict=True))
    copy = np.repeat(np.arange(len(copies)), [len(rows) for rows, _ in copies])
    return Gram(Design(states, copy, maps), w, np.empty((0, 0, 0)))


def _projections(gram: Gram, groups: Iterable[list[tuple[list[int], list[int]]]]) -> sparse.csc_array:
    """Each column's regression coefficients on its margins. Blocks of one shape are solved together."""
    rows, columns, values = [], [], []
    for group in groups:
        margins, own = (np.array(side) for side in zip(*group, strict=True))
        inverse = np.linalg.pinv(gram.blocks(margins, margins), 1e-11, hermitian=True)
        values.append((inverse @ gram.blocks(margins, own)).ravel())
        first, second = np.broadcast_arrays(margins[:, :, None], own[:, None, :])
        rows.append(first.ravel())
        columns.append(second.ravel())
    size = gram.design.n_columns
    where = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csc_array((np.concatenate(values), where), shape=(size, size))


def _directions(structure: Structure, symmetric: bool) -> tuple[sparse.csc_array, Ints, list[bool]]:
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
    shape = (len(structure.names), len(block))
    arrays = (np.array(data), np.array(indices, np.int32), np.array(indptr, np.int32))
    return sparse.csc_array(arrays, shape=shape), np.array(block), is_cell
