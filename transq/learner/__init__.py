"""`learner=`: flexible estimates of a stage's baseline and effects, which join the formula's terms.

`effects` poses them as regressions, which `regressions` cross-fits by `boosting` or by the user's regressor. `terms`
adds the results to a design, where the usual methods correct, guard and shrink them like any other term.
"""

from .boosting import Ensemble
from .effects import StageFunctions, shared
from .regressions import check_learner
from .terms import LearntTerms

__all__ = ["Ensemble", "LearntTerms", "StageFunctions", "check_learner", "shared"]
