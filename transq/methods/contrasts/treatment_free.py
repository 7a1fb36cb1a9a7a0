"""The treatment-free part of a stage's design."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...arrays import Bools, Floats, Ints
from ...solvers import Design, one_action
from ...solvers.maps import from_columns, identity_columns, product
from ..base import Block, Sample, Structure, once_per_structure

_NOTHING_LEFT = 1e-11  # of a column's square, at which the other columns reproduce it


@dataclass(frozen=True)
class TreatmentFree:
    """The terms without the action, followed by the `hidden` combinations of the others."""

    design: Design  # with one action. The hidden columns are further state columns
    structure: Structure
    to_design: sparse.csc_array  # maps its coefficients to the whole design's
    hidden: sparse.csc_array

    @classmethod
    def of(cls, sample: Sample, hidden: sparse.csc_array) -> TreatmentFree:
        picks, structure = without_action(sample.structure)
        maps = state_maps(sample.design, picks)
        if not hidden.shape[1]:
            return cls(one_action(sample.design.states, maps), structure, picks, hidden)
        values = sample.design.transformed(hidden).dense()
        states = np.hstack([sample.design.states, values])
        design = one_action(states, sparse.block_diag([maps, sparse.eye_array(values.shape[1])]))
        is_one = np.abs(values[sample.weights > 0] - 1).max(axis=0, initial=0) < 1e-8
        constant = int(np.argmax(is_one)) if is_one.any() and structure.constant is None else None
        names = tuple(f"common part {j + 1}" for j in range(values.shape[1]))
        return cls(
            design,
            extended(structure, names, constant),
            sparse.csc_array(sparse.hstack([picks, hidden])),
            hidden,
        )

    def sample(self, whole: Sample, y: Floats) -> Sample:
        """The regression of `y` on these columns."""
        return replace(whole, design=self.design, structure=self.structure, y=y, moments=None, allowed=None)


def state_maps(design: Design, picks: sparse.csc_array) -> sparse.csc_array:
    """From the state columns to some design columns that no action changes."""
    q, maps = design.states.shape[1], product(design.maps, picks)
    is_first = maps.indices < q  # the first action's
    return from_columns(
        np.append(0, is_first.cumsum())[maps.indptr], maps.indices[is_first], maps.data[is_first], q
    )


@once_per_structure
def without_action(structure: Structure) -> tuple[sparse.csc_array, Structure]:
    """The matrix that picks the terms without the action, and their structure."""
    numbers = [i for i, block in enumerate(structure.blocks) if not block.uses_action]
    columns = [j for i in numbers for j in range(structure.blocks[i].start, structure.blocks[i].stop)]
    new_number, new_column = ({old: new for new, old in enumerate(olds)} for olds in (numbers, columns))
    blocks = tuple(
        replace(
            block,
            start=new_column[block.start],
            stop=new_column[block.stop - 1] + 1,
            margins=tuple(new_number[m] for m in block.margins if m in new_number),
            cells=tuple({new_column[j]: value for j, value in cell.items()} for cell in block.cells),
            cell_margins=tuple(new_number[m] for m in block.cell_margins if m in new_number),
        )
        for block in map(structure.blocks.__getitem__, numbers)
    )
    constant = None if structure.constant is None else new_number.get(structure.constant)
    picks = identity_columns(np.array(columns, np.int64), len(structure.names))
    names = tuple(structure.names[j] for j in columns)
    return picks, Structure(names, blocks, constant, whole=structure)


@once_per_structure
def extended(structure: Structure, names: tuple[str, ...], constant: int | None) -> Structure:
    """The structure with further terms of one column each. The one at `constant` is the constant."""
    first, blocks = len(structure.names), list(structure.blocks)
    position = structure.constant if constant is None else len(blocks) + constant
    for j, name in enumerate(names):
        blocks.append(Block(name, first + j, first + j + 1, int(j != constant), (), False, False))
    return Structure((*structure.names, *names), tuple(blocks), position, whole=structure.whole)


def hidden_directions(sample: Sample) -> sparse.csc_array:
    """Combinations of the action's columns that are the same under all of a row's open actions.

    They belong to the treatment-free part. `C(a):x` without `x` hides one, and so does an action that is given
    only where no other is feasible.
    """
    design, used = sample.design, np.flatnonzero(sample.weights)
    is_open = sample.open_actions[used]
    candidates = _may_hide(sample.structure, bool(is_open.all()))
    picks = identity_columns(candidates, design.n_columns)
    if not candidates.size:
        return picks
    rows = design.take(used).transformed(picks)
    within, total = _sums_of_squares(rows, is_open)
    directions = _null_directions(within, np.diag(total))
    size = (rows.dot(directions) ** 2).sum(axis=0)
    is_seen = size > _NOTHING_LEFT * (np.diag(total) @ directions**2)
    return sparse.csc_array(picks @ directions[:, is_seen])


@once_per_structure
def _may_hide(structure: Structure, all_are_open: bool) -> Ints:
    """The columns that such a combination could have."""
    columns = [
        j
        for number, block in enumerate(structure.blocks)
        if block.uses_action and (not all_are_open or _lacks_margin(structure, number))
        for j in range(block.start, block.stop)
    ]
    return np.array(columns, np.int64)


def _sums_of_squares(design: Design, is_open: Bools) -> tuple[Floats, Floats]:
    """The columns' cross-products over every row's open actions: about the row's mean, and about 0."""
    q, p = design.states.shape[1], design.n_columns
    cases = [(np.ones(design.n_actions, bool), np.eye(q))]
    # With few rows, columns also cancel by chance. Then only what the formula itself makes common counts.
    if design.n_rows >= 2 * max(p, q):
        patterns, pattern = np.unique(is_open, axis=0, return_inverse=True)
        cases = [
            (actions, design.states[pattern.ravel() == number]) for number, actions in enumerate(patterns)
        ]
    within, total = np.zeros((2, p, p))
    for actions, states in cases:
        root = np.linalg.qr(states, mode="r")
        under = np.array([root @ design.maps[a * q : (a + 1) * q] for a in np.flatnonzero(actions)])
        for sums, values in ((total, under), (within, under - under.mean(axis=0))):
            sums += values.reshape(-1, p).T @ values.reshape(-1, p)
    return within, total


def _lacks_margin(structure: Structure, number: int) -> bool:
    """Whether the formula lacks what is left of this term without the action."""
    block = structure.blocks[number]
    if block.action_only:
        return structure.constant is None or structure.blocks[structure.constant].uses_action
    margins = [structure.blocks[m] for m in block.margins]
    return not any(not margin.uses_action and margin.degree == block.degree - 1 for margin in margins)


def _null_directions(gram: Floats, squares: Floats) -> Floats:
    """For each column j that earlier ones reproduce as `X c`, the direction `e_j - c`, one to a column."""
    p = len(gram)
    rest, directions, is_null = gram.copy(), np.eye(p), np.zeros(p, bool)
    for j in range(p):
        is_null[j] = rest[j, j] <= _NOTHING_LEFT * squares[j]
        if not is_null[j]:  # take column j out of the later ones
            slopes = rest[j, j + 1 :] / rest[j, j]
            directions[:, j + 1 :] -= np.outer(directions[:, j], slopes)
            rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], slopes)
    sizes = np.abs(directions) * np.sqrt(squares)[:, None]
    directions[sizes < 1e-7 * np.sqrt(squares)] = 0  # rounding residue
    return directions[:, is_null]
