"""What a binomial fit warns of: few events, and separation."""

from __future__ import annotations

import numpy as np

from ..arrays import is_constant
from ..induction import Learnt
from ..solvers.logistic import LogisticProblem, is_separated
from .training import Training

_FEWEST_EVENTS = 5  # with fewer, even the target's overall risk is known only to within a factor of 2.5
# The largest terms of a fit with shrunken contrasts. Hundreds of faint ones could separate any outcomes.
_MOST_TESTED = 30


def scarce_outcomes(training: Training) -> dict[int, int]:
    """By stage with a reward, how often the target has the rarer outcome, if that is seldom."""
    found = {}
    for t, learnt in enumerate(training.learnt):
        rows = (learnt.stage.task == 0) & (learnt.weights > 0)
        if rows.any() and (t + 1 == len(training.learnt) or not is_constant(learnt.stage.reward[rows])):
            rarer = min(learnt.y[rows].sum(), (1 - learnt.y[rows]).sum())
            if rarer < _FEWEST_EVENTS:
                found[t] = max(round(float(rarer)), 0)
    return found


def separates(learnt: Learnt) -> bool:
    """Whether the fit's own terms tell some of the fitted rows' outcomes for certain."""
    coef = learnt.fit.coef
    if coef is None or not learnt.fit.is_fitted:
        return False
    coef, y = np.nan_to_num(coef), np.clip(np.nan_to_num(learnt.y), 0, 1)
    if not np.isin(y[learnt.weights > 0], (0, 1)).any():
        return False
    if learnt.fit.details.effects and np.count_nonzero(coef) > _MOST_TESTED:
        design, w = learnt.stage.design, learnt.weights
        spread = np.sqrt(np.maximum(design.gram(w).diagonal - (design.tdot(w) / w.sum()) ** 2, 0))
        coef[1 + np.argsort(-np.abs(coef * spread)[1:])[_MOST_TESTED:]] = 0
    problem = LogisticProblem(learnt.stage.design, learnt.weights, y, 0 * y, np.ones(len(coef)), 0 * coef)
    return is_separated(problem, coef)
