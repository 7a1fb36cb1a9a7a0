"""Splitting a stage's design into contrasts and a treatment-free part.

    Q(s, a) = f(s)'beta + z(s, a)'psi

The contrast columns z are centred and scaled as if every action were equally common. So a prior on psi treats a
rare action like any other, and f(s)'beta is the mean of the Q-values over the actions. Stages with the same terms
are standardised together, so that an equal psi means equal coefficients in the user's units.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Bools, Ints
from ...solvers import Design, one_action
from ..base import Sample, Structure
from ..basis import Basis, evenly_treated, standard_basis
from .free import TreatmentFree, extended, state_maps, without_action


@dataclass(frozen=True)
class Columns:
    """One stage's columns."""

    contrast: Design
    to_design: sparse.csc_array  # maps psi to the design's coefficients
    keys: list[Hashable]  # equal for the columns that two stages have in common
    block: Ints
    is_main: Bools  # an action's own effect, as against one that a covariate modifies
    covariates: Design  # standardised functions of the state, the constant first
    modifiers: (
        sparse.csr_array
    )  # contrast columns by covariates: 1 where the covariate modifies the action's effect
    free: TreatmentFree

    def baseline(self, sample: Sample) -> Design:
        """The covariates, and what the treatment-free part has beyond them."""
        hidden = self.free.design.states[:, self.covariates.states.shape[1] :]
        if not hidden.size:
            return self.covariates
        size = np.sqrt(np.average(hidden**2, 0, sample.weights))
        scale = np.divide(1, size, out=np.zeros(len(size)), where=size > 0)
        return one_action(self.free.design.states, sparse.block_diag([self.covariates.maps, np.diag(scale)]))


def shape_of(structure: Structure, design: Design) -> Hashable:
    """Equal for stages that have the same terms and actions."""
    return structure.keys, design.maps.shape, design.states.shape[1]


def split_columns(samples: Sequence[Sample], hidden: Sequence[sparse.csc_array]) -> list[Columns]:
    """For stages of one shape, each with its hidden directions."""
    structure, weights = samples[0].structure, [sample.weights for sample in samples]
    basis = standard_basis(
        structure, evenly_treated([sample.design for sample in samples], weights), is_even=True
    )
    acts = basis.columns_of(i for i, block in enumerate(structure.blocks) if block.uses_action)
    kept = np.flatnonzero(acts & basis.alive & ~basis.is_extra)
    to_design, all_keys, block = (
        sparse.csc_array(basis.matrix[:, kept]),
        _keys(structure, basis),
        basis.block[kept],
    )
    keys, is_main = (
        [all_keys[j] for j in kept],
        np.array([structure.blocks[b].action_only for b in block], bool),
    )
    covariates, covariate_block = _covariates(samples)
    modifiers = _modifiers(structure, block, covariate_block)
    return [
        Columns(
            s.design.transformed(to_design),
            to_design,
            keys,
            block,
            is_main,
            x,
            modifiers,
            TreatmentFree.of(s, own),
        )
        for s, x, own in zip(samples, covariates, hidden, strict=True)
    ]


def _modifiers(structure: Structure, block: Ints, covariate_block: Ints) -> sparse.csr_array:
    """Links each contrast column to the covariates of its term without the action. Blocks of those count apart."""
    blocks = structure.blocks
    place = np.cumsum([not b.uses_action for b in blocks]) - 1
    pairs = [
        (number, place[m])
        for number, b in enumerate(blocks)
        for m in b.margins
        if b.uses_action and not blocks[m].uses_action and 0 < blocks[m].degree == b.degree - 1
    ]
    size = len(blocks) + len(covariate_block) + 1
    links = sparse.csr_array(
        (np.ones(len(pairs)), np.array(pairs, np.int32).reshape(-1, 2).T), shape=(size, size)
    )
    return links[block][:, covariate_block % size]


def _keys(structure: Structure, basis: Basis) -> list[Hashable]:
    """A name for each working column, which the order of its factors does not change."""
    keys: list[Hashable] = [None] * basis.has_constant
    numbers, sizes = np.unique(basis.block[len(keys) :], return_counts=True)
    for number, size in zip(numbers.tolist(), sizes.tolist(), strict=True):
        block = structure.blocks[number]
        names = [*structure.keys[block.start : block.stop], *block.cell_names]
        keys += names[-size:]  # the cells, or the constant, take the place of the first ones
    return keys


def _covariates(samples: Sequence[Sample]) -> tuple[list[Design], Ints]:
    """The terms without the action, a constant, and the state columns that only the other terms use; with blocks."""
    picks, structure = without_action(samples[0].structure)
    own = [state_maps(sample.design, picks) for sample in samples]
    q, lacks_constant = own[0].shape[0], structure.constant is None
    others = np.setdiff1d(np.arange(1, q), own[0].indices)
    more = np.append(0, others) if lacks_constant else others
    further = sparse.eye_array(q, format="csc")[:, more]
    designs = [
        one_action(s.design.states, sparse.hstack([maps, further]))
        for s, maps in zip(samples, own, strict=True)
    ]
    structure = extended(structure, [f"state column {c}" for c in more], 0 if lacks_constant else None)
    basis = standard_basis(
        structure, evenly_treated(designs, [sample.weights for sample in samples]), is_even=True
    )
    standardise = sparse.csc_array(basis.matrix[:, np.flatnonzero(basis.alive)])
    return [design.transformed(standardise) for design in designs], basis.block[basis.alive]
