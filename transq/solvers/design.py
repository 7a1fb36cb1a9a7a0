"""A design matrix held in factored form, and its weighted Gram matrix."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, effective_size
from . import kernels
from .maps import from_columns, identity_columns, packed, product
from .rows import Stock, WeightedRows

MOST_MOMENTS = 4_000_000  # numbers that a Gram matrix holds in place of its rows: 32 MB
NO_MOMENTS = np.empty((0, 0, 0))


@dataclass(frozen=True)
class Design:
    """The matrix whose row i, under action a, is `states[i] @ maps[a * q:(a + 1) * q]`.

    With 9 actions and 44 covariates, 45 state columns stand for 405 design columns under every action.
    """

    states: Floats  # rows by q
    action: Ints  # the action each row took
    maps: sparse.csc_array  # (actions * q) by columns

    @classmethod
    def from_dense(cls, matrix: Floats) -> Design:
        """A plain matrix, as a design with one action."""
        return one_action(np.ascontiguousarray(matrix, dtype=float))

    @property
    def n_rows(self) -> int:
        return self.states.shape[0]

    @property
    def n_columns(self) -> int:
        return self.maps.shape[1]

    @property
    def n_actions(self) -> int:
        return self.maps.shape[0] // self.states.shape[1]

    @cached_property
    def packed_maps(self) -> kernels.Maps:
        """The maps, as the compiled loops take them."""
        return packed(self.maps, self.states.shape[1])

    def on_rows(self, states: Floats, action: Ints) -> Design:
        """The same columns for other rows."""
        found = Design(states, action, self.maps)
        vars(found)["packed_maps"] = self.packed_maps  # so that they are packed only once
        return found

    def take(self, rows: Any) -> Design:
        return self.on_rows(np.ascontiguousarray(self.states[rows]), self.action[rows])

    def under(self, action: int | Ints) -> Design:
        """The same rows with their action replaced."""
        return self.on_rows(self.states, np.full(self.n_rows, action, np.int64))

    def transformed(self, matrix: sparse.csc_array) -> Design:
        """The design `X @ matrix`."""
        return Design(self.states, self.action, product(self.maps, matrix))

    def mixed_maps(self, shares: Floats) -> sparse.csc_array:
        """The maps of a design whose action c gives the row `sum_a shares[c, a] X(s, a)`."""
        n_mixtures, q = len(shares), self.states.shape[1]
        rows = np.tile((np.arange(q)[:, None] + q * np.arange(n_mixtures)).ravel(), self.n_actions)
        start = n_mixtures * np.arange(self.n_actions * q + 1)
        mixing = from_columns(start, rows, np.repeat(shares.T, q, axis=0).ravel(), n_mixtures * q)
        return product(mixing, self.maps)

    def select(self, columns: Ints) -> Design:
        """Only these columns, and only the state columns that they need."""
        q, maps = self.states.shape[1], sparse.csc_array(self.maps[:, columns])
        needed = np.union1d(0, maps.indices % q)
        action, state = np.divmod(maps.indices, q)
        rows = (action * len(needed) + np.searchsorted(needed, state)).astype(np.int32)
        shape = (self.n_actions * len(needed), len(columns))
        states = self.states if len(needed) == q else self.states.take(needed, axis=1)
        return Design(states, self.action, sparse.csc_array((maps.data, rows, maps.indptr), shape=shape))

    def modifiers(self, action: int, reference: int) -> Ints:
        """The state columns with which the difference between these two actions may vary."""
        q = self.states.shape[1]
        gap = self.maps[action * q : (action + 1) * q] - self.maps[reference * q : (reference + 1) * q]
        return np.unique(gap.nonzero()[0]).astype(np.int64)

    def state_coef(self, coef: Floats) -> Floats:
        """Coefficients on the state columns, with one leading entry per action."""
        sets = np.array(coef[:, None] if coef.ndim == 1 else coef, float, order="C")
        if len(sets) != self.n_columns:
            raise ValueError(f"{len(sets)} coefficients were given for {self.n_columns} columns.")
        out = np.zeros((self.n_actions, self.states.shape[1], sets.shape[1]))
        kernels.spread(self.packed_maps, sets, out)
        return out[:, :, 0] if coef.ndim == 1 else out

    def dot(self, coef: Floats) -> Floats:
        """`X @ coef`, for a vector or a matrix."""
        by_action = self.state_coef(coef)
        if coef.ndim == 1:
            return kernels.row_products(self.states, self.action, by_action)
        if self.n_actions == 1:
            return self.states @ by_action[0]
        out = np.empty((self.n_rows, coef.shape[1]))
        for a in range(self.n_actions):
            rows = np.flatnonzero(self.action == a)
            out[rows] = self.states[rows] @ by_action[a]
        return out

    def tdot(self, vector: Floats) -> Floats:
        """`X.T @ vector`."""
        return self.gather(kernels.row_sums(self.states, self.action, vector, self.n_actions))

    def gather(self, sums: Floats, absolute: bool = False) -> Floats:
        """Map sums over state columns, by action, to sums over design columns."""
        return kernels.gathered(self.packed_maps, sums.reshape(self.n_actions, -1), absolute)

    def sums_of_squares(self, weights: Floats) -> Floats:
        """The diagonal of X'WX."""
        gram = Gram(self, weights, NO_MOMENTS)
        return gram.diagonal * gram.total

    def q_values(self, coef: Floats) -> Floats:
        """`X @ coef` under every action: rows by actions."""
        return (self.state_coef(coef) @ self.states.T).T  # column by column in memory, for quick maxima

    def dense(self) -> Floats:
        out, every = np.empty((self.n_rows, self.n_columns)), np.arange(self.n_columns, dtype=np.int64)
        kernels.column_values(self.packed_maps, every, np.ascontiguousarray(self.states), self.action, out)
        return out

    def moments(self, weights: Floats) -> Floats:
        """The state columns' weighted cross-products among the rows that took each action."""
        q = self.states.shape[1]
        out = np.empty((self.n_actions, q, q))
        rows, bounds = kernels.scaled_rows(self.states, self.action, weights, self.n_actions)
        for a, (first, last) in enumerate(pairwise(bounds.tolist())):
            np.matmul(rows[first:last].T, rows[first:last], out=out[a])
        return out

    @property
    def is_tall(self) -> bool:
        """Whether Gram columns come more cheaply from moments than from the rows."""
        q = self.states.shape[1]
        return self.n_rows >= 2 * self.n_actions * q and self.n_actions * q * q <= MOST_MOMENTS

    def gram(self, weights: Floats) -> Gram:
        return Gram(self, weights, self.moments(weights) if self.is_tall else NO_MOMENTS)


