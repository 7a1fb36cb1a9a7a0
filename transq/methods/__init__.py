"""One stage's regression, on arrays alone."""

from .base import Assignment, Block, Details, Method, Sample, StageFit, Structure
from .dwols import DWOLS
from .lasso import Lasso
from .ols import OLS
from .translasso import TransLasso
from .twostep import TwoStep

__all__ = [
    "DWOLS",
    "OLS",
    "Assignment",
    "Block",
    "Details",
    "Lasso",
    "Method",
    "Sample",
    "StageFit",
    "Structure",
    "TransLasso",
    "TwoStep",
]
