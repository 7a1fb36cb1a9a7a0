"""The weighted rows behind a Gram matrix that is too large to hold as moments, and the columns formed so far."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from . import kernels

_CHUNK = 100_000  # products formed at a time, which fit in the processor's cache


@dataclass(frozen=True)
class WeightedRows:
    """State columns with their rows' actions and weights. Designs that differ only in their maps share one."""

    states: Floats
    action: Ints
    weights: Floats
    n_actions: int

    @cached_property
    def by_action(self) -> list[tuple[Floats, Floats]]:
        """The states and weights of the rows that took each action."""
        found = []
        for a in range(self.n_actions):
            weights = self.weights * (self.action == a)
            rows = np.flatnonzero(weights)
            span = slice(rows[0], rows[-1] + 1) if rows.size else slice(0)
            # Rows of weight 0 do no harm, so a span with few of them is quicker than a copy.
            kept = span if 4 * len(rows) >= 3 * len(weights[span]) else rows
            found.append((self.states[kept], weights[kept]))
        return found

    @cached_property
    def margins(self) -> Floats:
        """The first row and the diagonal of each action's moments. A covariate and its own margins need no more."""
        out = np.zeros((2, self.n_actions, self.states.shape[1]))
        kernels.row_margins(self.states, self.action, self.weights, out)
        return out

    def products(self, maps: kernels.Maps, columns: Ints, out: Floats) -> None:
        """Write these design columns' products with the state columns to `out`: actions by columns by state columns."""
        for a, (states, weights) in enumerate(self.by_action):
            values = np.empty((len(states), len(columns)))
            kernels.column_values(maps, columns, states, np.full(len(states), a), values)
            np.matmul(values.T * weights, states, out=out[a])

    def entries(self, maps: kernels.Maps, first: Ints, second: Ints) -> Floats:
        """X'WX at these pairs of columns."""
        columns = np.union1d(first, second)
        left, right, out = (
            np.searchsorted(columns, first),
            np.searchsorted(columns, second),
            np.zeros(len(first)),
        )
        step = max(_CHUNK // len(first), 1)
        for rows in (slice(start, start + step) for start in range(0, len(self.weights), step)):
            if self.weights[rows].any():
                values = np.empty((len(self.weights[rows]), len(columns)))
                kernels.column_values(maps, columns, self.states[rows], self.action[rows], values)
                out += self.weights[rows] @ (values.take(left, axis=1) * values.take(right, axis=1))
        return out


class Stock:
    """Columns of a Gram matrix, one to a row. Column j is `values[place[j]]`, unless that place is -1."""

    def __init__(self, p: int) -> None:
        self.values, self.place, self.size = np.empty((0, p)), np.full(p, -1), 0

    def room_for(self, columns: Ints) -> Floats:
        """The rows to which these further columns are to be written."""
        start, self.size = self.size, self.size + len(columns)
        if self.size > len(self.values):
            larger = np.empty((max(min(4 * self.size + 128, len(self.place)), self.size), len(self.place)))
            larger[:start] = self.values[:start]
            self.values = larger
        self.place[columns] = np.arange(start, self.size)
        return self.values[start : self.size]
