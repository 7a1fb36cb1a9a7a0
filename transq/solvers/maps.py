"""The sparse matrices that map a design's state columns to its columns.

A fit multiplies hundreds of small ones, and SciPy spends far longer on checking each than on the arithmetic. So they
are made here without the checks, and their product is compiled.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from .compiling import compiled
from .kernels import Maps

# An entry of a product that is this share of the sum of its terms' sizes is what rounding left of a 0.
# With many actions most entries cancel so, and keeping them would slow every later product.
CANCELLED = 2e-14

_Arrays = tuple[Any, Any, Floats]  # where each column's entries start; their rows; and their values


def from_columns(start: Ints, rows: Ints, values: Floats, n_rows: int) -> sparse.csc_array:
    """The matrix with these compressed columns, which must be valid."""
    matrix = copy.copy(_empty(int(n_rows), len(start) - 1))
    matrix.indptr, matrix.indices, matrix.data = start.astype(np.int32), rows.astype(np.int32), values
    return matrix


@lru_cache(maxsize=256)
def _empty(n_rows: int, n_columns: int) -> sparse.csc_array:
    return sparse.csc_array((n_rows, n_columns))


def side_by_side(matrices: Sequence[sparse.csc_array]) -> sparse.csc_array:
    starts, rows, values = zip(*map(_arrays, matrices), strict=True)
    start = np.concatenate([[0], *(each[1:] - each[:-1] for each in starts)]).cumsum()
    return from_columns(start, np.concatenate(rows), np.concatenate(values), matrices[0].shape[0])


def identity_columns(rows: Ints, n_rows: int) -> sparse.csc_array:
    """These columns of the identity matrix."""
    return from_columns(np.arange(len(rows) + 1), rows, np.ones(len(rows)), n_rows)


def product(left: sparse.csc_array, right: sparse.csc_array) -> sparse.csc_array:
    """`left @ right`."""
    start, rows, values = _product(_arrays(left), _arrays(right), left.shape[0])
    found = from_columns(start, rows, values, left.shape[0])
    found.sort_indices()
    return found


def selected_columns(matrix: sparse.csc_array, columns: Ints) -> sparse.csc_array:
    """`matrix[:, columns]`."""
    return product(matrix, identity_columns(columns, matrix.shape[1]))


def packed(maps: sparse.csc_array, n_states: int) -> Maps:
    """A copy in the form that `kernels` takes, with each column's entries in order."""
    return _packed(_arrays(maps if maps.has_sorted_indices else maps.sorted_indices()), n_states)


def _arrays(matrix: sparse.csc_array) -> _Arrays:
    """In the types for which the loops are compiled."""
    matrix = matrix.tocsc()
    start, rows = np.asarray(matrix.indptr, np.int32), np.asarray(matrix.indices, np.int32)
    return start, rows, np.asarray(matrix.data, float)


@compiled
def _packed(maps: _Arrays, n_states: int) -> Maps:
    start, rows, values = maps
    took, state = np.empty(len(rows), np.uint32), np.empty(len(rows), np.uint32)
    for e in range(len(rows)):
        took[e], state[e] = divmod(rows[e], n_states)
    return start.astype(np.uint32), took, state, values.copy()


@compiled
def _product(left: _Arrays, right: _Arrays, n_rows: int) -> _Arrays:
    """Each column is a sum of the left matrix's columns, gathered in a dense vector (Gustavson's algorithm)."""
    (left_start, left_rows, left_values), (right_start, right_rows, right_values) = left, right
    n_columns, most = len(right_start) - 1, 0
    for j in range(n_columns):
        n_terms = 0
        for k in right_rows[right_start[j] : right_start[j + 1]]:
            n_terms += left_start[k + 1] - left_start[k]
        most += min(n_terms, n_rows)
    start, rows, values = np.zeros(n_columns + 1, np.int64), np.empty(most, np.int64), np.empty(most)
    sums, sizes, touched, n_entries = np.zeros(n_rows), np.zeros(n_rows), np.empty(n_rows, np.int64), 0
    for j in range(n_columns):
        n_touched = 0
        for e in range(right_start[j], right_start[j + 1]):
            for f in range(left_start[right_rows[e]], left_start[right_rows[e] + 1]):
                i, term = left_rows[f], left_values[f] * right_values[e]
                if term and not sizes[i]:
                    touched[n_touched] = i
                    n_touched += 1
                sums[i] += term
                sizes[i] += abs(term)
        for i in touched[:n_touched]:
            if not abs(sums[i]) <= CANCELLED * sizes[i]:
                rows[n_entries], values[n_entries] = i, sums[i]
                n_entries += 1
            sums[i] = sizes[i] = 0.0
        start[j + 1] = n_entries
    return start, rows[:n_entries].copy(), values[:n_entries].copy()
