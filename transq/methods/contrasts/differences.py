"""The contrast columns in the forms that make sums over many rows cheap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...solvers import Design


@dataclass(frozen=True)
class Differences:
    """The columns as differences from action 0, on the state columns that they use.

    Each is also held as a function of the action times one of the state, which is exact unless one factor of its
    term reads both. Many columns have a function in common, so each function is held once.
    """

    states: Ints
    maps: sparse.csc_array  # (actions - 1) * states, by columns
    by_action: Floats  # (actions - 1) by functions
    by_state: sparse.csc_array  # states by functions
    action_of: Ints  # each column's function of the action
    state_of: Ints
    size: Floats  # the square of each column's largest entry, by which both of its functions were divided

    @classmethod
    def of(cls, contrast: Design) -> Differences:
        width, others, p = contrast.states.shape[1], contrast.n_actions - 1, contrast.n_columns
        whole = sparse.csr_array(contrast.maps)
        gaps = sparse.csr_array(whole[width:] - sparse.vstack([whole[:width]] * others))
        states = np.union1d(0, gaps.nonzero()[0] % width).astype(np.int64)
        maps = sparse.csc_array(gaps[(width * np.arange(others)[:, None] + states).ravel()])

        entries = maps.tocoo()
        column, (action, state) = entries.col, np.divmod(entries.row, len(states))
        by_size = np.lexsort([np.abs(entries.data), column])
        top = np.zeros(p, np.int64)
        top[column[by_size]] = by_size  # the last one assigned to a column is its largest entry
        values, size = entries.data / entries.data[top[column]], np.zeros(p)
        size[column] = entries.data[top[column]] ** 2
        along, across = state == state[top[column]], action == action[top[column]]
        by_action, action_of = _distinct(
            sparse.csc_array((values[along], (action[along], column[along])), (others, p))
        )
        by_state, state_of = _distinct(
            sparse.csc_array((values[across], (state[across], column[across])), (len(states), p))
        )
        return cls(states, maps, by_action.toarray(), by_state, action_of, state_of, size)


def _distinct(matrix: sparse.csc_array) -> tuple[sparse.csc_array, Ints]:
    """The distinct columns, and each column's place among them. They are told apart by two arbitrary sums."""
    probes = np.cos(np.outer([1.0, np.sqrt(2)], np.arange(1, matrix.shape[0] + 1) ** 1.5))
    sums = np.round(probes @ matrix, 11)
    _, first, place = np.unique(sums[0] + 1j * sums[1], return_index=True, return_inverse=True)
    return sparse.csc_array(matrix[:, first]), place.ravel()
