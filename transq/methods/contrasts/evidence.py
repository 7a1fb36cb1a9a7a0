"""What one stage's rows say about its contrasts, whatever the treatment-free part is.

With the contrast columns centred at their mean under the propensities, and e the residual from a baseline b(s)
and the current contrasts,

    z~ = z(s, a) - sum_a' pi(a' | s) z(s, a'),    H = sum(w z~ z~'),    g = sum(w z~ e) + H psi.

`H^-1 g` is a step of G-estimation. It is consistent if either the propensities or the baseline is right.
By chance, or if the propensities are wrong, z~ is correlated with the columns that a task fitted its baseline on.
That part says nothing of the contrasts, and is projected out.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ...solvers import Design, times_sparse
from ...solvers.kernels import row_sums
from .differences import Differences

_CHUNK = 4000  # rows whose centred columns are formed at a time


class Centred:
    """The centred contrast columns of some rows."""

    def __init__(self, states: Floats, action: Ints, chances: Floats, w: Floats, gaps: Differences) -> None:
        self.x = states if len(gaps.states) == states.shape[1] else states.take(gaps.states, axis=1)
        self.action, self.chances, self.w, self.gaps = action, chances, w, gaps
        self.surprise = np.eye(chances.shape[1])[action] - chances  # z~ is sum_a surprise_a z(s, a)
        self._surprise = np.ascontiguousarray(
            self.surprise[:, 1:].T
        )  # actions by rows, which is quicker to weight
        self.room = np.einsum("ij,ij->i", self.surprise, self.surprise)  # 0 if the action was certain
        self._by_column: dict[int, tuple[Floats, Floats]] = {}  # a baseline column's values, and their score

    def times(self, share: float) -> Centred:
        """The same rows, with this share of their weights."""
        scaled = copy.copy(self)
        scaled.w, scaled._by_column = share * self.w, {}
        vars(scaled).pop("diagonal", None)
        return scaled

    def dot(self, coef: Floats) -> Floats:
        """`z~'coef` in each row."""
        by_action = (self.gaps.maps @ coef).reshape(-1, self.x.shape[1])
        return np.einsum("ij,ij->i", self.surprise[:, 1:], self.x @ by_action.T)

    def score(self, residual: Floats) -> Floats:
        """`sum(w z~ residual)`."""
        return self.gaps.maps.T @ self._sums(self._surprise, self.w * residual, self.x).ravel()

    def _sums(self, by_action: Floats, values: Floats, states: Floats) -> Floats:
        """`(by_action * values) @ states`, where `by_action` has functions of the surprise, by rows."""
        if self._arms is None:
            return (by_action * values) @ states
        first = [rows[0] for rows in self._arms]
        return (
            by_action[:, first]
            @ row_sums(states, self.action, values, self.chances.shape[1])[self.action[first]]
        )

    def _scores(self, values: Floats) -> Floats:
        """`score` for each row of `values`."""
        weighted = values * self.w
        if self._arms is None:
            sums = (weighted[:, None, :] * self._surprise).reshape(-1, len(self.w)) @ self.x
        else:
            by_arm = np.array(
                [weighted.take(rows, axis=1) @ self.x.take(rows, axis=0) for rows in self._arms]
            )
            sums = np.einsum("ka,kms->mas", self.surprise[[rows[0] for rows in self._arms], 1:], by_arm)
        return sums.reshape(len(values), -1) @ self.gaps.maps

    @cached_property
    def _arms(self) -> list[Ints] | None:
        """The rows that took each action, if all have the same chances. An arm's rows then share their surprise."""
        if not (self.chances == self.chances[0]).all():
            return None
        return [np.flatnonzero(self.action == a) for a in np.unique(self.action)]

    def absorbed(self, baseline: Design, columns: Ints, residual: Floats) -> tuple[Floats, Floats]:
        """Z~ and the residual in an orthonormal basis of these baseline columns: what they explain of each."""
        if missing := [j for j in columns.tolist() if j not in self._by_column]:
            values = baseline.maps[:, missing].toarray().T @ baseline.states.T
            scores = self._scores(values)
            self._by_column |= zip(missing, zip(values, scores, strict=True), strict=True)
        x, scores = (
            np.array(side) for side in zip(*map(self._by_column.__getitem__, columns.tolist()), strict=True)
        )
        weighted = x * self.w
        squares, directions = np.linalg.eigh(weighted @ x.T)
        kept = squares > 1e-10 * squares[-1]
        whitener = (directions[:, kept] / np.sqrt(squares[kept])).T
        return whitener @ scores, whitener @ (weighted @ residual)

    def squares(self, values: Floats) -> Floats:
        """`sum(values z~^2)`, with each column taken as a function of the action times one of the state."""
        gaps, (by_action, by_state) = self.gaps, self._squared
        return self._sums(by_action, values, by_state)[gaps.action_of, gaps.state_of] * gaps.size

    @cached_property
    def _squared(self) -> tuple[Floats, Floats]:
        """The functions of the action and of the state, squared: the first by rows, and rows by the second."""
        by_state = times_sparse(self.x, self.gaps.by_state) ** 2
        return (self.gaps.by_action.T @ self._surprise) ** 2, by_state

    @cached_property
    def diagonal(self) -> Floats:
        """Of H, as `squares` gives it."""
        return self.squares(self.w)

    def _products(self, rows: slice) -> Floats:
        """Each of these rows' surprise times its state, weighted by the root of w."""
        surprise = self.surprise[rows, 1:] * np.sqrt(self.w[rows])[:, None]
        return (surprise[:, :, None] * self.x[rows, None, :]).reshape(len(surprise), -1)

    def rows(self) -> Floats:
        """The matrix Z~, weighted by the root of w."""
        return self._products(slice(None)) @ self.gaps.maps

    def gram(self) -> Floats:
        """H."""
        maps = self.gaps.maps
        chunks = (self._products(slice(start, start + _CHUNK)) for start in range(0, len(self.w), _CHUNK))
        if maps.shape[0] > 2 * maps.shape[1]:  # as when a dose with many levels enters as a line
            return np.sum([rows.T @ rows for rows in (chunk @ maps for chunk in chunks)], axis=0)
        total = np.zeros((maps.shape[0], maps.shape[0]))
        if self._arms is not None:
            rooted = (self.x.take(rows, axis=0) * np.sqrt(self.w[rows])[:, None] for rows in self._arms)
            moments = np.array([x.T @ x for x in rooted])
            surprise = self.surprise[[rows[0] for rows in self._arms], 1:]
            total = np.tensordot(surprise[:, :, None] * surprise[:, None, :], moments, (0, 0))
            total = total.transpose(0, 2, 1, 3).reshape(maps.shape[0], -1)
        else:
            for chunk in chunks:
                total += chunk.T @ chunk
        return maps.T @ (maps.T @ total).T


