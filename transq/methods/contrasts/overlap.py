"""Leaning on the formula where the covariates all but decide the action.

G-estimation learns only from subjects who could have had another action. Where few could, least squares is far more
precise, but it needs the treatment-free part to be right. So it is used only if a test finds no misfit.
"""

from __future__ import annotations

import numpy as np

from ..base import Sample
from ..propensity import groups_of
from ..regression import residuals_on
from .columns import Columns
from .propensities import Propensities

# Overlap is the share of a trial's information that G-estimation keeps.
POOR = 0.7  # below this the standard errors of its slopes are some 1.5 times as large
NONE = 0.02  # below this so few subjects had a choice that the propensities are not to be trusted
SCANT = 0.1  # below this the formula does nearly all the work, which calls for a warning
# The baseline misfits if the test's statistic is over so many times its degrees of freedom. With two actions and two
# confounders that is a test at 2%. With many it asks for more, since a large study finds misfits too slight to matter.
MISFIT = 3.0


def baseline_misfits(sample: Sample, columns: Columns, propensities: Propensities) -> bool:
    """A robust score test of the functions of the state that would bias least squares, given residuals as the response.

    The residuals are regressed on the confounders within each task and arm. The test adds, in all of these alike,
    the propensities, their logarithms, and the confounders' squares.
    """
    rows = np.flatnonzero(sample.weights)
    x = columns.covariates.take(rows).select(np.flatnonzero(propensities.confounders)).dense()
    pi, w = propensities.by_action[rows], sample.weights[rows]
    left = np.column_stack([sample.y[rows], pi, np.log(np.maximum(pi, 1e-12)), x**2])
    for cell in groups_of(sample.task[rows] * sample.design.n_actions + sample.design.action[rows]):
        left[cell], _ = residuals_on(np.column_stack([np.ones(len(x[cell])), x[cell]]), left[cell], w[cell])
    # The statistic is the sum of squares that the rows' scores explain of a column of ones.
    scores = (w * left[:, 0])[:, None] * left[:, 1:]
    unexplained, n_added = residuals_on(scores, np.ones((len(w), 1)), np.ones(len(w)))
    return bool(len(w) - np.sum(unexplained**2) > MISFIT * max(n_added, 1))
