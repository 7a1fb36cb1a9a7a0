"""`learner=`: flexible estimates of a stage's baseline and effects, which join the formula's terms.

`effects` poses them as regressions, which `regressions` cross-fits by `boosting` or by the user's regressor. `terms`
adds the results to a design, where the usual methods correct, guard and shrink them like any other term.
`calibration` asks whether the target confirms the effects learnt from a source.
"""

from .boosting import Ensemble
from .calibration import Calibration
from .effects import StageFunctions, references_of, shared, source_calibration
from .regressions import check_learner
from .terms import LearntTerms

__all__ = [
    "Calibration",
    "Ensemble",
    "LearntTerms",
    "StageFunctions",
    "check_learner",
    "references_of",
    "shared",
    "source_calibration",
]
