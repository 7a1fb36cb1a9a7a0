"""Intervals for coefficients, and the value of a policy."""

from .bootstrap import bootstrap
from .evaluation import Evaluation
from .intervals import Bootstrap
from .policies import standard_policies
from .value import evaluate

__all__ = ["Bootstrap", "Evaluation", "bootstrap", "evaluate", "standard_policies"]
