"""The guard: which sources to use. It decides once, for all the stages, from the pilot fits' summaries.

The sources in use have one set of coefficients, which differ from the target's as the prior allows. So the guard builds
that set. It takes the sources in order, the one that agrees best with the target first, and lets each join if it is
more probably related than not.

    related      it has the set's contrasts, its noise is like the target's, and so is its modifiers' spread
    unrelated    its contrasts are a separate draw from the prior, and its noise and spreads may be anything

Noise and spread belong to the test because an outcome or a covariate in other units, or an outcome with few events,
rescales the contrasts. A source's precise 0 would then overrule a real effect in the target.
"""

from __future__ import annotations

from collections.abc import Sequence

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


def unrelated_sources(
    groups: Sequence[Sequence[Pilot]], pilots: Sequence[Pilot], rewards: Sequence[Pilot], n_tasks: int
) -> Bools:
    """By task. A group has one part of the response at the stages that share its terms.

    `pilots` has one for each stage, and `rewards` those of the stages that have a reward.
    """
    scores = [_Scores(group, n_tasks) for group in groups]
    sources = sorted({int(k) for pilot in pilots for k in pilot.posterior.data.task if k})
    log_odds = np.log(PRIOR_ODDS) + _noise_factors(rewards, n_tasks) + _spread_factors(pilots, n_tasks)
    alone = {k: sum(each.alone(k) for each in scores) for k in sources}

    def with_target(members: list[int]) -> float:
        return sum(each.with_target(members) for each in scores)

    members: list[int] = []
    for k in sorted(sources, key=lambda k: alone[k] - with_target([k]) - log_odds[k]):
        factor = with_target([*members, k]) - with_target(members) - alone[k]
        if not members:  # the prior's differences can absorb one source, whatever its contrasts are
            factor = max(factor, 0)
        if log_odds[k] + factor > 0:
            members.append(k)
    return np.isin(np.arange(n_tasks), np.setdiff1d(sources, members))


class _Scores:
    """Each task's information and score for the contrasts of some stages, and their log marginal likelihoods."""

    def __init__(self, pilots: Sequence[Pilot], n_tasks: int) -> None:
        places = matched([pilot.terms for pilot in pilots])
        kind = np.zeros(1 + max(at.max() for at in places), np.int64)
        is_contrast, both = np.zeros(len(kind), bool), np.zeros((2, len(kind), len(pilots), n_tasks))
        for t, (pilot, at) in enumerate(zip(pilots, places, strict=True)):
            kind[at], is_contrast[at] = pilot.terms.penalised().kind, pilot.terms.is_contrast
            both[:, at[:, None], t, pilot.posterior.data.task] = pilot.posterior.by_task()
        self._tasks, kind = both[:, is_contrast], kind[is_contrast]
        priors = [Prior.guess(kind, has_sources, len(pilots) > 1) for has_sources in (False, True)]
        self._one, self._two = ((each.variances(common_unit(pilots)), each.weights[kind]) for each in priors)

    def alone(self, task: int) -> float:
        own = self._tasks[..., task]
        information, score = np.stack([own, np.zeros(own.shape)], axis=-1)
        return log_marginal(stage_sums(information, score, self._one[0]), *self._one)

    def with_target(self, sources: list[int]) -> float:
        if not sources:
            return self.alone(0)
        information, score = np.stack([self._tasks[..., 0], self._tasks[..., sources].sum(axis=-1)], axis=-1)
        return log_marginal(stage_sums(information, score, self._two[0]), *self._two)


def _noise_factors(pilots: Sequence[Pilot], n_tasks: int) -> Floats:
    variances = [pilot.posterior.noise[None] for pilot in pilots]
    return _ratio_factors(pilots, variances, n_tasks, NOISE_RATIOS)


def _spread_factors(pilots: Sequence[Pilot], n_tasks: int) -> Floats:
    """From each source's widest modifier. A narrow one says little, and a like one does not make a source related."""
    variances = []
    for pilot in pilots:
        data, modifiers = pilot.posterior.data, np.unique(pilot.terms.modifiers.indices)
        own = data.squares[modifiers] / np.maximum(data.df, 1)
        variances.append(np.maximum(own, own[:, :1])[own[:, 0] > 0])
    return np.minimum(_ratio_factors(pilots, variances, n_tasks, SPREAD_RATIOS), 0)


def _ratio_factors(
    pilots: Sequence[Pilot], variances: Sequence[Floats], n_tasks: int, spreads: tuple[float, float]
) -> Floats:
    """By task, the log Bayes factor from the log of a standard deviation over the target's.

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
    factors, seen = np.zeros(n_tasks), precision > 0
    related, unrelated = (spread**2 + 1 / precision[seen] for spread in spreads)
    log_ratio = total[seen] / precision[seen]
    factors[seen] = (log_ratio**2 * (1 / unrelated - 1 / related) + np.log(unrelated / related)) / 2
    return factors
