"""One stage's rows: each task's estimating equations, reduced to the summaries that the pooling reads.

A task's equations are those of the weighted least squares of the response on

    an intercept,   the covariates x(s),   and the centred contrast columns z(s, A) - sum_a p_a z(s, a),

with the weights and the frequencies p of `weights`. They are linear in the coefficients, and their Jacobian is the
regression's own cross-product. Where the open actions differ between rows, so does p, and the baseline also has
the columns `sum_a p_a z(s, a)` less their value with every action open.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...arrays import Floats, Ints, is_constant
from ...solvers import Design, kernels
from ...solvers.compiling import compiled
from ...solvers.maps import side_by_side
from ..base import Sample
from ..propensity import compact, groups_of
from .columns import Columns
from .prior import BASELINE
from .summaries import Summaries, Terms
from .weights import among, balanced

ROWS_TO_REDUCE = 1.5  # for each state column. With fewer rows, reducing a cell takes more time than it saves


@dataclass(frozen=True)
class _Cell:
    """A task's rows with the same open actions and action. A few rows with the same cross-products stand for them.

    Those are the weighted mean, and the rows of a Cholesky factor U of the covariance, whose columns are pivoted so
    that dependent ones come last.
    """

    rows: Ints
    root: Floats  # its cross-product is the weighted one of the rows' state columns
    pivots: Ints | None  # the independent columns. None if the root is the weighted rows themselves

    @classmethod
    def of(cls, rows: Ints, states: Floats, weights: Floats) -> _Cell:
        x, w = states[rows], weights[rows]
        if len(rows) <= ROWS_TO_REDUCE * x.shape[1]:
            x *= np.sqrt(w)[:, None]
            return cls(rows, x, None)
        total = w.sum()
        mean = w @ x / total
        x -= mean
        x *= np.sqrt(w)[:, None]
        covariance = x.T @ x
        scale = np.sqrt(covariance.diagonal())
        scale[scale <= 1e-12 * np.sqrt(total) * np.abs(mean)] = 0  # the column is constant
        divisor = np.where(scale > 0, scale, np.inf)
        upper, order, rank, _ = lapack.dpstrf(covariance / divisor / divisor[:, None], tol=1e-12)
        root = np.empty((1 + rank, x.shape[1]))
        root[0] = np.sqrt(total) * mean
        order -= 1  # LAPACK counts from 1
        # The same as np.triu, but quicker. LAPACK leaves other numbers below the diagonal.
        is_upper = np.arange(len(order)) >= np.arange(rank)[:, None]
        root[1:, order] = upper[:rank] * is_upper * scale[order]
        return cls(rows, root, order[:rank])

    def project(self, y: Floats, weights: Floats, mean: float, products: Floats) -> Floats:
        """The responses that go with the root's rows. `products` is `sum(w (y - mean) x)`, and u solves U'u = that."""
        if self.pivots is None:
            return np.sqrt(weights[self.rows]) * y[self.rows]
        u = np.empty(len(self.root))
        u[0] = self.root[0, 0] * mean  # the first state column is 1
        if self.pivots.size:
            u[1:] = lapack.dtrtrs(self._triangle, products[self.pivots], trans=1)[0]
        return u

    @cached_property
    def _triangle(self) -> Floats:
        return np.asfortranarray(self.root[1:, self.pivots])


class Equations:
    """The equations of every task that has rows, for any response."""

    def __init__(
        self, sample: Sample, columns: Columns, propensities: Floats | None, precision: Floats, kind: Ints
    ) -> None:
        """`sample.weights` say how many subjects a row stands for, and `precision` how little noise it has.

        `kind` is that of each covariate and then each contrast.
        """
        self.columns, self.is_open = columns, sample.open_actions
        used, action = np.flatnonzero(sample.weights), sample.design.action
        self.rows: dict[int, Ints] = {
            int(sample.task[used[at]][0]): used[at] for at in groups_of(sample.task[used])
        }
        self.weights, self.frequencies, df = np.zeros(len(action)), {}, []
        self.balance = np.zeros(len(action))  # the factor of the weights that the propensities give
        for k, rows in self.rows.items():
            w, v = sample.weights[rows], precision[rows]
            own = None if propensities is None else propensities[rows]
            self.balance[rows], self.frequencies[k] = balanced(action[rows], self.is_open[rows], own, w * v)
            w = w * self.balance[rows]
            w *= w.sum() / (w @ w)  # they then sum to the effective number of subjects
            self.weights[rows] = w * v * (w.sum() / (w @ v))
            df.append(w.sum() - 1)

        self.has_patterns = bool((self.is_open[used] != self.is_open[used[0]]).any())
        covariates = [("covariate", key) for key in columns.covariate_keys]
        means = [("mean", key) for key in columns.keys if self.has_patterns]
        kind = np.concatenate(
            [kind[: len(covariates)], np.full(len(means), BASELINE), kind[len(covariates) :]]
        )
        self.terms = Terms(
            [*covariates, *means, *columns.keys], kind, columns.modifiers, columns.is_continuous
        )
        cells = [(k, cell) for k, rows in self.rows.items() for cell in self._cells_of(rows)]
        self._cells, self._cell_task = [cell for _, cell in cells], np.array([k for k, _ in cells])
        self._regressors = self._regression_design()
        self._design = self._reduced(np.array(df))

    def _cells_of(self, rows: Ints) -> list[_Cell]:
        design = self.columns.contrast
        code = design.action[rows]
        if self.has_patterns:
            pattern = np.unique(self.is_open[rows], axis=0, return_inverse=True)[1].ravel()
            code = code + design.n_actions * pattern
        return [_Cell.of(rows[at], design.states, self.weights) for at in groups_of(code)]

    def _regression_design(self) -> Design:
        """The terms' columns. Within a cell they depend on the state alone, so the cells serve as its actions."""
        covariates, contrast = self.columns.covariates, self.columns.contrast
        example = [cell.rows[0] for cell in self._cells]
        frequencies = np.array([self.frequencies[k] for k in self._cell_task.tolist()])
        p = among(frequencies, self.is_open[example])
        maps = [covariates.mixed_maps(np.ones((len(p), 1)))]
        if self.has_patterns:
            maps.append(contrast.mixed_maps(p - frequencies / frequencies.sum(axis=1, keepdims=True)))
        maps.append(contrast.mixed_maps(np.eye(contrast.n_actions)[contrast.action[example]] - p))
        cell_of_row = np.zeros(contrast.n_rows, np.int64)
        for number, cell in enumerate(self._cells):
            cell_of_row[cell.rows] = number
        return Design(contrast.states, cell_of_row, side_by_side(maps))

    def _reduced(self, df: Floats) -> Summaries:
        """The summaries without a response."""
        states = np.ascontiguousarray(np.concatenate([cell.root.T for cell in self._cells], axis=1))
        cell_bounds = np.cumsum([0, *(len(cell.root) for cell in self._cells)])
        columns = kernels.transposed_values(self._regressors.packed_maps, states, cell_bounds)
        task, none = np.array(list(self.rows)), np.zeros(0)
        bounds = np.append(cell_bounds[np.searchsorted(self._cell_task, task)], cell_bounds[-1])
        squares, means = _take_out_intercepts(columns, states[0], bounds)
        return Summaries(
            columns, none, bounds, squares, means, np.ones(squares.shape), none, df, task, 0 * task
        )

    def summaries(self, y: Floats, residuals: Floats | None = None) -> Summaries:
        """Without residuals, no score is taken to be overdispersed."""
        centred, squares = np.zeros(len(y)), []
        for rows in self.rows.values():
            own, w = y[rows], self.weights[rows]
            own = np.zeros(len(rows)) if is_constant(own) else own - w @ own / w.sum()
            centred[rows] = own
            squares.append(w @ own**2)
        states, cell, w = self._regressors.states, self._regressors.action, self.weights
        means = np.bincount(cell, w * centred) / np.bincount(cell, w)
        products = kernels.row_sums(states, cell, w * (centred - means[cell]), len(self._cells))
        by_cell = zip(self._cells, means, products, strict=True)
        u = np.concatenate([cell.project(centred, w, mean, sums) for cell, mean, sums in by_cell])
        rest = np.maximum(squares - np.add.reduceat(u**2, self._design.bounds[:-1]), 0)
        dispersion = self._design.dispersion if residuals is None else self._dispersion(residuals)
        return replace(self._design, response=u, rest=rest, dispersion=dispersion)

    def _dispersion(self, residuals: Floats) -> Floats:
        """For a contrast column z, `sum((w z e)^2) / (sum(w z^2) s^2)`, where s^2 is the task's mean of `w e^2`."""
        data = self._design
        sandwich, usual = np.empty((2, *data.squares.shape))
        for block, rows in enumerate(self.rows.values()):
            w, e = self.weights[rows], residuals[rows]
            sandwich[:, block] = self._regressors.take(compact(rows)).sums_of_squares((w * e) ** 2)
            noise = w @ e**2 / (data.df[block] + 1)
            usual[:, block] = noise * (data.squares[:, block] + w.sum() * data.means[:, block] ** 2)
        is_judged = self.terms.is_contrast[:, None] & (data.squares > 0) & (usual > 0)
        return np.maximum(np.divide(sandwich, usual, out=np.ones(usual.shape), where=is_judged), 1)

    def fitted(self, coef: Floats, k: int, rows: Ints | slice) -> Floats:
        """These rows by actions: the regression of task k with these coefficients, but without its intercept."""
        covariates, contrast = self.columns.covariates.take(rows), self.columns.contrast.take(rows)
        p, q = among(self.frequencies[k], self.is_open[rows]), contrast.q_values(coef[self.terms.is_contrast])
        baseline = covariates.dot(coef[: covariates.n_columns]) - (q * p).sum(axis=1)
        if self.has_patterns:
            means = contrast.q_values(coef[covariates.n_columns : -contrast.n_columns])
            baseline += (means * (p - self.frequencies[k] / self.frequencies[k].sum())).sum(axis=1)
        return baseline[:, None] + q

    def residuals(self, y: Floats, coef: Floats) -> Floats:
        """From each row's own task's regression. `coef` is terms by sides."""
        residuals = np.zeros(len(y))
        for k, rows in self.rows.items():
            fitted = self._regressors.take(compact(rows)).dot(coef[:, min(k, 1)])
            left, w = y[rows] - fitted, self.weights[rows]
            residuals[rows] = left - w @ left / w.sum()
        return residuals


@compiled
def _take_out_intercepts(columns: Floats, intercept: Floats, bounds: Ints) -> tuple[Floats, Floats]:
    """Residualise each term on the intercept within each block. Returns its sum of squares and its mean, by block."""
    squares, means = np.zeros((len(columns), len(bounds) - 1)), np.zeros((len(columns), len(bounds) - 1))
    for b in range(len(bounds) - 1):
        one, total = intercept[bounds[b] : bounds[b + 1]], 0.0
        for i in range(len(one)):
            total += one[i] ** 2
        for j in range(len(columns)):
            x, mean, square = columns[j, bounds[b] : bounds[b + 1]], 0.0, 0.0
            for i in range(len(one)):
                mean += x[i] * one[i]
            mean /= total
            for i in range(len(one)):
                x[i] -= mean * one[i]
                square += x[i] ** 2
            if square <= 1e-14 * total * (mean**2 + 1):  # only rounding is left
                x[:], square = 0.0, 0.0
            squares[j, b], means[j, b] = square, mean
    return squares, means
