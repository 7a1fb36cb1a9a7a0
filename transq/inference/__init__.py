"""Intervals for coefficients, the effects of the actions, and the value of a policy."""

from .coefficients import Bootstrap, bootstrap
from .effects import Effects, add_headline
from .value import Evaluation, Options, compare, evaluate

__all__ = [
    "Bootstrap",
    "Effects",
    "Evaluation",
    "Options",
    "add_headline",
    "bootstrap",
    "compare",
    "evaluate",
]
