"""Average and subgroup effects, with or without borrowing, and the test of effect modification.

`docs/effects.md` states the method. `study` reads a fit's rows and `groups` its subgroups. `propensities` and
`regression` fit each task's nuisance models, `estimates` gives each task's effects, and `borrowing` combines them.
"""

from .headline import add_headline
from .result import Effects

__all__ = ["Effects", "add_headline"]
