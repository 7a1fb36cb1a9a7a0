"""One stage's regression, on arrays alone."""

from .base import Block, Details, Method, Sample, StageFit, Structure
from .lasso import Lasso
from .ols import OLS
from .translasso import TransLasso
from .twostep import TwoStep

__all__ = [
    "OLS",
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
