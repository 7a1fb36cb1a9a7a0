"""The guard: which sources to use. It decides once, for all the stages, from the pilot fits' summaries.

The sources in use have one set of coefficients, which differ from the target's as the prior allows. So the guard builds
that set. It takes the sources in order, the one that agrees best with the target first, and lets each join if the
first of these is the most probable.

    related      it has the set's contrasts, its noise is like the target's, and so are its modifiers' spread and place
    unrelated    its contrasts are a separate draw from the prior, and its noise and spreads may be anything
    scaled down  it has less noise than the target, and its contrasts are smaller than the set's by the same factor

Noise and spread belong to the test because an outcome or a covariate in other units, or an outcome with few events,
rescales the contrasts. A source's precise 0 would then overrule a real effect in the target.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats
from .pooling import Pilot, common_unit
from .prior import Prior
from .summaries import matched
from .terms import log_marginal, stage_sums

PRIOR_ODDS = 3.0  # that a source is related: the user chose it as one
# For a related source and for an unrelated one, the standard deviation of the log of a ratio to the target: of its
# noise's standard deviation, and of a modifier's. Narrow eligibility makes the second vary more.
NOISE_RATIOS, SPREAD_RATIOS = (0.4, 1.5), (0.6, 2.5)
NO_SPREAD = 0.01  # the standard deviation, in the target's, that stands for a constant modifier's


class Verdict(NamedTuple):
    left_out: Bools  # by task
    # If not, the sources in use serve the baseline, and the reward's contrasts are set apart.
    share_contrasts: bool


def judge_sources(
    groups: Sequence[Sequence[Pilot]], pilots: Sequence[Pilot], rewards: Sequence[Pilot], n_tasks: int
) -> Verdict:
    """A group has one part of the response at the stages that share its terms.

    `pilots` has one for each stage, and `rewards` those of the stages that have a reward.
    """
    scores = [_Scores(group, n_tasks) for group in groups]
    sources = sorted({int(k) for pilot in pilots for k in pilot.posterior.data.task if k})
    noise = _log_ratios(rewards, [pilot.by_task.noise[None] for pilot in rewards], n_tasks)
    spread = _log_ratios(pilots, [_modifier_variances(pilot) for pilot in pilots], n_tasks)
    log_odds = np.log(PRIOR_ODDS) + _log_factors(*noise, NOISE_RATIOS)
    # A like spread does not make a source related.
    of_spread = np.minimum(_log_factors(*spread, SPREAD_RATIOS), 0)
    alone = {k: sum(each.alone(k) for each in scores) for k in sources}

    def with_target(members: list[int], last_scale: float = 1.0) -> float:
        return sum(each.with_target(members, last_scale) for each in scores)

    members: list[int] = []
    share_contrasts, has_target = True, any(pilot.posterior.data.task[0] == 0 for pilot in pilots)
    for k in sorted(sources, key=lambda k: alone[k] - with_target([k]) - log_odds[k] - of_spread[k]):
        related = with_target([*members, k])
        over_unrelated = related - with_target(members) - alone[k]
        if not members:  # the first source can serve the baseline, whatever its contrasts are
            share_contrasts = not has_target or bool(log_odds[k] + of_spread[k] + over_unrelated > 0)
            over_unrelated = max(over_unrelated, 0)
        scale = np.exp(noise[0][k])
        over_scaled = related - with_target([*members, k], scale) if scale < 1 else np.inf
        if log_odds[k] + min(over_unrelated + of_spread[k], over_scaled) > 0:
            members.append(k)
    return Verdict(np.isin(np.arange(n_tasks), np.setdiff1d(sources, members)), share_contrasts)


class _Scores:
    """Each task's information and score for the contrasts of some stages, and their log marginal likelihoods."""

    def __init__(self, pilots: Sequence[Pilot], n_tasks: int) -> None:
        places = matched([pilot.terms for pilot in pilots])
        kind = np.zeros(1 + max(at.max() for at in places), np.int64)
        is_contrast, both = np.zeros(len(kind), bool), np.zeros((2, len(kind), len(pilots), n_tasks))
        for t, (pilot, at) in enumerate(zip(pilots, places, strict=True)):
            kind[at], is_contrast[at] = pilot.terms.penalised().kind, pilot.terms.is_contrast
            both[:, at[:, None], t, pilot.posterior.data.task] = pilot.by_task.scores
        self._tasks, kind = both[:, is_contrast], kind[is_contrast]
        priors = [Prior.guess(kind, has_sources, len(pilots) > 1) for has_sources in (False, True)]
        self._one, self._two = ((each.variances(common_unit(pilots)), each.weights[kind]) for each in priors)

    def alone(self, task: int) -> float:
        own = self._tasks[..., task]
        information, score = np.ascontiguousarray(np.stack([own, np.zeros(own.shape)], axis=-1))
        return log_marginal(stage_sums(information, score, self._one[0]), *self._one)

    def with_target(self, sources: list[int], last_scale: float) -> float:
        """The last source's contrasts are this many times the others'."""
        if not sources:
            return self.alone(0)
        own = self._tasks[..., sources]
        own[..., -1] *= np.array([last_scale**2, last_scale])[:, None, None]
        information, score = np.ascontiguousarray(np.stack([self._tasks[..., 0], own.sum(axis=-1)], axis=-1))
        return log_marginal(stage_sums(information, score, self._two[0]), *self._two)


def _modifier_variances(pilot: Pilot) -> Floats:
    """Modifiers by blocks: the square of a ratio of spreads, to the target's, that is at least 1.

    A continuous modifier may also lie elsewhere. Its ratio is at least the distance to the target's mean, in the
    source's own standard deviations, since the source's contrasts would have to be carried that far.
    """
    data, modifiers = pilot.posterior.data, np.unique(pilot.terms.modifiers.indices)
    modifiers = modifiers[data.squares[modifiers, 0] > 0]
    variances, means = data.squares[modifiers] / np.maximum(data.df, 1), data.means[modifiers]
    distances = (means - means[:, :1]) ** 2 / np.maximum(variances, NO_SPREAD**2)
    distances *= pilot.terms.is_continuous[modifiers, None]
    return np.maximum(np.maximum(variances / variances[:, :1], distances), 1)


def _log_ratios(pilots: Sequence[Pilot], variances: Sequence[Floats], n_tasks: int) -> tuple[Floats, Floats]:
    """By task, the log of a standard deviation over the target's, and its precision.

    Each pilot has some variances by block, of which the largest ratio counts. The log ratios are averaged over the
    pilots by their precision, which is one over `1 / (2 df_source) + 1 / (2 df_target)`.
    """
    total, precision = np.zeros((2, n_tasks))
    for pilot, own in zip(pilots, variances, strict=True):
        data = pilot.posterior.data
        if data.task[0] == 0 and own.size:
            weight = 2 * data.df * data.df[0] / np.maximum(data.df + data.df[0], 1)
            total[data.task] += weight * np.log((own / own[:, :1]).max(axis=0)) / 2
            precision[data.task] += weight
    return total / np.maximum(precision, 1e-300), precision


def _log_factors(log_ratio: Floats, precision: Floats, spreads: tuple[float, float]) -> Floats:
    """The log Bayes factors of a related source against another, from `_log_ratios`. Without data they are 0."""
    related, unrelated = (1 + precision * spread**2 for spread in spreads)
    return (precision * log_ratio**2 * (1 / unrelated - 1 / related) + np.log(unrelated / related)) / 2
