"""A test that the formula's contrasts are right, against thresholds, curves and products that it leaves out.

If they are right, each task's residuals are unrelated to `(1{A = a} - p_a) h(s)` for any function h, whatever the
treatment-free part misses. The scores of several such h are summed over the tasks in use, and tested as in
`score_tests`.
"""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, one_thread, thinned
from ...methods.regression import residuals_on
from ...results import Results
from ...results.policy import label_index
from .regression import Regression, regressions
from .score_tests import combined, p_values_of
from .study import Decisions, Study

MOST_COVARIATES = 12  # those that move the Q-values most. Their products grow with the square
ENOUGH_ROWS = 4000  # of a task: it is thinned to between this and twice as many
CUTS = (0.25, 0.5, 0.75)  # the quantiles at which a threshold is tried


def lack_of_fit(fit: Results) -> pd.DataFrame:
    """By stage: the rows `n`, the number of terms that were tried, and the `p_value`."""
    with one_thread():
        study = Study.of(fit, with_sources=fit.record.uses_sources)
        in_use = [np.unique(each.stage.task[each.learnt.weights > 0]).tolist() for each in study.stages]
        by_task = {k: regressions(study, k) for k in sorted(set().union(*in_use))}
        rows = [
            _test(decisions, [found for k in in_use[t] if (found := by_task[k][t])])
            for t, decisions in enumerate(study.stages)
        ]
    return pd.DataFrame(rows, label_index(fit.stages, "stage"), ["n", "n_terms", "p_value"])


def _test(decisions: Decisions, tasks: list[Regression]) -> tuple[int, int, float]:
    tasks = [each for each in tasks if each.is_taken.sum() > 1]
    used = [thinned(np.flatnonzero(each.weights), ENOUGH_ROWS) for each in tasks]
    n = sum(map(len, used))
    if not n:
        return 0, 0, np.nan
    functions = _functions(
        decisions, np.concatenate([each.rows[at] for each, at in zip(tasks, used, strict=True)])
    )
    by_task = np.split(functions, np.cumsum([len(at) for at in used])[:-1])
    scores, ranks = zip(*map(_scores, tasks, used, by_task), strict=True)
    stacked = np.vstack(scores)
    stacked = stacked[:, stacked.any(axis=0)]
    if not stacked.size or sum(ranks) >= n:
        return n, 0, np.nan
    return n, stacked.shape[1], combined(p_values_of(stacked, sum(ranks) / n, stacked.shape[1]))


def _functions(decisions: Decisions, rows: Ints) -> Floats:
    """Rows by the functions h: the leading state columns, their squares and products, and their thresholds."""
    design, coef = decisions.stage.design, decisions.learnt.fit.coef
    x = design.states[rows]
    slopes = (
        np.ones(x.shape[1]) if coef is None else np.abs(design.state_coef(np.nan_to_num(coef))).max(axis=0)
    )
    varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
    x = x[:, varying[np.argsort(-(slopes * x.std(axis=0))[varying], kind="stable")[:MOST_COVARIATES]]]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    products = [first * second for first, second in itertools.combinations_with_replacement(x.T, 2)]
    steps = [column > cut for column in x.T for cut in np.unique(np.quantile(column, CUTS))]
    return np.array([*x.T, *products, *steps], float).reshape(-1, len(rows)).T


def _scores(regression: Regression, at: Ints, functions: Floats) -> tuple[Floats, int]:
    """Rows by terms, 0 for a term that the task's own columns already hold; and the rank of those columns."""
    w, n_actions = regression.weights[at] / regression.weights[at].mean(), regression.columns.n_actions
    centred = np.eye(n_actions)[regression.action[at]] - regression.propensities.frequencies[at]
    terms = (centred[:, 1:, None] * functions[:, None, :]).reshape(len(at), -1)
    left, rank = residuals_on(regression.columns.take(regression.rows[at]).dense(), terms, w)
    left[:, w @ left**2 <= 1e-10 * w.sum()] = 0
    return (w * regression.residual[at])[:, None] * left, rank
