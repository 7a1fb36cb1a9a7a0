"""The weighted lasso problem, its optimality conditions and its penalty path."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from .design import Gram
from .homotopy import homotopy

GRID_POINTS = 100  # at most; they span seven decades, and the path nearly always ends sooner
PATH_ROOM = 0.8  # terms for each row at which an automatic path ends, since the fit is about to interpolate


def _thresholds(factors: Floats, penalty: float) -> Floats:
    return np.multiply(factors, penalty, out=factors.copy(), where=np.isfinite(factors))


def excess_gradient(gradient: Floats, coef: Floats, factors: Floats, penalty: float) -> Floats:
    """How far each negative gradient lies outside the penalty's subdifferential at `coef`."""
    thresholds, active = _thresholds(factors, penalty), np.flatnonzero(coef)
    excess = np.maximum(np.abs(gradient) - thresholds, 0)
    excess[active] = np.abs(gradient[active] - thresholds[active] * np.sign(coef[active]))
    return excess


@dataclass(frozen=True)
class Path:
    """Solutions along decreasing penalties, one to a row."""

    penalties: Floats
    lasso: Floats
    refit: Floats  # least squares on the lasso's support
    residual: Floats  # the refit's mean squared residual
    sizes: Floats  # of the support, which includes a free coefficient that happens to be 0


@dataclass(frozen=True)
class Problem:
    """Minimise  sum(w (y - X b)^2) / (2 sum(w)) + lambda sum(factors |b|) + sum(ridge b^2) / 2.

    A factor of 0 leaves a column unpenalised, and an infinite one leaves it out.
    """

    gram: Gram
    y: Floats
    factors: Floats
    ridge: Floats

    @classmethod
    def plain(cls, gram: Gram, y: Floats, factor: float = 1.0) -> Problem:
        """The problem with one factor for all columns and no ridge."""
        p = gram.design.n_columns
        return cls(gram, y, np.full(p, factor), np.zeros(p))

    @cached_property
    def cross(self) -> Floats:
        return self.gram.design.tdot(self.gram.weights * self.y) / self.gram.total

    @cached_property
    def square(self) -> float:
        return self.gram.mean(self.y**2)

    def thresholds(self, penalty: float) -> Floats:
        """Each column's own penalty."""
        return _thresholds(self.factors, penalty)

    def gradient(self, coef: Floats) -> Floats:
        """The negative gradient of the smooth part."""
        return self.cross - self.gram.dot(coef) - self.ridge * coef

    def violations(self, coef: Floats, penalty: float) -> Floats:
        """By how much each column breaks its optimality condition, relative to |column| |y|."""
        excess = excess_gradient(self.gradient(coef), coef, self.factors, penalty)
        scale = self.column_sizes * np.sqrt(self.square)
        return np.divide(excess, scale, out=np.zeros_like(excess), where=scale > 0)

    @cached_property
    def column_sizes(self) -> Floats:
        """Root mean squares. A column that only rounding keeps from zero is given a size above that noise."""
        return np.sqrt(np.maximum(self.gram.diagonal, 1e-12 * self.gram.magnitudes**2) + self.ridge)

    def path(self, penalties: Floats | None = None) -> Path:
        """Exact solutions at the given penalties, or on a grid that covers the useful range.

        Given penalties that lie beyond the end of the path repeat its last solution.
        """
        gram, automatic = self.gram, penalties is None
        grid = np.empty(GRID_POINTS) if penalties is None else np.array(penalties, dtype=float)
        room = max(int(PATH_ROOM * gram.n), int(np.count_nonzero(self.factors == 0))) if automatic else gram.n
        most = int(room + np.count_nonzero(self.ridge))
        reached, *solutions = homotopy(
            gram, self.cross, self.square, self.factors, self.ridge, grid, most, automatic
        )
        reached = max(reached, 1)
        if automatic:
            return Path(grid[:reached].copy(), *(values[:reached].copy() for values in solutions))
        if reached < len(grid):
            for values in solutions:
                values[reached:] = values[reached - 1]
        return Path(grid, *solutions)
