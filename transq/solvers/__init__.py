"""Weighted L1 problems, on arrays alone."""

from .design import Design, Gram, one_action
from .exact import TOLERANCE, Solution, solve
from .problem import Path, Problem

__all__ = ["TOLERANCE", "Design", "Gram", "Path", "Problem", "Solution", "one_action", "solve"]
