"""A test that a stage's effects in the target are the same for all subjects, against the formula's modifiers.

Under that hypothesis the residuals e of a fit with constant effects are unrelated to each modifier's column z, once z
is centred over the actions. So each has the scores `w z e`. To the two tests of `score_tests` the sources add a third,
of the one combination of the modifiers that they suggest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, Ints
from ...methods.base import BINOMIAL
from ...methods.logit import fit_logit, orthonormal, probabilities_of
from ...methods.regression import residuals_on
from .regression import Regression, selected
from .score_tests import combined, p_values_of, statistics, summed_by
from .study import StageRows

FEWEST_ROWS = 8  # with fewer there is no test
# The prior variance of a standardised coefficient in the logistic fit. It is wide, and only keeps the fit finite.
LOG_ODDS_PRIOR = 50.0
# A modifier's weight in the sources' combination is what their statistic has beyond this.
SOURCE_THRESHOLD = 1.0


class Test(NamedTuple):
    p_value: float
    n_modifiers: int
    n: int


def heterogeneity(regression: Regression | None, uses_sources: bool, units: Ints) -> Test:
    """From the target's regression. `units` has each subject's cluster. A binomial fit's effects are log odds."""
    if regression is None:
        return Test(np.nan, 0, 0)
    decisions, used = regression.decisions, regression.weights > 0
    rows, w, y = regression.rows[used], regression.weights[used], regression.returns[used]
    is_modifier = decisions.columns_of(uses_action=True)
    n_modifiers = int((is_modifier & ~decisions.basis.is_extra).sum())
    if not n_modifiers or len(rows) < FEWEST_ROWS:
        return Test(np.nan, n_modifiers, len(rows))

    baseline = selected(decisions, rows, w, y, decisions.columns_of(uses_action=False))
    null = (
        decisions.with_arms(baseline, regression.propensities.confounders, with_risks=False)
        .take(rows)
        .dense()
    )
    residual, curvature = _constant_effects(null, y, w, decisions.learnt.fit.family == BINOMIAL)
    z = _centred(decisions, np.flatnonzero(is_modifier), rows, regression.propensities.frequencies[used])
    left, rank = residuals_on(null, z, w * curvature)
    varies = w @ left**2 > 1e-10 * w.sum()
    scores = summed_by(units[decisions.subjects[rows]], (w * residual)[:, None] * left[:, varies])
    if not varies.any() or w @ residual**2 <= 1e-20 * (w @ y**2):
        return Test(np.nan, n_modifiers, len(rows))

    p_values = p_values_of(scores, rank / len(rows), n_modifiers)
    if uses_sources and (direction := _sources_direction(decisions, is_modifier)[varies]).any():
        p_values.append(float(special.ndtr(-statistics(scores @ direction, rank / len(rows)))))
    return Test(combined(p_values), n_modifiers, len(rows))


def _constant_effects(x: Floats, y: Floats, w: Floats, is_binomial: bool) -> tuple[Floats, Floats]:
    """The residuals, and each row's curvature of the loss."""
    if not is_binomial:
        return residuals_on(x, y[:, None], w)[0][:, 0], np.ones(len(y))
    columns, outcomes = orthonormal(x), np.column_stack([1 - y, y])
    coef = fit_logit(columns, outcomes, w / w.mean(), 0 * outcomes, np.full(columns.shape[1], LOG_ODDS_PRIOR))
    risk = probabilities_of(columns @ coef)[:, 1]
    return y - risk, risk * (1 - risk)


def _centred(decisions: StageRows, columns: Ints, rows: Ints, frequencies: Floats) -> Floats:
    """These rows' columns, less their mean over the actions."""
    design = decisions.design.take(rows).select(columns)
    q, shares = design.states.shape[1], np.eye(design.n_actions)[design.action] - frequencies
    centred = np.zeros((len(rows), len(columns)))
    for a in range(design.n_actions):
        centred += (shares[:, [a]] * design.states) @ design.maps[a * q : (a + 1) * q]
    return centred


def _sources_direction(decisions: StageRows, is_modifier: Bools) -> Floats:
    """The modifiers' rough statistics in the sources that the fit used, shrunk toward 0.

    Any direction gives a valid test, as long as the target's outcomes do not choose it.
    """
    stage, learnt = decisions.stage, decisions.learnt
    rows = np.flatnonzero((learnt.weights > 0) & (stage.task > 0))
    if len(rows) < FEWEST_ROWS:
        return np.zeros(is_modifier.sum())
    w, y, action = learnt.weights[rows], learnt.y[rows], stage.design.action[rows]
    baseline = selected(decisions, rows, w, y, decisions.columns_of(uses_action=False))
    null = decisions.with_arms(baseline, np.zeros(0, np.int64), with_risks=False).take(rows).dense()
    frequencies = np.bincount(action, w, stage.design.n_actions) / w.sum()
    z = _centred(decisions, np.flatnonzero(is_modifier), rows, frequencies)
    scores = (w * residuals_on(null, y[:, None], w)[0][:, 0])[:, None] * z
    t = statistics(scores, 0.0)
    return np.sign(t) * np.maximum(np.abs(t) - SOURCE_THRESHOLD, 0) ** 2
