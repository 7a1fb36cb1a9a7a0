"""Plots of fits, effects, intervals, policy values and regret. They need the `plot` extra.

Each function takes `ax=` and returns what it drew on: one Axes, or an array with a panel for each stage.
"""

from ._coefficients import coefficients, correction
from ._effects import effects, sensitivity
from ._performance import regret, values
from ._residuals import residuals
from ._rule import rule
from ._sources import sources
from ._tree import tree
from ._tuning import tuning

__all__ = [
    "coefficients",
    "correction",
    "effects",
    "regret",
    "residuals",
    "rule",
    "sensitivity",
    "sources",
    "tree",
    "tuning",
    "values",
]
