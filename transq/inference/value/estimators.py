"""Inverse weighting and the sequential doubly robust estimate, on arrays of subjects by stages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, effective_size
from .attrition import Attrition

NAMES = {
    "dr": "Sequential doubly robust estimates",
    "ipw": "Inverse probability weighted estimates",
    "wipw": "Normalised inverse probability weighted estimates",
    "fqe": "Fitted Q evaluation",
}


class Estimate(NamedTuple):
    """One policy's value, by any estimator."""

    value: float
    influence: Floats  # by subject
    ess: float
    unbalanced: Floats = np.zeros(0)  # further terms of the standard error, for what was shrunk or never seen
    is_shrunk: bool = False


@dataclass(frozen=True)
class Followed:
    """How the subjects' trajectories bear on one policy. Rewards and Q-values are discounted to entry."""

    ratio: Floats  # the censoring weight, over the propensity if the policy chooses; 0 if it was not followed
    chooses: Bools
    q: Floats  # of the policy's action; 0 where it makes no choice


def estimate(
    estimator: str,
    policy: Followed,
    rewards: Floats,
    weights: Floats,
    scores: list[Floats],
    attrition: Attrition,
) -> Estimate:
    """The value, each subject's influence on it, and the effective sample size.

    With rho_t the product of a subject's ratios up to stage t, the value is the weighted mean of

        ipw    sum_t rho_t r_t
        wipw   sum_t rho_t r_t / mean(rho_t)
        dr     Q_1 + sum_t rho_t (r_t + Q_{t+1} - Q_t)

    `weights` sum to 1. `scores` are those of each stage's fitted propensity model. Its estimation is allowed
    for by taking from the influence its regression on them. That of the censoring weights, which are a factor of
    the ratios, is allowed for by the delta method.
    """
    after = np.cumprod(policy.ratio, axis=1)
    final = weights * after[:, -1]
    ess = effective_size(final)
    if not ess and estimator != "dr":
        return Estimate(np.nan, np.full(len(weights), np.nan), ess)
    first: Floats = np.zeros(len(weights))  # the part that no ratio multiplies
    if estimator == "wipw":
        after = after / (weights @ after)
        means = weights @ (after * rewards)
        terms, first = after * (rewards - means), first + means.sum()
    elif estimator == "dr":
        following = np.column_stack([policy.q[:, 1:], first])
        terms, first = after * (rewards + following - policy.q), policy.q[:, 0]
    else:
        terms = after * rewards
    each = first + terms.sum(axis=1)
    value = float(weights @ each)
    influence = weights * (each - value)

    # A stage's propensity multiplies the terms from that stage on.
    tails = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1] * weights[:, None]
    influence = influence + attrition.influence(tails)
    tails = np.where(policy.chooses, tails, 0)
    fitted = 0
    for t, score in enumerate(scores):
        if score.shape[1] and policy.chooses[:, t].any():
            influence = influence - score @ np.linalg.lstsq(score, tails[:, t], rcond=1e-8)[0]
            fitted += score.shape[1]
    return Estimate(value, influence * np.sqrt(len(weights) / max(len(weights) - fitted, 1)), ess)


def first_stage_ess(policy: Followed, weights: Floats) -> float:
    """The effective sample size if the policy made only each subject's first choice."""
    first = weights * policy.ratio[np.arange(len(weights)), np.argmax(policy.chooses, axis=1)]
    return effective_size(first)


def instability(influences: Floats) -> Floats:
    """Further terms of the standard error, from the influences under each fold's policy (folds by units).

    Folds are scored by policies learnt from each other, so their estimates covary as far as the policies
    disagree. The factor is that covariance over that disagreement when the choice is the sign of a mean
    whose true value is 0, the case in which leaving it out would halve the variance.
    """
    k = len(influences)
    if k < 2:
        return np.zeros(0)
    factor = (k - 1) / (np.sqrt(2 * k - 3) * np.arccos((k - 2) / (k - 1)))
    return np.nan_to_num(influences - influences.mean(axis=0)).ravel() * np.sqrt(factor / (k - 1))


def unseen_noise(n: float, size: float) -> float:
    """A standard error for n subjects who all earned the same, where another outcome could differ by `size`.

    It is Agresti and Coull's for a proportion, `sqrt(p (1 - p) / n)` with `p = 2 / (n + 4)`. Two of them are about
    3 / n, the usual bound on the chance of an event that has not been seen.
    """
    p = 2 / (n + 4)
    return size * float(np.sqrt(p * (1 - p) / n))
