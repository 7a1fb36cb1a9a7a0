"""A test that the formula's contrasts are right, against thresholds, curves and products that it leaves out.

If they are right, each task's residuals are unrelated to `(1{A = a} - p_a) h(s)` for any function h, whatever the
treatment-free part misses. The scores of several such h are summed over the tasks in use, and tested as in
`score_tests`.
"""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, one_thread, thinned
from ...methods.logit import standardised
from ...methods.regression import residuals_on
from ...results import Results
from ...results.policy import label_index
from ..resampling import Units
from .regression import Regression, regressions
from .score_tests import combined, p_values_of, summed_by
from .study import StageRows, Study

MOST_COVARIATES = 12  # those that move the Q-values most. Their products grow with the square
ENOUGH_ROWS = 4000  # of a task: it is thinned to between this and twice as many
CUTS = (0.25, 0.5, 0.75)  # the quantiles at which a threshold is tried


def lack_of_fit(fit: Results, cluster: str | None) -> pd.DataFrame:
    """By stage: the rows `n`, the number of terms that were tried, and the `p_value`."""
    with one_thread():
        study = Study.of(fit, with_sources=fit.record.uses_sources)
        units = Units.read(study.prepared.trajectories, cluster).of_subject
        in_use = [np.unique(each.stage.task[each.learnt.weights > 0]).tolist() for each in study.stages]
        by_task = {k: regressions(study, k) for k in sorted(set().union(*in_use))}
        rows = [
            _test(decisions, [found for k in in_use[t] if (found := by_task[k][t])], units)
            for t, decisions in enumerate(study.stages)
        ]
    return pd.DataFrame(rows, label_index(fit.stages, "stage"), ["n", "n_terms", "p_value"])


def _test(decisions: StageRows, tasks: list[Regression], units: Ints) -> tuple[int, int, float]:
    tasks = [each for each in tasks if each.is_taken.sum() > 1]
    used = [thinned(np.flatnonzero(each.weights), ENOUGH_ROWS) for each in tasks]
    if not used:
        return 0, 0, np.nan
    rows = np.concatenate([each.rows[at] for each, at in zip(tasks, used, strict=True)])
    functions, is_modifier = _functions(decisions, rows)
    by_task = np.split(functions, np.cumsum([len(at) for at in used])[:-1])
    found = [_scores(*task, is_modifier) for task in zip(tasks, used, by_task, strict=True)]
    scores, rank = np.vstack([own for own, _ in found]), sum(own for _, own in found)
    scores = summed_by(units[decisions.subjects[rows]], scores[:, scores.any(axis=0)])
    if not scores.size or rank >= len(rows):
        return len(rows), 0, np.nan
    return len(rows), scores.shape[1], combined(p_values_of(scores, rank / len(rows), scores.shape[1]))


def _functions(decisions: StageRows, rows: Ints) -> tuple[Floats, Bools]:
    """Rows by the functions h; and which of them the formula already has as modifiers.

    They are the leading state columns, their squares and products, and their thresholds.
    """
    design, coef = decisions.stage.design, decisions.learnt.fit.coef
    x, size = design.states[rows], design.states[rows].std(axis=0)
    if coef is not None:
        size = size * (np.abs(design.state_coef(np.nan_to_num(coef))).max(axis=0) + 1e-300)
    varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
    leading = varying[np.argsort(-size[varying], kind="stable")[:MOST_COVARIATES]]
    x = standardised(x[:, leading])[:, 1:]
    products = [first * second for first, second in itertools.combinations_with_replacement(x.T, 2)]
    steps = [column > cut for column in x.T for cut in np.unique(np.quantile(column, CUTS))]
    functions = np.array([*x.T, *products, *steps], float).reshape(-1, len(rows)).T
    modifiers = [design.modifiers(a, 0) for a in range(1, design.n_actions)]
    is_modifier = np.zeros(functions.shape[1], bool)
    is_modifier[: len(leading)] = np.all([np.isin(leading, own) for own in modifiers], axis=0)
    return functions, is_modifier


def _scores(regression: Regression, at: Ints, functions: Floats, is_modifier: Bools) -> tuple[Floats, int]:
    """Rows by terms, 0 for a term that the formula already holds; and the rank of the fit under the hypothesis.

    That fit has the task's own columns, and the leading modifiers even if a lasso left them out of those.
    """
    w, n_actions = regression.weights[at] / regression.weights[at].mean(), regression.columns.n_actions
    centred = np.eye(n_actions)[regression.action[at]] - regression.propensities.frequencies[at]
    held, tried = (
        (centred[:, 1:, None] * functions[:, None, which]).reshape(len(at), -1)
        for which in (is_modifier, ~is_modifier)
    )
    null = np.hstack([regression.columns.take(regression.rows[at]).dense(), held])
    left, rank = residuals_on(null, np.column_stack([regression.residual[at], tried]), w)
    residual, left = left[:, 0], left[:, 1:]
    left[:, w @ left**2 <= 1e-10 * w.sum()] = 0
    return (w * residual)[:, None] * left, rank
