"""A stage's transitions, reduced to the parts of the next state that its value depends on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..induction import Learnt
from ..methods import Structure
from ..methods.basis import standard_basis
from ..methods.tuning import quick_fit
from ..solvers import Design, Problem
from .mmd import Discrepancy, mmd_test

MOST_FEATURES = 20  # of the next state, by their effect on its value; a kernel test loses power with more
FEWEST_TRANSITIONS = 8  # fewer cannot support a regression of the next state on the current one


def sparse_fit(design: Design, y: Floats, weights: Floats) -> Floats:
    """A quick sparse regression on standardised columns, of which the first, the constant, is free."""
    problem = Problem.plain(design.gram(weights), y)
    problem.factors[0] = 0
    return quick_fit(problem)


def standardised(columns: Floats) -> Floats:
    """A constant, and then the columns with mean 0 and variance 1 (or all 0)."""
    scale = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
    return np.column_stack([np.ones(len(columns)), (columns - columns.mean(axis=0)) / scale])


def working_columns(structure: Structure, design: Design) -> Floats:
    """A constant, and then the design's columns, residualised on their margins and standardised."""
    basis = standard_basis(structure, design.gram(np.ones(design.n_rows)), symmetric=False)
    columns = basis.design(design).dense()
    return standardised(columns[:, 1:] if basis.has_constant else columns)


@dataclass(frozen=True)
class Transitions:
    """The rows of a stage whose next state is known."""

    rows: Ints
    task: Ints
    action: Ints
    current: Floats  # a constant, then the standardised design
    following: Floats  # standardised features of the next state

    @classmethod
    def of(cls, fitted: Sequence[Learnt], t: int) -> Transitions | None:
        """Those of stage `t`; None at the last stage, or if there are too few."""
        if t + 1 == len(fitted):
            return None
        learnt, stage, later = fitted[t], fitted[t].stage, fitted[t + 1].stage
        rows = np.flatnonzero((stage.weights > 0) & (stage.successor >= 0) & np.isfinite(learnt.y))
        rows = rows[later.allowed[stage.successor[rows]].any(axis=1)]
        if len(rows) < FEWEST_TRANSITIONS:
            return None
        states, coef = later.design.states[stage.successor[rows]], fitted[t + 1].fit.coef
        if coef is None:  # without coefficients, a sparse fit to the value says what matters
            features = Design.from_dense(standardised(states))
            size = np.abs(sparse_fit(features, learnt.y[rows], np.ones(len(rows))))[1:]
        else:
            size = np.abs(later.design.state_coef(np.nan_to_num(coef))).max(axis=0) * states.std(axis=0)
        chosen = np.argsort(-size)[: min(np.count_nonzero(size), MOST_FEATURES)]
        design = stage.design.take(rows)
        current = working_columns(stage.structure, design)
        found = cls(rows, stage.task[rows], design.action, current, standardised(states[:, chosen])[:, 1:])
        # What is carried over unchanged, such as the last action, cannot differ between tasks.
        random = found.residuals(np.arange(len(rows))).std(axis=0) > 1e-6
        return cls(rows, found.task, found.action, current, found.following[:, random])

    def pair(self, source: int) -> Ints:
        return np.flatnonzero((self.task == 0) | (self.task == source))

    def residuals(self, rows: Ints) -> Floats:
        """The next state less its prediction from the current state and action, fitted on these rows."""
        design, out = Design.from_dense(self.current[rows]), self.following[rows].copy()
        for j in range(out.shape[1]):
            out[:, j] -= design.dot(sparse_fit(design, out[:, j].copy(), np.ones(len(rows))))
        return out

    def compare(self, source: int, n_permutations: int, rng: np.random.Generator) -> Discrepancy:
        """The discrepancy between a source's residuals and the target's, among those who took each action."""
        rows = self.pair(source)
        if len(rows) < FEWEST_TRANSITIONS:
            return Discrepancy(np.nan, np.nan)
        return mmd_test(self.residuals(rows), self.task[rows] == 0, self.action[rows], n_permutations, rng)
