"""Models of who stays under observation, each fitted to one task's rows at one stage.

A row that is seen to its end has the weight 1 over its probability of that, and any other row has 0. If the rows count
`1 + d` times in the fit, the log weights change by `J d` to first order. `change` gives `J d`, and `influence` gives
`J'v`, which is what the fit adds to each row's influence on a sum whose derivatives by the log weights are v.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints
from ..methods.propensity import groups_of

# The prior variance of a standardised covariate's log hazard ratio or log odds ratio. It hardly moves a fit with
# twenty losses, and keeps one with two or three finite.
_PRIOR = 4.0
_CERTAIN = 0.95  # the usual bound for positivity
_AT_ONCE = 0.01  # the share of those at risk from which `1 / (1 - p)` and `exp(p)` differ noticeably
_MOST_STEPS = 50  # of Newton's method, which takes under ten


class _CensoringTimes(NamedTuple):
    first: Ints  # by row, the position of its stratum's first
    n_at_risk: Ints  # by row, how many it is at risk at
    stratum_starts: list[int]  # where each stratum's begin, after the first stratum


@dataclass(frozen=True)
class Hazard:
    """Censoring times. With h_s the baseline hazard at the censoring time s, a row that ends at u has the weight

        Kaplan-Meier, without covariates   1 / prod_{s < u} (1 - h_s)
        Cox's model, with Breslow's ties   exp(exp(x'beta) sum_{s < u} h_s)

    Where many are censored at once, as at a yearly visit, `p = exp(x'beta) h_s` is a probability, not a rate. Breslow's
    equations still estimate it, but its factor in the weight is then `1 / (1 - p)`, and not `exp(p)`.

    A row that ends at a censoring time is no longer at risk then. The Kaplan-Meier weights therefore give exactly
    the Kaplan-Meier estimate of the outcome's distribution.

    Each stratum has its own baseline, and all have the same beta. The strata's censoring times follow each other in
    the arrays that are by time.
    """

    time: Floats
    is_lost: Bools
    x: Floats  # centred and standardised, without a constant
    w: Floats
    stratum: Ints | None = None

    @cached_property
    def _times(self) -> _CensoringTimes:
        first, n_at_risk = np.zeros((2, len(self.time)), np.int64)
        starts = [0]
        for rows in [slice(None)] if self.stratum is None else groups_of(self.stratum):
            time, is_lost = self.time[rows], self.is_lost[rows]
            times = np.unique(time[is_lost])
            first[rows], n_at_risk[rows] = starts[-1], np.searchsorted(times, time) + is_lost
            starts.append(starts[-1] + len(times))
        return _CensoringTimes(first, n_at_risk, starts[1:-1])

    @cached_property
    def _reach(self) -> Ints:
        """The last censoring time that each row is at risk at, counted from 1; or 0 if there is none."""
        first, n_at_risk, _ = self._times
        return np.where(n_at_risk > 0, first + n_at_risk, 0)

    def _at_risk(self, values: Floats) -> Floats:
        """By censoring time, the sum over the rows at risk."""
        by_stratum = np.split(self._at_exit(values), self._times.stratum_starts)
        return np.concatenate([np.cumsum(each[::-1], axis=0)[::-1] for each in by_stratum])

    def _at_exit(self, values: Floats) -> Floats:
        """By censoring time, the sum over the rows for which it is the last at risk."""
        sums = np.zeros((self._reach.max() + 1, *values.shape[1:]))
        np.add.at(sums, self._reach, values)
        return sums[1:]

    def _accrued(self, by_time: Floats) -> Floats:
        """By row, the sum over the censoring times that it is at risk at."""
        sums = [np.cumsum(each, axis=0) for each in np.split(by_time, self._times.stratum_starts)]
        return np.concatenate([np.zeros((1, *by_time.shape[1:])), *sums])[self._reach]

    def _at(self, risk: Floats) -> tuple[Floats, Floats]:
        """The total risk and the baseline hazard at each censoring time, for these relative risks."""
        total = np.maximum(self._at_risk(self.w * risk), 1e-300)
        return total, self._at_exit(self.w * self.is_lost) / total

    def _means(self, x: Floats, risk: Floats, total: Floats) -> Floats:
        """By censoring time, the mean of x over the rows at risk, each weighted by its risk."""
        return self._at_risk((self.w * risk)[:, None] * x) / total[:, None]

    def _scores(self, x: Floats, risk: Floats) -> tuple[Floats, Floats]:
        """Each row's score for slopes on x, and the part of it that is subtracted for the time at risk."""
        total, hazard = self._at(risk)
        means = self._means(x, risk, total)
        exposure = risk[:, None] * (
            x * self._accrued(hazard)[:, None] - self._accrued(hazard[:, None] * means)
        )
        return self.is_lost[:, None] * (x - means[self._reach - 1]) - exposure, exposure

    def _information(self, exposure: Floats) -> Floats:
        return (self.x * self.w[:, None]).T @ exposure + np.eye(self.x.shape[1]) / _PRIOR

    @cached_property
    def _risk(self) -> Floats:
        """`exp(x'beta)` at the largest penalised partial likelihood. A step moves no log risk by over 2."""
        beta = np.zeros(self.x.shape[1])
        for _ in range(_MOST_STEPS if beta.size else 0):
            scores, exposure = self._scores(self.x, np.exp(self.x @ beta))
            step = np.linalg.solve(self._information(exposure), self.w @ scores - beta / _PRIOR)
            beta += step / max(np.abs(self.x @ step).max() / 2, 1)
            if np.abs(step).max() < 1e-10:
                break
        return np.exp(self.x @ beta)

    @cached_property
    def weights(self) -> Floats:
        hazard = self._at(self._risk)[1]
        steps = hazard if self.x.size else -np.log(np.maximum(1 - hazard, 1e-300))
        probabilities = np.minimum(self._probabilities, _CERTAIN)
        logs = self._risk * self._accrued(steps) - (np.log1p(-probabilities) + probabilities).sum(axis=1)
        return np.where(self.is_lost, 0.0, np.exp(np.minimum(logs, 50)))

    @cached_property
    def _jumps(self) -> Ints:
        """The times at which many are censored at once, in a Cox model."""
        lost, at_risk = self._at_exit(1.0 * self.is_lost), self._at_risk(np.ones(len(self.time)))
        return np.flatnonzero((lost > 1) & (lost >= _AT_ONCE * at_risk) & bool(self.x.size))

    @cached_property
    def _probabilities(self) -> Floats:
        """Rows by jumps: the probability of being censored then, or 0 for a row that is no longer at risk."""
        hazard = self._at(self._risk)[1][self._jumps]
        at_risk = (self._jumps >= self._times.first[:, None]) & (self._jumps < self._reach[:, None])
        return np.outer(self._risk, hazard) * at_risk

    @cached_property
    def _odds(self) -> Floats:
        """A log weight's slope by each of those probabilities, beyond 1."""
        probabilities = self._probabilities * (self._probabilities < _CERTAIN)
        return probabilities / (1 - probabilities)

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The hazard; a log weight's slope by one more loss; beta's by each row; and the log weights' by beta."""
        total, hazard = self._at(self._risk)
        by_loss = 1 / total if self.x.size else (hazard < 1) / np.maximum(total * (1 - hazard), 1e-300)
        scores, exposure = self._scores(self.x, self._risk)
        means = self._means(self.x, self._risk, total)[self._jumps]
        further = self._odds * self._probabilities
        by_beta = exposure + self.x * further.sum(axis=1, keepdims=True) - further @ means
        return hazard, by_loss, np.linalg.solve(self._information(exposure), scores.T), by_beta

    def change(self, deviations: Floats) -> Floats:
        (hazard, by_loss, beta_by_row, by_beta), more = self._slopes, self.w * deviations
        surplus = self._at_exit(more * self.is_lost) - hazard * self._at_risk(more * self._risk)
        steps = by_loss * surplus
        direct = self._accrued(steps) + self._odds @ steps[self._jumps]
        return self._risk * direct + by_beta @ (beta_by_row @ more)

    def influence(self, values: Floats) -> Floats:
        hazard, by_loss, beta_by_row, by_beta = self._slopes
        of_loss = by_loss * self._at_risk(values * self._risk)
        of_loss[self._jumps] += by_loss[self._jumps] * ((values * self._risk) @ self._odds)
        direct = self.is_lost * of_loss[self._reach - 1] - self._risk * self._accrued(of_loss * hazard)
        return self.w * (direct + (values @ by_beta) @ beta_by_row)

    def score_test(self, x: Floats) -> tuple[Floats, Floats]:
        """For each column of x, the score of its effect on the hazard, and that score's variance."""
        scores = self.w[:, None] * self._scores(x, self._risk)[0]
        return scores.sum(axis=0), (scores**2).sum(axis=0)


@dataclass(frozen=True)
class DropOut:
    """One occasion to be lost, by a logistic regression. A row that stays has the weight `1 / P(stays | x)`."""

    is_lost: Bools
    x: Floats  # centred and standardised, without a constant
    w: Floats

    @cached_property
    def _columns(self) -> Floats:
        return np.column_stack([np.ones(len(self.w)), self.x])

    @cached_property
    def _precision(self) -> Floats:
        """Of the prior. The constant's only keeps it finite if a resample holds no loss."""
        return np.append(1e-9, np.full(self.x.shape[1], 1 / _PRIOR))

    def _information(self, loss: Floats) -> Floats:
        x = self._columns
        return (x * (self.w * loss * (1 - loss))[:, None]).T @ x + np.diag(self._precision)

    @cached_property
    def _loss(self) -> Floats:
        """Each row's probability of being lost. A step moves no log odds by over 2."""
        x, beta = self._columns, np.zeros(len(self._precision))
        for _ in range(_MOST_STEPS):
            loss = special.expit(x @ beta)
            score = (self.w * (self.is_lost - loss)) @ x - self._precision * beta
            step = np.linalg.solve(self._information(loss), score)
            beta += step / max(np.abs(x @ step).max() / 2, 1)
            if np.abs(step).max() < 1e-10:
                break
        return special.expit(x @ beta)

    @cached_property
    def weights(self) -> Floats:
        return ~self.is_lost / np.maximum(1 - self._loss, 1e-12)

    @cached_property
    def _beta_by_row(self) -> Floats:
        scores = self._columns * (self.w * (self.is_lost - self._loss))[:, None]
        return np.linalg.solve(self._information(self._loss), scores.T)

    def change(self, deviations: Floats) -> Floats:
        return self._loss * (self._columns @ (self._beta_by_row @ deviations))

    def influence(self, values: Floats) -> Floats:
        return ((values * self._loss) @ self._columns) @ self._beta_by_row

    @property
    def unrepresented(self) -> float:
        """The share of the rows that were all but certain to be lost."""
        return float(np.average(self._loss > _CERTAIN, weights=self.w))
