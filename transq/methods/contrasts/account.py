"""What a stage reports of its contrasts: their size, what each source was worth, and how far each differs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ...arrays import Floats, Ints
from ..base import Details, Sample
from .columns import Columns
from .gestimation import Equations
from .pooling import pilot_fit
from .posterior import Posterior
from .prior import MAIN, Prior
from .terms import moments


class Sizes:
    """Root mean square differences between two actions' Q-values, over the target's subjects."""

    def __init__(self, sample: Sample, columns: Columns) -> None:
        rows = np.flatnonzero(sample.weights * (sample.task == 0) if sample.counts[0] else sample.weights)
        self._design, self._weights = columns.contrast.take(rows), sample.weights[rows]

    def of(self, contrasts: Floats) -> float:
        by_row = self._design.q_values(contrasts).var(axis=1, ddof=1)
        return float(np.sqrt(2 * np.average(by_row, weights=self._weights)))

    def of_errors(self, variances: Floats) -> float:
        """For independent errors in the coefficients. Each column has the variance 1 over the actions."""
        n_actions = self._design.n_actions
        return float(np.sqrt(2 * n_actions / (n_actions - 1) * variances.sum()))


def worth(posteriors: Iterable[Posterior], counts: Ints) -> Floats:
    """By task, the number of target subjects that would have had as much influence on the target's contrasts.

    If a task's estimate of a term moved by 1, the target's posterior mean would move by the task's information times
    the posterior covariance of the two coefficients. That influence is summed over the contrasts of the reward and of
    the next value. A source that is pooled outright, and is as precise as the target, is worth its own size.
    """
    influence, per_subject = np.zeros(len(counts)), 0.0
    for posterior in posteriors:
        data, is_contrast = posterior.data, posterior.kind >= MAIN
        information = data.squares[is_contrast] / posterior.noise
        variance, _, covariance = posterior.variance[is_contrast, 0].T
        influence[data.task] += covariance @ information
        # A target that has no information of its own is measured by the other tasks' subjects.
        measured = slice(0, 1) if data.task[0] == 0 and information[:, 0].any() else slice(None)
        per_subject += variance @ information[:, measured].sum(axis=1) / counts[data.task[measured]].sum()
    return np.maximum(influence, 0) / per_subject if per_subject else influence


def compare_sources(equations: Equations, sample: Sample, details: Details) -> None:
    """Fit each task alone. Report how far each source's fit lies from the target's, and how it predicts the target."""
    data, terms = equations.summaries(sample.y), equations.terms
    if len(data.task) == 1 or data.task[0] != 0:
        return
    fits = [pilot_fit(terms, data.alone(block)).posterior for block in range(len(data.task))]
    sizes, rows = Sizes(sample, equations.columns), equations.rows[0]
    difference, difference_se, error = np.full((3, sample.n_tasks), np.nan)
    in_use = {k: fit for k, fit in zip(data.task, fits, strict=True) if k and sample.counts[k]}
    for k, own in zip(data.task[1:], fits[1:], strict=True):
        others = [fit for task, fit in in_use.items() if task != k]
        if any(fit.information[terms.is_contrast].any() for fit in (fits[0], *others)):
            mean, variance = _target_with(fits[0], others)
            difference[k] = sizes.of((own.mean[:, 0, 0] - mean)[terms.is_contrast])
            difference_se[k] = sizes.of_errors((own.variance[:, 0, 0] + variance)[terms.is_contrast])
        fitted = equations.fitted(own.mean[:, 0, 0].copy(), k, rows)
        left = sample.y[rows] - fitted[np.arange(len(rows)), sample.design.action[rows]]
        error[k] = np.cov(left, aweights=sample.weights[rows], bias=True)
    details.source_effects, details.source_effects_se = difference[1:].tolist(), difference_se[1:].tolist()
    details.source_errors = error[1:].tolist()


def _target_with(target: Posterior, sources: Sequence[Posterior]) -> tuple[Floats, Floats]:
    """The target's means and variances, from the scores of these tasks' own fits."""
    information, score = target.information.copy(), target.score.copy()
    for source in sources:
        information[..., 1] += source.information[..., 0]
        score[..., 1] += source.score[..., 0]
    prior = Prior.guess(target.kind, has_sources=True, has_stages=False)
    mean, variance = moments(information, score, prior.variances(target.unit), prior.weights[target.kind])
    return mean[:, 0, 0], variance[:, 0, 0]
