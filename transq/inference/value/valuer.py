"""One policy's value with the parts of its standard error, for one split into folds and over several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, is_constant
from ...results import Results
from ..resampling import Units
from .crossfit import CrossFitted
from .estimators import Estimate, estimate, first_stage_ess, instability, unseen_noise
from .fqe import FittedQ
from .scoring import Scored
from .support import RARELY_TAKEN, Support

THINNED = 0.5  # if later stages leave less of the first one's effective sample, the horizon is to blame


@dataclass(frozen=True)
class Valued:
    """A policy's value. Its variance is the sum of the squares of `errors` and `unseen`."""

    value: float
    errors: Floats  # each has one source for all policies, so those of a difference are their differences
    unseen: float  # from outcomes that nobody had, and independent between policies
    ess: float
    rare: float  # the share of its choices that were rarely taken
    is_uneventful: bool  # all who followed it earned the same
    is_thinned: bool  # the stages together leave far fewer effective subjects than the first alone
    is_shrunk: bool  # fitted Q evaluation could not fit every term by least squares


class Valuer:
    """Applies one estimator to the scored subjects."""

    def __init__(self, fit: Results, scored: Scored, units: Units, estimator: str) -> None:
        self._fit, self._scored, self._estimator = fit, scored, estimator
        self._unit = np.unique(units.of_subject[scored.kept], return_inverse=True)[1]
        self.n_units = int(self._unit.max()) + 1
        self.returns = scored.rewards.sum(axis=1)[scored.is_seen]

    @cached_property
    def range_of_returns(self) -> float:
        """How far apart two returns can be: by those scored and the fit's rewards, or else as 0 and 1 are."""
        stages = self._fit.training.prepared.arrays.stages if self._fit.has_rows else []
        seen = [self.returns, *(stage.reward[np.isfinite(stage.reward)] for stage in stages)]
        widest = max(
            (float(np.ptp(values)) for values in seen if values.size and not is_constant(values)), default=0.0
        )
        return widest or (1.0 if abs(self.returns[0]) in (0, 1) else np.nan)

    @cached_property
    def _fitted_q(self) -> FittedQ:
        return FittedQ(self._scored)

    @cached_property
    def _support(self) -> Support:
        return Support(self._scored)

    def value(self, fitted: CrossFitted) -> Valued:
        scored, (chosen, q, by_fold, _) = self._scored, fitted
        followed = scored.follow(chosen, q)
        returns = self.returns[
            followed.ratio[scored.is_seen].all(axis=1)
        ]  # of those who followed it throughout
        if self._estimator == "fqe":
            found, others = self._by_regression(fitted)
            rare = self._support.share_unsupported(chosen)
            if len(returns) < max(found.ess / 2, 1):  # the estimate rests mostly on the other subjects
                returns = self.returns
        else:
            found, *rest = (
                estimate(
                    self._estimator, each, scored.rewards, scored.weights, scored.scores, scored.attrition
                )
                for each in (followed, *(scored.follow(choices, q) for choices in by_fold))
            )
            others = [other.influence for other in rest]
            rare = scored.share_below(chosen, RARELY_TAKEN)

        between = instability(np.array([np.bincount(self._unit, other) for other in others]))
        errors = np.concatenate([np.bincount(self._unit, found.influence), found.unbalanced, between])
        errors *= np.sqrt(self.n_units / max(self.n_units - 1, 1))
        is_uneventful = found.ess >= 2 and is_constant(returns)
        unseen = unseen_noise(found.ess, self.range_of_returns) if is_uneventful else 0.0
        is_thinned = found.ess < THINNED * first_stage_ess(followed, scored.weights)
        return Valued(
            found.value, errors, unseen, found.ess, rare, is_uneventful, is_thinned, found.is_shrunk
        )

    def _by_regression(self, fitted: CrossFitted) -> tuple[Estimate, list[Floats]]:
        if len(fitted.held) == 1:
            return self._fitted_q.estimate(fitted.chosen), []
        return self._fitted_q.cross_fitted(fitted.by_fold, fitted.held)


def averaged(splits: Sequence[Valued]) -> Valued:
    """The mean of S splits' values v_s. Its variance is

        mean(se_s^2) + var(v_s) / S.

    The splits share their subjects, so averaging is given no credit in the first part. The second is what another
    seed would change.
    """
    k = len(splits)
    if k == 1:
        return splits[0]
    values = np.array([split.value for split in splits])
    spread = (values - values.mean()) / np.sqrt(k * (k - 1))
    errors = np.column_stack([split.errors for split in splits]) / np.sqrt(k)
    return Valued(
        value=float(values.mean()),
        errors=np.append(spread, errors.ravel()),
        unseen=float(np.sqrt(np.mean([split.unseen**2 for split in splits]))),
        ess=float(np.mean([split.ess for split in splits])),
        rare=float(np.mean([split.rare for split in splits])),
        is_uneventful=any(split.is_uneventful for split in splits),
        is_thinned=any(split.is_thinned for split in splits),
        is_shrunk=any(split.is_shrunk for split in splits),
    )


def error_columns(policies: Sequence[Valued]) -> Floats:
    """A column for each policy, whose length is its standard error.

    The errors from the folds' disagreement come last, and are 0 for a policy that needed no folds.
    """
    shared = np.zeros((max(len(policy.errors) for policy in policies), len(policies)))
    for column, policy in enumerate(policies):
        shared[: len(policy.errors), column] = policy.errors
    return np.vstack([shared, np.diag([policy.unseen for policy in policies])])
