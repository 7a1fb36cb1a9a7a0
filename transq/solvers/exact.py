"""Certified lasso solutions: cvxpy on a working set, polished and checked on every column."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..arrays import Floats, Ints
from .convex import minimiser
from .problem import Problem

TOLERANCE = 1e-8
_ROUNDS = 12


@dataclass(frozen=True)
class Solution:
    """A lasso solution with exact zeros."""

    coef: Floats
    refit: Floats  # least squares on its support
    violation: float  # the largest relative violation of the optimality conditions, over all columns
    stands_in: bool = False  # cvxpy was asked and failed, so this is the homotopy's

    @property
    def certified(self) -> bool:
        return self.violation <= TOLERANCE

    def relaxed(self, relax: float) -> Floats:
        """The solution moved this share of the way to its refit."""
        return self.coef + relax * (self.refit - self.coef)


def solve(problem: Problem, penalty: float, *, exact: bool = True, start: Floats | None = None) -> Solution:
    """Solve at one penalty.

    The homotopy proposes a working set and cvxpy solves on it. With `exact=False` the support of `start`,
    or else the homotopy's own solution, is accepted if it passes the same check. The homotopy's solution also
    stands in if cvxpy fails, or cannot resolve the support, and is then marked as doing so.
    """
    if start is not None and not exact:
        support = np.flatnonzero(start)
        solution = _polish(problem, penalty, support, _block(problem, support), np.sign(start[support]))
        if solution.certified:
            return solution
    path = problem.path(np.array([penalty]))
    if not exact or problem.square == 0:
        solution = _checked(problem, penalty, path.lasso[0], path.refit[0])
        if solution.certified:
            return solution
    found = _working_set(problem, penalty, path.lasso[0])
    if found and found.certified:
        return found
    support = np.flatnonzero(path.lasso[0])
    stand_in = _polish(problem, penalty, support, _block(problem, support), np.sign(path.lasso[0, support]))
    return found if found and found.violation <= stand_in.violation else replace(stand_in, stands_in=True)


def _working_set(problem: Problem, penalty: float, guess: Floats) -> Solution | None:
    """cvxpy's best solution, on the guess's support and any column that violates optimality; None if it has none."""
    working = np.flatnonzero(guess)
    if not working.size:  # let cvxpy confirm that even the strongest column stays out
        working = np.array([np.argmax(np.abs(problem.cross) - problem.thresholds(penalty))])
        working = working[np.isfinite(problem.factors[working]) & (problem.column_sizes[working] > 0)]
    tried = []
    for attempt in range(_ROUNDS):
        block = _block(problem, working)
        signs = _cvxpy_signs(problem, penalty, working, block, is_retry=attempt > 0)
        if signs is None and not attempt:
            continue
        if signs is None:
            break
        tried.append(_polish(problem, penalty, working, block, signs))
        if tried[-1].certified:
            break
        violators = np.flatnonzero(problem.violations(tried[-1].coef, penalty) > TOLERANCE)
        if attempt and np.isin(violators, working).all():  # cvxpy cannot resolve the support any further
            break
        working = np.union1d(working, violators)
    return min(tried, key=lambda solution: solution.violation, default=None)


def _block(problem: Problem, columns: Ints) -> Floats:
    block = problem.gram.columns(columns)[:, columns]
    return (block + block.T) / 2 + np.diag(problem.ridge[columns])


def _cvxpy_signs(
    problem: Problem, penalty: float, working: Ints, block: Floats, is_retry: bool
) -> Floats | None:
    """Solve on the working set, with columns and response scaled to 1, and read off the signs."""
    if not working.size:
        return np.zeros(0)
    sizes, unit = problem.column_sizes[working], np.sqrt(problem.square)
    matrix = block / np.outer(sizes, sizes)
    cross = problem.cross[working] / (sizes * unit)
    thresholds = problem.thresholds(penalty)[working] / (sizes * unit)
    b = minimiser(matrix, cross, thresholds, is_retry)
    if b is None:
        return None
    step = b + cross - matrix @ b  # a proximal step tells true zeros from small values
    return np.where(np.abs(step) > thresholds, np.sign(step), 0.0)


def _polish(problem: Problem, penalty: float, columns: Ints, block: Floats, signs: Floats) -> Solution:
    """Solve the optimality conditions as equations on the support that `signs` describes."""
    thresholds = problem.thresholds(penalty)[columns]
    keep = ((signs != 0) | (thresholds == 0)) & (np.diag(block) > 0)
    coef, refit = np.zeros((2, len(problem.factors)))
    while keep.any():
        support = columns[keep]
        sizes = problem.column_sizes[support]
        matrix = block[np.ix_(keep, keep)] / np.outer(sizes, sizes)
        cross = problem.cross[support]
        sides = np.column_stack([cross - thresholds[keep] * signs[keep], cross]) / sizes[:, None]
        solved = _solve_psd(matrix, sides) / sizes[:, None]
        flipped = (solved[:, 0] * signs[keep] <= 0) & (thresholds[keep] > 0)
        if not flipped.any():
            coef[support], refit[support] = solved.T
            break
        keep[np.flatnonzero(keep)[flipped]] = False
    return _checked(problem, penalty, coef, refit)


def _solve_psd(matrix: Floats, sides: Floats) -> Floats:
    """Solve by Cholesky or, when columns are dependent, for the solution of least norm."""
    factor, failed = linalg.lapack.dpotrf(matrix)
    if not failed and np.diag(factor).min() ** 2 > 1e-13:
        return linalg.lapack.dpotrs(factor, sides)[0]
    return linalg.lstsq(matrix, sides, cond=1e-13)[0]


def _checked(problem: Problem, penalty: float, coef: Floats, refit: Floats) -> Solution:
    violation = float(problem.violations(coef, penalty).max(initial=0))
    return Solution(coef, refit, np.inf if np.isnan(violation) else violation)
