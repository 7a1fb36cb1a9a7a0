"""Intervals for coefficients, and the value of a policy."""

from .coefficients import Bootstrap, bootstrap
from .value import Evaluation, Options, compare, evaluate

__all__ = ["Bootstrap", "Evaluation", "Options", "bootstrap", "compare", "evaluate"]
