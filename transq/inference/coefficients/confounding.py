"""Where the fit allowed for confounding or for an omitted effect, the debiased estimate does too, as dWOLS does."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...induction import Learnt
from ...methods import Assignment, Method
from ...methods.logit import FLAT_PRIOR
from ...methods.overlap import Overlap
from ...results.training import Training

# The prior variance of a standardised confounder's log odds ratio. It hardly moves a fit to 100 subjects, and keeps
# a small target with many confounders from separating.
LOGIT_PRIOR = 4.0


def target_overlap(learnt: Learnt, method: Method) -> Overlap | None:
    """The overlap weights of the target's fitted rows; None if the actions count as simply randomised."""
    stage, confounders = learnt.stage, learnt.fit.confounders
    rows = np.flatnonzero((stage.task == 0) & (learnt.weights > 0))
    if not method.uses_propensities or not rows.size:
        return None
    if stage.assignment is not None:
        assignment = stage.assignment.take(rows)
    elif method.balances:
        assignment = Assignment(covariates=stage.design.states[rows])
    elif confounders is not None:
        assignment = Assignment(covariates=stage.design.states[rows] @ confounders)
    else:
        return None
    if not method.balances and not assignment.varies(stage.design.action[rows]):
        return None
    prior = FLAT_PRIOR if method.balances else LOGIT_PRIOR
    return Overlap.of(stage.design.action[rows], stage.allowed[rows], learnt.weights[rows], assignment, prior)


def regret_stages(training: Training, overlaps: Sequence[Overlap | None]) -> list[bool]:
    """By stage, whether its pseudo-outcome is observed plus regret.

    Overlap weights leave the terms without the action in doubt. An effect that the formula omits, or that passes
    through an imputed covariate, is found only in the residuals.
    """
    stages, follows_omission = [], False
    for t, (learnt, method, overlap) in enumerate(
        zip(training.learnt, training.methods, overlaps, strict=True)
    ):
        follows_omission |= t in training.prepared.with_gaps
        stages.append(
            method.hands_back_regret if method.balances else follows_omission or overlap is not None
        )
        follows_omission |= bool(learnt.fit.details.effects.get("unexplained"))
    return stages
