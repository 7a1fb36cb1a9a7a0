"""Dynamic weighted ordinary least squares on the target."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import check_choice
from .base import Assignment, Method, Sample, StageFit
from .ols import OLS
from .overlap import Overlap

# If the weights leave a smaller share of the subjects, the covariates all but decide the action. In a trial with
# equal arms they leave all.
LEAST_OVERLAP = 0.1


@dataclass(repr=False)
class DWOLS(Method):
    """Classical dWOLS on the target: least squares with overlap weights at each stage.

    With two actions a row's weight is `|a - pi|`, where pi is its probability of the second. With more it is
    `(1 / pi_a) / sum_b(1 / pi_b)`. The contrasts are right if either the propensities or the formula's terms without
    the action are. The propensities come from `propensity=`, or else from a logit on the formula's covariates.

    Parameters
    ----------
    response : {"regret", "max"}
        A stage's pseudo-outcome for the one before. "regret" is its observed response plus the estimated regret,
        `y + max_a Q(s, a) - Q(s, A)`. That keeps an early action's effect even if the later formulas omit it.
        "max" is Q-learning's `max_a Q(s, a)`, which is less noisy but needs the later formulas to be right.

    References
    ----------
    Wallace and Moodie (2015), "Doubly-robust dynamic treatment regimen estimation via weighted least squares",
    Biometrics 71, 636-644. Li and Li (2019), Annals of Applied Statistics 13, 2389-2415, for several actions.

    Examples
    --------
    >>> import transq as tq
    >>> tq.DWOLS(response="max")
    DWOLS(response='max')
    """

    response: str = "regret"
    uses_sources = False
    is_least_squares = True
    balances = True

    def __post_init__(self) -> None:
        check_choice("response", self.response, ("regret", "max"))

    @property
    def hands_back_regret(self) -> bool:
        return self.response == "regret"

    def fit(self, sample: Sample) -> StageFit:
        rows = np.flatnonzero((sample.task == 0) & (sample.weights > 0))
        assignment = sample.assignment or Assignment(covariates=sample.design.states)
        overlap = Overlap.of(
            sample.design.action[rows], sample.open_actions[rows], sample.weights[rows], assignment.take(rows)
        )
        weights = np.zeros(len(sample.weights))
        weights[rows] = sample.weights[rows] * overlap.weights
        fit = OLS().fit(replace(sample, weights=weights, moments=None))
        fit.tuned = None  # each refit weights its own rows
        fit.details.propensities = assignment.kind(rows)
        if (
            overlap.x.size
            and overlap.weights.mean() * len(np.unique(sample.design.action[rows])) < LEAST_OVERLAP
        ):
            fit.details.warnings.append(
                "the covariates all but decide the action, so the contrasts rest on very few subjects. Give "
                "propensity= a formula with the confounders alone"
            )
        return fit
