"""Certified lasso solutions: cvxpy on a working set, polished and checked on every column."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Floats, Ints
from .problem import Problem

TOLERANCE = 1e-8
_ROUNDS = 12

# OSQP factors its matrix once, which is quick on a large working set. Clarabel copes with ill conditioning.
_FIRST_TRY = {"solver": "OSQP", "eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 1000, "polishing": False}
_LATER_TRIES = {"solver": "CLARABEL", "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}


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
        signs = _cvxpy_signs(problem, penalty, working, block, _LATER_TRIES if attempt else _FIRST_TRY)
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


@functools.cache
def _problem_class() -> Any:
    import cvxpy as cp

    class Unwarned(cp.Problem):
        """It takes an inaccurate solution without cvxpy's warning, since the optimality check judges that."""

        def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
            found = chain.invert(solution, inverse_data)
            if found.status in cp.settings.SOLUTION_PRESENT:
                self.unpack(found)

    return Unwarned


def _cvxpy_signs(
    problem: Problem, penalty: float, working: Ints, block: Floats, options: dict[str, Any]
) -> Floats | None:
    """Solve on the working set, with columns and response scaled to 1, and read off the signs."""
    import cvxpy as cp

    if not working.size:
        return np.zeros(0)
    sizes, unit = problem.column_sizes[working], np.sqrt(problem.square)
    matrix = block / np.outer(sizes, sizes)
    cross = problem.cross[working] / (sizes * unit)
    thresholds = problem.thresholds(penalty)[working] / (sizes * unit)
    b = cp.Variable(len(working))
    objective = cp.quad_form(b, matrix, assume_PSD=True) / 2 - cross @ b + thresholds @ cp.abs(b)
    with contextlib.suppress(cp.SolverError):
        _problem_class()(cp.Minimize(objective)).solve(**options)
    if b.value is None:
        return None
    step = b.value + cross - matrix @ b.value  # a proximal step tells true zeros from small values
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
