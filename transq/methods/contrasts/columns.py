"""Splitting a stage's design into contrasts and a treatment-free part.

    Q(s, a) = f(s)'beta + z(s, a)'psi

The contrast columns z are centred and scaled as if every action were equally common. So a prior on psi treats a
rare action like any other, and f(s)'beta is the mean of the Q-values over the actions. Stages with the same terms
are standardised together, so that an equal psi means equal coefficients in the user's units.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Bools, Floats, Ints, thinned
from ...solvers import Design, one_action
from ...solvers.maps import from_columns, identity_columns, selected_columns, side_by_side
from ..base import Sample, Structure, once_per_structure
from ..basis import CONSTANT, Basis, evenly_treated, standard_basis
from .treatment_free import extended, state_maps, without_action

# A target with fewer rows cannot tell its covariates' spread, and all the tasks' rows then set the scales.
FEWEST_TO_SCALE = 8
# A covariate is continuous if it has this many values among so many of the target's rows.
MANY_VALUES, ROWS_LOOKED_AT = 6, 50


@dataclass(frozen=True)
class Columns:
    """One stage's columns."""

    contrast: Design
    to_design: sparse.csc_array  # maps psi to the design's coefficients
    keys: list[Hashable]  # equal for the columns that two stages have in common
    block: Ints
    is_main: Bools  # an action's own effect or a learnt one, as against one that a covariate modifies
    covariates: Design  # standardised functions of the state, the constant first
    covariate_keys: list[Hashable]
    modifiers: sparse.csr_array  # contrast columns by covariates: 1 where the covariate modifies the effect
    is_continuous: Bools  # by covariate, in the target
    scaled_with: Floats | None  # the target's weights, if its rows alone set the centres and scales

    def are_valid_for(self, sample: Sample) -> bool:
        """Whether the same stage would get these columns again, now that its rows have these weights."""
        target_weights = sample.weights[sample.task == 0]
        return self.scaled_with is not None and np.array_equal(self.scaled_with, target_weights)


def shape_of(structure: Structure, design: Design) -> Hashable:
    """Equal for stages that have the same terms and actions."""
    return structure.keys, design.maps.shape, design.states.shape[1]


def split_columns(samples: Sequence[Sample], *, on_target: bool = True) -> list[Columns]:
    """For stages of one shape. The target's rows set the centres and scales, or else all the tasks'."""
    structure = samples[0].structure
    basis, is_pooled = _standardised(structure, [sample.design for sample in samples], samples, on_target)
    acts = basis.columns_of(i for i, block in enumerate(structure.blocks) if block.uses_action)
    kept = np.flatnonzero(acts & basis.alive & ~basis.is_extra)
    to_design, block = selected_columns(basis.matrix, kept), basis.block[kept]
    keys = _keys(structure, basis, kept)
    is_main = np.array(
        [structure.blocks[b].action_only or structure.blocks[b].is_learnt for b in block], bool
    )

    designs, own_structure, has_further_columns = _covariates(samples)
    if has_further_columns:
        own_basis, has_pooled_covariates = _standardised(own_structure, designs, samples, on_target)
        is_pooled |= has_pooled_covariates
    else:
        own_basis = _treatment_free_part(structure, basis, ~acts)
    alive = np.flatnonzero(own_basis.alive)
    standardise = selected_columns(own_basis.matrix, alive)
    of_covariates = (
        _keys(own_structure, own_basis, alive),
        _modifiers(structure, block, own_basis.block[alive]),
    )
    found = []
    for sample, own in zip(samples, designs, strict=True):
        contrasts = (sample.design.transformed(to_design), to_design, keys, block, is_main)
        covariates = own.transformed(standardise)
        is_continuous = _is_continuous(sample, covariates)
        scaled_with = None if is_pooled else sample.weights[sample.task == 0]
        found.append(Columns(*contrasts, covariates, *of_covariates, is_continuous, scaled_with))
    return found


