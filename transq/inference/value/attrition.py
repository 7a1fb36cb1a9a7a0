"""Weights that change from stage to stage, as those for censoring do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Bools, Floats
from ...study import Prepared
from ...study.follow_up import FollowUp


def stage_ratios(prepared: Prepared) -> tuple[Floats, str | None]:
    """Subjects by stages, the factor by which a subject's weight grows at each; and how `weights=` was read.

    A first row's weight is the subject's. A later one may already hold the earlier ones as a factor, or be that
    stage's alone. Fitting is right either way, but a value is not. So the reading is taken under which the
    weights are better predicted: by a multiple of the row before, or by a constant.
    """
    weights, present = prepared.weights, prepared.trajectories.positions >= 0
    ratios, reading = np.ones(weights.shape), None
    goes_on = present[:, :-1] & present[:, 1:] & (prepared.trajectories.task == 0)[:, None]
    before, after = weights[:, :-1], weights[:, 1:]
    if (before != after)[goes_on].any():
        among = goes_on & (before > 0)
        is_cumulative = _misfit(after, before, among) <= (1 + 1e-9) * _misfit(
            after, np.ones(after.shape), among
        )
        ratios[:, 1:][among] = after[among] / (before[among] if is_cumulative else 1)
        reading = (
            "already holds the earlier ones"
            if is_cumulative
            else "is that stage's alone, so they are multiplied"
        )
    if prepared.follow_up is not None:
        ratios *= np.where(prepared.follow_up.is_unknown, np.nan, prepared.follow_up.own)
    return ratios, reading


def _misfit(weights: Floats, predictor: Floats, among: Bools) -> float:
    """The squared relative error of the multiple of the predictor that has each stage's total."""
    total = 0.0
    for w, x, rows in zip(weights.T, predictor.T, among.T, strict=True):
        if w[rows].any():
            total += float(np.sum((w[rows] / w[rows].mean() - x[rows] / x[rows].mean()) ** 2))
    return total


@dataclass(frozen=True)
class Attrition:
    """Staying under observation counts as a part of every policy: its ratios multiply those of the propensities.

    Arrays are the scored subjects by stages. Each stage's ratios have the mean 1 among those who reach it.
    """

    ratios: Floats
    shares: Floats  # of each stage's subjects in that mean
    follow_up: FollowUp | None
    kept: Bools  # which of the study's subjects are scored

    @classmethod
    def of(cls, prepared: Prepared, ratios: Floats, weights: Floats, kept: Bools) -> Attrition:
        """`ratios` and `weights` are those of the kept subjects."""
        ratios, shares, carried = ratios.copy(), np.zeros(ratios.shape), weights.copy()
        for t, present in enumerate(prepared.trajectories.positions[kept].T >= 0):
            if (carried @ present) > 0 and (ratios[present, t] != 1).any():
                shares[:, t] = carried * present / (carried @ present)
                ratios[present, t] /= shares[:, t] @ ratios[:, t] or 1
            ratios[present & (carried == 0), t] = 0
            carried *= ratios[:, t]
        return cls(ratios, shares, prepared.follow_up, kept)

    def influence(self, slopes: Floats) -> Floats:
        """What estimating the ratios adds to each subject's influence on a value with these slopes by their logs."""
        slopes = slopes * (self.shares > 0)  # a subject has no ratio at a stage that it never reached
        totals = slopes.sum(axis=0)
        influence = -(self.shares * (self.ratios - 1)) @ totals
        if self.follow_up is not None:
            centred = np.zeros((len(self.kept), slopes.shape[1]))
            centred[self.kept] = slopes - self.shares * self.ratios * totals
            influence += self.follow_up.influence(centred)[self.kept]
        return influence