def one_action(states: Floats, maps: sparse.sparray | None = None) -> Design:
    """The design `states @ maps`, which no action changes."""
    maps = identity_columns(np.arange(states.shape[1]), states.shape[1]) if maps is None else maps.tocsc()
    return Design(states, np.zeros(len(states), np.int64), maps)


@dataclass(frozen=True)
class Gram:
    """X'WX / sum(W), of which only the columns in use are formed. Grams of disjoint rows add and subtract."""

    design: Design
    weights: Floats
    moments: Floats  # empty when the rows are used instead
    # Without moments: a Gram matrix, and a few rows that were added to it (1) or taken from it (-1) to give this one.
    # The folds of a cross-validation then share its columns.
    origin: tuple[Gram, Gram, int] | None = None
    _rows: WeightedRows | None = field(default=None, repr=False)

    def __add__(self, other: Gram) -> Gram:
        return Gram(self.design, self.weights + other.weights, self.moments + other.moments)

    def __sub__(self, other: Gram) -> Gram:
        origin = None if self.moments.size else (self, other, -1)
        return Gram(self.design, self.weights - other.weights, self.moments - other.moments, origin)

    def extended(self, few: Gram) -> Gram:
        """The sum, for adding a few rows to the same many again and again."""
        return self + few if self.moments.size else replace(self + few, origin=(self, few, 1))

    def on(self, design: Design) -> Gram:
        """The Gram matrix of another design with the same rows and state columns."""
        return Gram(design, self.weights, self.moments, _rows=self.rows)

    @cached_property
    def rows(self) -> WeightedRows:
        design = self.design
        return self._rows or WeightedRows(design.states, design.action, self.weights, design.n_actions)

    @cached_property
    def total(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def n(self) -> int:
        """The number of rows with a positive weight."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def effective_n(self) -> float:
        return effective_size(self.weights)

    @cached_property
    def stock(self) -> Stock:
        return Stock(self.design.n_columns)

    @property
    def nbytes(self) -> int:
        """Roughly what it holds beyond the design."""
        rows = 0 if self.moments.size else self.n * self.design.states[0].nbytes
        return rows + self.moments.nbytes + self.weights.nbytes + self.stock.values.nbytes

    def form(self, columns: Ints) -> None:
        """Put these columns in the stock."""
        columns = columns[self.stock.place[columns] < 0]
        if not columns.size:
            return
        out = self.stock.room_for(columns)
        if self.origin and self.total and self.origin[0].total:
            many, few, sign = self.origin
            few._write(columns, sign * self.total, out)
            out += many.columns(columns) * (many.total / self.total)
        else:
            self._write(columns, self.total, out)

    def _write(self, columns: Ints, divisor: float, out: Floats) -> None:
        """These columns of `X'WX / divisor`."""
        design, maps = self.design, self.design.packed_maps
        products = np.zeros((design.n_actions, len(columns), design.states.shape[1]))
        if self.moments.size:
            kernels.moment_products(maps, columns, self.moments, products)
        else:
            self.rows.products(maps, columns, products)
        kernels.gather_products(maps, products, divisor, out)

    def columns(self, columns: Ints) -> Floats:
        """The chosen columns, one to a row."""
        self.form(columns.astype(np.int64, copy=False))
        return self.stock.values[self.stock.place[columns]]

    def entries(self, first: Ints, second: Ints) -> Floats:
        """The entries at these pairs of columns."""
        maps, margins = self.design.packed_maps, NO_MOMENTS if self.moments.size else self.rows.margins
        out, is_unknown = np.zeros(len(first)), np.zeros(len(first), bool)
        kernels.entries_from_moments(maps, first, second, self.moments, margins, out, is_unknown)
        if is_unknown.any():
            out[is_unknown] = self.rows.entries(maps, first[is_unknown], second[is_unknown])
        return out / self.total if self.total else out

    def dot(self, coef: Floats) -> Floats:
        design = self.design
        if not self.moments.size:
            return design.tdot(self.weights * design.dot(coef)) / self.total
        return design.gather(self.moments @ design.state_coef(coef)[:, :, None]) / self.total

    @cached_property
    def magnitudes(self) -> Floats:
        """Each column's size before cancellation among its state columns, which sets its rounding error."""
        squares = np.einsum("aii->ai", self.moments) if self.moments.size else self.rows.margins[1]
        return self.design.gather(np.sqrt(np.maximum(squares, 0) / self.total), absolute=True)

    @cached_property
    def diagonal(self) -> Floats:
        every = np.arange(self.design.n_columns, dtype=np.int64)
        return np.maximum(self.entries(every, every), 0)

    def randomised_diagonal(self) -> Floats:
        """The diagonal if the same actions had been dealt to the rows at random."""
        design = self.design
        shares = np.bincount(design.action, self.weights, design.n_actions) / self.total
        if self.moments.size:
            return Gram(design, self.weights, shares[:, None, None] * self.moments.sum(axis=0)).diagonal
        under = (
            shares[a] * Gram(design.under(a), self.weights, self.moments).diagonal for a in range(len(shares))
        )
        return np.sum(list(under), axis=0)

    def blocks(self, rows: Ints, columns: Ints) -> Floats:
        """A stack of sub-matrices, one for each row of `rows` and of `columns`."""
        if rows.shape[1] * columns.shape[1] > 20 * self.design.n_columns:
            return np.stack([self.columns(r)[:, c] for r, c in zip(rows, columns, strict=True)])
        first, second = np.repeat(rows, columns.shape[1]), np.repeat(columns, rows.shape[1], axis=0).ravel()
        return self.entries(first, second).reshape(len(rows), rows.shape[1], columns.shape[1])

    def mean(self, values: Floats) -> float:
        """The weighted mean over the rows."""
        return float(self.weights @ values) / self.total
