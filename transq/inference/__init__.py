"""Intervals for coefficients, and the value of a policy."""

from .coefficients import Bootstrap, bootstrap
from .value import Evaluation, evaluate, standard_policies

__all__ = ["Bootstrap", "Evaluation", "bootstrap", "evaluate", "standard_policies"]
