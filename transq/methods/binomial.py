"""The binomial family, as a weighted regression of a working response.

A rough pilot fit gives each row log odds eta and a risk mu. Near it, the logistic loss is that of least squares with

    the response   z = eta + (y - mu) / v,   and the weights   w v,   where v = mu (1 - mu).

Tuning, the guard and the model of the contrasts work on that regression, as they do for any other outcome. The L1
problems that give the coefficients are then solved on the logistic loss itself.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from ..arrays import Floats
from ..solvers import LogisticProblem, solve_logistic
from ..solvers.logistic import curvature_at, working_response
from .base import BINOMIAL, Binary, Details, Method, Sample, StageFit
from .basis import standard_basis
from .tuning import quick_fit

# The pilot's prior, as a multiple of the weak one's precision: a standard deviation of 1 for a standardised slope.
# A pilot that overfits would give too little weight to the rows that it happens to predict.
PILOT_PRIOR = 6.25
# The prior variance of a task's own level in the pilot, which keeps a task without events near the others.
PILOT_LEVEL_VARIANCE = 1.0


@dataclass
class Piloted(StageFit):
    """The target's rough coefficients, and each row's log odds under its own task's."""

    log_odds: Floats = field(kw_only=True)  # rows by actions

    def _at(self, sample: Sample) -> Floats:
        return self.log_odds[np.arange(len(sample.y)), sample.design.action]

    def working(self, sample: Sample, has_reward: bool) -> Sample:
        """The regression near this fit. The parts of a response do not add in log odds, so it is not split."""
        eta, y = self._at(sample), np.clip(sample.y, 0, 1)
        v, z = curvature_at(eta), working_response(eta, y)
        return replace(
            sample,
            y=z,
            weights=sample.weights * v,
            moments=None,
            assignment=sample.assignment and replace(sample.assignment, tilt=curvature_at(self.log_odds)),
            future=None if has_reward or sample.future is None else z,
            unexplained=None if sample.unexplained is None else sample.unexplained / v,
            binary=Binary(y, z, v),
        )

    def restore(self, fit: StageFit, sample: Sample) -> None:
        """Put a fit to the working regression in the terms of `sample`, the one behind it."""
        fit.family, eta = BINOMIAL, self._at(sample)
        if fit.residual is not None:
            fit.residual = fit.residual * curvature_at(eta)
        if fit.details.curves or fit.details.source_errors:
            _as_log_losses(fit.details, sample, eta)


def _as_log_losses(details: Details, sample: Sample, eta: Floats) -> None:
    """To second order, a fit's log loss is a constant plus `mean(v) / 2` times its working squared error."""
    y, v = np.clip(sample.y, 0, 1), curvature_at(eta)
    constants = np.logaddexp(0, eta) - y * eta - (y - special.expit(eta)) ** 2 / (2 * v)

    def line(tasks: list[bool]) -> tuple[float, float]:
        w = sample.weights * np.array(tasks)[sample.task]
        w = w if w.any() else sample.weights
        return float(np.average(constants, weights=w)), float(np.average(v, weights=w)) / 2

    others = sample.n_tasks - 1
    constant, slope = target = line([True] + [False] * others)
    pool = line([True, *(details.used if any(details.used) else [True] * others)])
    details.source_errors = [constant + slope * error for error in details.source_errors]
    details.held_out = {
        name: slope * error + (0 if name == "gain_se" else constant)
        for name, error in details.held_out.items()
    }
    for step, curve in details.curves.items():
        constant, slope = pool if step == "pooled" else target
        curve["error"] = [constant + slope * error for error in curve["error"]]
        curve["se"] = [slope * se for se in curve["se"]]


@dataclass(repr=False, eq=False)
class Pilot(Method):
    """Selects terms by the extended BIC and fits them under a prior: for all tasks, and then for each."""

    uses_sources: bool
    retarget: bool

    def fit(self, sample: Sample) -> StageFit:
        basis = standard_basis(sample.structure, sample.gram(np.ones(sample.n_tasks)))
        design, y, w = basis.design(sample.design), np.clip(sample.y, 0, 1), sample.weights
        factors, start = np.where(basis.alive, 1.0, np.inf), np.zeros(design.n_columns)
        if basis.has_constant:
            n = np.count_nonzero(w)
            factors[0], start[0] = 0, special.logit((n * np.average(y, weights=w) + 0.5) / (n + 1))
        problem = LogisticProblem(design, w, y, np.zeros(len(y)), factors, 0 * start)
        pooled = _rough(problem.on_rows_in_use(), start)
        log_odds, offset, target = design.q_values(pooled), design.dot(pooled), pooled
        tasks = np.flatnonzero(sample.counts)
        for k in tasks if len(tasks) > 1 else ():
            rows = np.flatnonzero(sample.task == k)
            ridge = (factors == 0) / (PILOT_LEVEL_VARIANCE * sample.counts[k])
            own = LogisticProblem(design.take(rows), w[rows], y[rows], offset[rows], factors, ridge)
            correction = _rough(own.on_rows_in_use(), 0 * start)
            log_odds[rows] += own.design.q_values(correction)
            target = target if k else pooled + correction
        coef = basis.matrix @ target
        return Piloted(coef, 0 * coef, family=BINOMIAL, log_odds=log_odds)


def _rough(problem: LogisticProblem, coef: Floats) -> Floats:
    """Select twice, since the first selection is made far from the fit."""
    for _ in range(2):
        selected = quick_fit(problem.quadratic(coef)[0])
        columns = np.union1d(0, np.flatnonzero(selected))
        if np.array_equal(columns, [0]):  # one Newton step is enough for a level
            return selected
        few = problem.on_columns(columns).unpenalised(selected[columns]).with_prior(PILOT_PRIOR)
        start, coef = coef[columns], np.zeros(len(coef))
        coef[columns] = solve_logistic(few, 0.0, start, exact=False).coef
    return coef
