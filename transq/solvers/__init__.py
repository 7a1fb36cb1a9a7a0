"""Weighted L1 problems, on arrays alone."""

from .design import Design, Gram, one_action
from .exact import TOLERANCE, Solution, solve
from .logistic import LogisticProblem, solve_logistic
from .problem import Path, Problem

__all__ = [
    "TOLERANCE",
    "Design",
    "Gram",
    "LogisticProblem",
    "Path",
    "Problem",
    "Solution",
    "one_action",
    "solve",
    "solve_logistic",
]