@dataclass(frozen=True)
class Information:
    """H for a group of tasks, less `absorbed' absorbed`. With more columns than rows, `matrix` holds the rows."""

    matrix: Floats
    is_wide: bool
    whole_diagonal: Floats
    absorbed: Floats

    @classmethod
    def of(cls, tasks: list[Centred], p: int) -> Information:
        if sum(len(task.w) for task in tasks) < p:
            rows = np.vstack([np.zeros((0, p)), *(task.rows() for task in tasks)])
            return cls(rows, True, np.einsum("ij,ij->j", rows, rows), np.zeros((0, p)))
        gram = sum((task.gram() for task in tasks), np.zeros((p, p)))
        return cls(gram, False, np.maximum(np.diag(gram), 0), np.zeros((0, p)))

    @cached_property
    def diagonal(self) -> Floats:
        left = self.whole_diagonal - np.einsum("ij,ij->j", self.absorbed, self.absorbed)
        rounding = np.maximum(1e-8 * self.whole_diagonal, 1e-14 * self.whole_diagonal.max())
        return np.where(left > rounding, left, 0.0)

    def rows(self, columns: Ints) -> Floats:
        whole = self.matrix[:, columns].T @ self.matrix if self.is_wide else self.matrix[columns]
        whole -= self.absorbed[:, columns].T @ self.absorbed
        return whole

    def dot(self, coef: Floats) -> Floats:
        whole = (self.matrix @ coef) @ self.matrix if self.is_wide else self.matrix @ coef
        return whole - (self.absorbed @ coef) @ self.absorbed


@dataclass(frozen=True)
class Evidence:
    """The log likelihood `score'b - b'Hb / 2` of b: the target's contrasts, then each source group's difference."""

    information: list[Information]  # by group, the target first
    precision: Floats  # by group, 1 over the noise variance
    scores: Floats  # groups by columns: g
    excess: Floats  # groups by columns: a score's variance over what the noise variance alone would make it
    sizes: Floats  # by group, its rows

    @cached_property
    def score(self) -> Floats:
        return _stacked(self.precision[:, None] * self.scores)

    @cached_property
    def _diagonals(self) -> Floats:
        return self.precision[:, None] * np.array([part.diagonal for part in self.information])

    @cached_property
    def diagonal(self) -> Floats:
        return _stacked(self._diagonals)

    def precision_from(self, n: float) -> Floats:
        """By group, the typical precision of a contrast in n rows like its own."""
        return self._diagonals.mean(axis=1) * n / np.maximum(self.sizes, 1)

    @cached_property
    def variance(self) -> Floats:
        """Of each score, from the residuals themselves."""
        return _stacked(self._diagonals * self.excess)

    def rows(self, columns: Ints) -> Floats:
        """These rows of H."""
        n_groups, p = self.scores.shape
        group, column = np.divmod(columns, p)
        out = np.zeros((len(columns), n_groups, p))
        for k, part in enumerate(self.information):
            reached = np.flatnonzero((group == 0) | (group == k))
            distinct, place = np.unique(column[reached], return_inverse=True)
            block = (self.precision[k] * part.rows(distinct))[place]
            out[reached, 0] += block
            if k:
                out[reached, k] = block
        return out.reshape(len(columns), n_groups * p)


def _stacked(by_group: Floats) -> Floats:
    """Every group bears on the target's contrasts, and a source group also on its own difference."""
    return np.concatenate([by_group.sum(axis=0), *by_group[1:]])