def _treatment_free_part(structure: Structure, basis: Basis, is_free: Bools) -> Basis:
    """The basis of the terms without the action. It is a part of the whole, since none of their margins has it."""
    picks, columns = without_action(structure)[0], np.flatnonzero(is_free)
    matrix = selected_columns(basis.matrix, columns)
    rows = np.searchsorted(picks.indices, matrix.indices)
    numbers = np.flatnonzero([not block.uses_action for block in structure.blocks])
    block = np.where(basis.block == CONSTANT, CONSTANT, np.searchsorted(numbers, basis.block))[columns]
    own = from_columns(matrix.indptr, rows, matrix.data, picks.shape[1])
    return Basis(own, block, basis.alive[columns], basis.is_extra[columns])


def _is_continuous(sample: Sample, covariates: Design) -> Bools:
    rows = thinned(np.flatnonzero(sample.weights * (sample.task == 0)), ROWS_LOOKED_AT)
    steps = np.diff(np.sort(covariates.take(rows).dense(), axis=0), axis=0)
    return np.asarray(1 + (steps > 1e-9).sum(axis=0) >= MANY_VALUES)


def _standardised(
    structure: Structure, designs: Sequence[Design], samples: Sequence[Sample], on_target: bool
) -> tuple[Basis, bool]:
    """The basis, and whether any column is standardised on all the tasks, as one that is constant in the target is."""

    def on(weights: list[Floats]) -> Basis:
        return standard_basis(structure, evenly_treated(designs, weights), is_even=True)

    everyone, target = [s.weights for s in samples], [s.weights * (s.task == 0) for s in samples]
    if not on_target or sum(map(np.count_nonzero, target)) < FEWEST_TO_SCALE:
        return on(everyone), True
    own = on(target)
    if own.alive.all():
        return own, False
    pooled = on(everyone)
    matrix = sparse.csc_array(own.matrix + pooled.matrix * ~own.alive)
    return Basis(matrix, own.block, own.alive | pooled.alive, own.is_extra), True


def _modifiers(structure: Structure, block: Ints, covariate_block: Ints) -> sparse.csr_array:
    """Links each contrast column to the covariates of its term without the action. Blocks of those count apart."""
    columns_of = defaultdict(list)
    for column, number in enumerate(covariate_block.tolist()):
        columns_of[number].append(column)
    links = _modifying_blocks(structure)
    rows = [[column for number in links[b] for column in columns_of[number]] for b in block.tolist()]
    start, columns = np.cumsum([0, *map(len, rows)]), np.array([c for row in rows for c in row], np.int64)
    return sparse.csr_array((np.ones(len(columns)), columns, start), shape=(len(block), len(covariate_block)))


@once_per_structure
def _modifying_blocks(structure: Structure) -> list[list[int]]:
    """By block, its margins that lack only the action, numbered among the blocks without the action."""
    blocks = structure.blocks
    place = (np.cumsum([not b.uses_action for b in blocks]) - 1).tolist()
    return [
        [place[m] for m in b.margins if not blocks[m].uses_action and 0 < blocks[m].degree == b.degree - 1]
        for b in blocks
    ]


def _keys(structure: Structure, basis: Basis, columns: Ints) -> list[Hashable]:
    """A name for each of these working columns, which the order of its factors does not change."""
    keys: list[Hashable] = [None] * basis.has_constant
    for number, size in Counter(basis.block[len(keys) :].tolist()).items():
        block = structure.blocks[number]
        names = [*structure.keys[block.start : block.stop], *block.cell_names]
        keys += names[-size:]  # the cells, or the constant, take the place of the first ones
    return [keys[j] for j in columns.tolist()]


def _covariates(samples: Sequence[Sample]) -> tuple[list[Design], Structure, bool]:
    """The terms without the action, and whether further columns had to be added to them.

    Those are a constant, and the state columns that only the other terms use.
    """
    picks, structure = without_action(samples[0].structure)
    own = [state_maps(sample.design, picks) for sample in samples]
    q, lacks_constant = own[0].shape[0], structure.constant is None
    is_further = np.bincount(own[0].indices, minlength=q) == 0
    is_further[0] = lacks_constant
    if (more := np.flatnonzero(is_further)).size:
        own = [side_by_side([maps, identity_columns(more, q)]) for maps in own]
        names = tuple(f"state column {c}" for c in more)
        structure = extended(structure, names, 0 if lacks_constant else None)
    designs = [one_action(s.design.states, maps) for s, maps in zip(samples, own, strict=True)]
    return designs, structure, bool(more.size)
