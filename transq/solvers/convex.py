"""The lasso problem as cvxpy is given it: minimise b'Mb / 2 - c'b + sum(t |b|)."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from typing import Any

import numpy as np

from ..arrays import Floats

# OSQP factors its matrix once, which is quick on a large working set. Clarabel copes with ill conditioning, and is the
# quicker up to this many columns.
MOST_FOR_CLARABEL = 32
_OSQP = {"solver": "OSQP", "eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 1000, "polishing": False}
_CLARABEL = {"solver": "CLARABEL", "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}
# cvxpy takes twice as long to compile a small problem as to solve it. So up to this many columns, a problem is padded
# to a multiple of the step, and its numbers are put into one that was compiled before.
MOST_TO_REUSE, SIZE_STEP = 48, 8


def minimiser(matrix: Floats, cross: Floats, thresholds: Floats, is_retry: bool) -> Floats | None:
    """cvxpy's solution, or None if it finds none."""
    import cvxpy as cp

    k = len(cross)
    if is_retry or k > MOST_TO_REUSE:
        b = cp.Variable(k)
        problem = _problem(cp.quad_form(b, matrix, assume_PSD=True), b, cross, thresholds)
    else:
        size = SIZE_STEP * math.ceil(k / SIZE_STEP)
        problem, b, parameters = _compiled(size, threading.get_ident())
        values, vectors = np.linalg.eigh(matrix)
        root, linear, penalties = np.eye(size), np.zeros(size), np.zeros(size)
        root[:k, :k] = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        linear[:k], penalties[:k] = cross, thresholds
        for parameter, value in zip(parameters, (root, linear, penalties), strict=True):
            parameter.value = value
        b.value = None
    with contextlib.suppress(cp.SolverError):  # without a warm start, no earlier solve can bear on this one
        problem.solve(warm_start=False, **(_CLARABEL if is_retry or k <= MOST_FOR_CLARABEL else _OSQP))
    return None if b.value is None else b.value[:k]


@functools.lru_cache(maxsize=32)
def _compiled(size: int, thread: int) -> tuple[Any, Any, tuple[Any, ...]]:
    """The problem with M = R'R, its variable, and the parameters R, c and t. Each thread has its own."""
    import cvxpy as cp

    b, root = cp.Variable(size), cp.Parameter((size, size))
    cross, thresholds = cp.Parameter(size), cp.Parameter(size, nonneg=True)
    return _problem(cp.sum_squares(root @ b), b, cross, thresholds), b, (root, cross, thresholds)


def _problem(quadratic: Any, b: Any, cross: Any, thresholds: Any) -> Any:
    import cvxpy as cp

    return _problem_class()(cp.Minimize(quadratic / 2 - cross @ b + thresholds @ cp.abs(b)))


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
