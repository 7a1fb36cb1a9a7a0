"""One stage's rows: each task's estimating equations, reduced to the summaries that the pooling reads.

A task's equations are those of the weighted least squares of the response on

    an intercept,   the covariates x(s),   and the centred contrast columns z(s, A) - sum_a p_a z(s, a),

with the weights and the frequencies p of `weights`. They are linear in the coefficients, and their Jacobian is the
regression's own cross-product. Where the open actions differ between rows, so does p, and the baseline also has
the columns `sum_a p_a z(s, a)` less their value with every action open.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, is_constant
from ...solvers import times_sparse
from ..base import Sample
from ..propensity import groups_of
from .columns import Columns
from .prior import BASELINE
from .summaries import Summaries, Terms
from .weights import among, balanced


@dataclass(frozen=True)
class _Cell:
    """A task's rows with the same open actions and action. A few rows with the same cross-products stand for them."""

    rows: Ints
    root: Floats  # its cross-product is the weighted one of the rows' state columns
    inverse: Floats | None  # see `project`. None if the root is the weighted rows themselves

    @classmethod
    def of(cls, rows: Ints, states: Floats, weights: Floats) -> _Cell:
        x, w = states[rows], weights[rows]
        if len(rows) <= 2 * x.shape[1]:
            return cls(rows, x * np.sqrt(w)[:, None], None)
        mean = w @ x / w.sum()
        x = (x - mean) * np.sqrt(w)[:, None]
        covariance = x.T @ x
        scale = np.sqrt(np.diag(covariance))
        scale[scale <= 1e-12 * np.sqrt(w.sum()) * np.abs(mean)] = np.inf  # the column is constant
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        kept = values > 1e-12
        inverse = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
        return cls(rows, np.vstack([np.sqrt(w.sum()) * mean, inverse @ covariance]), inverse)

    def project(self, y: Floats, states: Floats, weights: Floats) -> Floats:
        """The responses that go with the root's rows."""
        y, w = y[self.rows], weights[self.rows]
        if self.inverse is None:
            return np.sqrt(w) * y
        mean = w @ y / w.sum()
        return np.append(np.sqrt(w.sum()) * mean, self.inverse @ ((w * (y - mean)) @ states[self.rows]))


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
            self.weights[rows] = w * v / np.average(v, weights=w)
            df.append(w.sum() - 1)

        self.has_patterns = bool((self.is_open[used] != self.is_open[used[0]]).any())
        covariates = [("covariate", key) for key in columns.covariate_keys]
        means = [("mean", key) for key in columns.keys if self.has_patterns]
        kind = np.insert(kind, len(covariates), np.full(len(means), BASELINE))
        self.terms = Terms(
            [*covariates, *means, *columns.keys], kind, columns.modifiers, columns.is_continuous
        )
        self._cells = {k: self._cells_of(rows) for k, rows in self.rows.items()}
        self._design = self._reduced(np.array(df))

    def _cells_of(self, rows: Ints) -> list[_Cell]:
        design = self.columns.contrast
        code = design.action[rows]
        if self.has_patterns:
            pattern = np.unique(self.is_open[rows], axis=0, return_inverse=True)[1].ravel()
            code = code + design.n_actions * pattern
        return [_Cell.of(rows[at], design.states, self.weights) for at in groups_of(code)]

    def _reduced(self, df: Floats) -> Summaries:
        """The summaries without a response."""
        blocks, means = zip(*(self._task_columns(k) for k in self.rows), strict=True)
        squares = np.column_stack([np.einsum("ij,ij->i", block, block) for block in blocks])
        bounds = np.append(0, np.cumsum([block.shape[1] for block in blocks]))
        task, none = np.array(list(self.rows)), np.zeros(0)
        by_term = (squares, np.column_stack(means), np.ones(squares.shape))
        return Summaries(np.hstack(blocks), none, bounds, *by_term, none, df, task, 0 * task)

    def _task_columns(self, k: int) -> tuple[Floats, Floats]:
        """Terms by the rows of the task's cells, with its intercept taken out; and the columns' means."""
        cells, contrast = self._cells[k], self.columns.contrast
        states = np.vstack([cell.root for cell in cells]).T
        example = np.repeat([cell.rows[0] for cell in cells], [len(cell.root) for cell in cells])
        p = among(self.frequencies[k], self.is_open[example])

        def summed(shares: Floats) -> Floats:
            """The contrast columns, summed over the actions with each row's shares."""
            return contrast.maps.T @ (shares.T[:, None, :] * states).reshape(-1, states.shape[1])

        parts = [self.columns.covariates.maps.T @ states]
        if self.has_patterns:
            parts.append(summed(p - self.frequencies[k] / self.frequencies[k].sum()))
        parts.append(summed(np.eye(contrast.n_actions)[contrast.action[example]] - p))
        block, intercept = np.vstack(parts), states[0] / np.linalg.norm(states[0])
        level = block @ intercept
        block -= np.outer(level, intercept)
        is_rounding = np.einsum("ij,ij->i", block, block) <= 1e-14 * (level**2 + states[0] @ states[0])
        block[is_rounding] = 0
        return block, level / np.linalg.norm(states[0])

    def summaries(self, y: Floats, residuals: Floats | None = None) -> Summaries:
        """Without residuals, no score is taken to be overdispersed."""
        centred, responses, rest = np.zeros(len(y)), [], []
        for k, rows in self.rows.items():
            w = self.weights[rows]
            if not is_constant(y[rows]):
                centred[rows] = y[rows] - np.average(y[rows], weights=w)
            states = self.columns.contrast.states
            u = np.concatenate([cell.project(centred, states, self.weights) for cell in self._cells[k]])
            responses.append(u)
            rest.append(max(w @ centred[rows] ** 2 - u @ u, 0))
        found = replace(self._design, response=np.concatenate(responses), rest=np.array(rest))
        return found if residuals is None else replace(found, dispersion=self._dispersion(residuals))

    def _dispersion(self, residuals: Floats) -> Floats:
        """For a contrast column z, `sum((w z e)^2) / (sum(w z^2) s^2)`, where s^2 is the task's mean of `w e^2`."""
        dispersion, states = np.ones(self._design.squares.shape), self.columns.contrast.states
        for block, (k, rows) in enumerate(self.rows.items()):
            sums = np.zeros((2, self.columns.contrast.n_columns))
            for cell in self._cells[k]:
                w = self.weights[cell.rows]
                z = times_sparse(states[cell.rows], self._centred_maps(k, cell.rows[0]))
                sums += np.array([(w * residuals[cell.rows]) ** 2, w]) @ z**2
            noise = self.weights[rows] @ residuals[rows] ** 2 / (self._design.df[block] + 1)
            sandwich, usual = sums[0], sums[1] * noise
            ratio = np.divide(sandwich, usual, out=np.ones(len(usual)), where=usual > 0)
            dispersion[self.terms.is_contrast, block] = np.maximum(ratio, 1)
        return dispersion

    def _centred_maps(self, k: int, row: int) -> sparse.csc_array:
        """From the state columns to the centred contrast columns, in the cell of this row."""
        contrast = self.columns.contrast
        shares = (
            np.eye(contrast.n_actions)[contrast.action[row]]
            - among(self.frequencies[k], self.is_open[[row]])[0]
        )
        maps, width = contrast.maps, contrast.states.shape[1]
        action, state = np.divmod(maps.indices, width)
        summed = sparse.csc_array(
            (maps.data * shares[action], state, maps.indptr.copy()), shape=(width, maps.shape[1])
        )
        summed.sum_duplicates()
        return summed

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
        residuals, action = np.zeros(len(y)), self.columns.contrast.action
        for k, rows in self.rows.items():
            fitted = self.fitted(np.ascontiguousarray(coef[:, min(k, 1)]), k, rows)
            left = y[rows] - fitted[np.arange(len(rows)), action[rows]]
            residuals[rows] = left - np.average(left, weights=self.weights[rows])
        return residuals
