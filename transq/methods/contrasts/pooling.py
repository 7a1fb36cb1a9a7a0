"""Pooling the tasks' summaries: a pilot fit of each stage, a joint fit over the stages, and each stage's final fit.

Nothing here reads a subject's row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats
from .posterior import Posterior
from .prior import MODIFIER, PROGNOSTIC, Absent, Prior
from .summaries import Summaries, Terms, matched, stacked
from .terms import log_marginal, stage_sums

# A pilot fit first holds the noise at this share of the response's variance. From all of it, many effects of one
# size would pass for noise, and stay there.
FIRST_NOISE = 0.15
# It starts from a ridge regression with this prior standard deviation, in the response's. From 0 it would miss terms
# that matter only together, such as a score before and after. Beyond so many terms that takes too long, and it does.
RIDGE_SIZE, MOST_FOR_RIDGE = 0.25, 300
# A covariate is prognostic if a pilot fit puts its coefficient so many posterior standard deviations from 0.
PROGNOSTIC_Z = 1.3


class ByTask(NamedTuple):
    scores: Floats  # the information and then the score, by term and block
    noise: Floats  # by block


@dataclass(frozen=True)
class Pilot:
    """One stage's summaries, and a first fit to them alone."""

    terms: Terms
    posterior: Posterior

    @property
    def prognostic(self) -> Bools:
        """By term, whether it is a modifier whose covariate predicts the response."""
        n_covariates, found = self.terms.modifiers.shape[1], np.zeros(len(self.terms.kind), bool)
        mean = self.posterior.mean[:n_covariates, 0, 0]
        variance = self.posterior.variance[:n_covariates, 0, 0]
        found[self.terms.is_contrast] = self.terms.modifiers @ (mean**2 > PROGNOSTIC_Z**2 * variance) > 0
        return found & (self.terms.kind == MODIFIER)

    @cached_property
    def by_task(self) -> ByTask:
        """What each task says, from this fit or from one to the task alone, whichever leaves it less noise.

        Sources that disagree cannot all fit one set of coefficients. The fit then follows one of them, and the
        others look noisy. A small task, though, needs the others to find its baseline.
        """
        data = self.posterior.data
        found = ByTask(np.array(self.posterior.by_task()), self.posterior.noise.copy())
        for block in range(len(data.task)) if data.side.sum() > 1 else []:
            own = pilot_fit(self.terms, data.alone(block)).posterior
            if own.noise[0] < found.noise[block]:
                found.scores[..., block], found.noise[block] = np.array(own.by_task())[..., 0], own.noise[0]
        return found


def pilot_fit(terms: Terms, data: Summaries, start: Floats | None = None) -> Pilot:
    noise = FIRST_NOISE * data.noise(data.total_squares)
    posterior = Posterior(
        data, terms.kind, data.unit, noise, _ridge_start(data, noise) if start is None else start
    )
    if start is None:
        posterior.ascend(learns_prior=False, learns_noise=False)
    return Pilot(terms, posterior.ascend(learns_prior=True, learns_noise=True))


def _ridge_start(data: Summaries, noise: Floats) -> Floats | None:
    """One ridge regression for all the tasks."""
    if len(data.columns) > MOST_FOR_RIDGE:
        return None
    scale = (noise**-0.5).repeat(data.bounds[1:] - data.bounds[:-1])
    columns = data.columns * scale
    information = columns @ columns.T + np.eye(len(columns)) / (RIDGE_SIZE * data.unit) ** 2
    coef = np.linalg.solve(information, columns @ (data.response * scale))
    return coef[:, None, None].repeat(2, axis=2)


def null_fit(terms: Terms, data: Summaries) -> Pilot:
    """For a response that is expected to be noise alone."""
    return Pilot(terms, Posterior(data, terms.kind, data.unit, data.noise(data.total_squares)))


class JointFit:
    """The stages that may share their terms, with each task's noise held at the pilot's."""

    def __init__(self, pilots: Sequence[Pilot], absent: Absent, is_apart: bool) -> None:
        """If the sources' contrasts are set apart, their pattern of differences is not chosen."""
        self.pilots, self.places = pilots, matched([pilot.terms for pilot in pilots])
        data = stacked([pilot.posterior.data for pilot in pilots], self.places)
        kind, start = np.zeros(len(data.columns), np.int64), np.zeros((len(data.columns), len(pilots), 2))
        for t, (pilot, at) in enumerate(zip(pilots, self.places, strict=True)):
            kind[at], start[at, t] = np.maximum(kind[at], pilot.terms.kind), pilot.posterior.mean[:, 0]
        for pilot, at in zip(pilots, self.places, strict=True):
            kind[at[pilot.prognostic]] = PROGNOSTIC
        noise = np.concatenate([pilot.posterior.noise for pilot in pilots])
        self.posterior = Posterior(data, kind, common_unit(pilots), noise, start)
        if is_apart:
            self.posterior.guess = self.posterior.prior = self.posterior.guess.set_apart()
        self._ascend()
        guess = self._choose_guess(absent, is_apart)
        self.posterior.guess, self.posterior.prior = guess, guess.given(self.posterior.counts)
        self._ascend()

    def _ascend(self) -> None:
        joint = self.posterior.ascend(learns_prior=True, learns_noise=False)
        self._sums = stage_sums(joint.information, joint.score, joint.prior.variances(joint.unit))

    def _choose_guess(self, absent: Absent, is_apart: bool) -> Prior:
        """For each feature in turn, the most probable of its options."""
        guess = self.posterior.guess
        for feature, probability in absent._asdict().items():
            if is_apart and feature == "source_differences":
                continue
            options = guess.options(feature, probability)
            _, guess = max(options, key=lambda option: np.log(option[0]) + self._log_evidence(option[1]))
        return guess

    def _log_evidence(self, guess: Prior) -> float:
        """The objective, up to a constant, after one M step from this guess and with every term's score held fixed."""
        posterior = self.posterior
        prior = guess.given(posterior.counts)
        variances, weights = prior.variances(posterior.unit), prior.weights[posterior.kind]
        return log_marginal(self._sums, variances, weights) - guess.penalty(prior)

    def final_fit(self, t: int, data: Summaries) -> Posterior:
        """Stage t on its final response. The prior, and what the other stages say of each term, are held fixed."""
        joint, pilot, at = self.posterior, self.pilots[t].posterior, self.places[t]
        data = replace(data, dispersion=pilot.data.dispersion)
        posterior = Posterior(data, joint.kind[at], joint.unit, pilot.noise, joint.mean[at, t : t + 1])
        posterior.guess = posterior.prior = joint.prior
        if len(self.pilots) > 1:
            own = (joint.information[at, t : t + 1], joint.score[at, t : t + 1])
            posterior.other_stages = self._sums[at] - stage_sums(*own, joint.prior.variances(joint.unit))
        return posterior.ascend(learns_prior=False, learns_noise=True)

    def stage_deviation(self, t: int) -> Floats:
        """The target's coefficients at stage t, less their mean over the stages for a term that several have."""
        return (self.posterior.mean[:, t, 0] - self._mean_over_stages)[self.places[t]]

    @cached_property
    def _mean_over_stages(self) -> Floats:
        mean, has = self.posterior.mean[:, :, 0], np.zeros(self.posterior.mean.shape[:2])
        for stage, at in enumerate(self.places):
            has[at, stage] = 1
        return np.where(has.sum(axis=1) > 1, np.average(mean, axis=1, weights=has), 0)


def common_unit(pilots: Sequence[Pilot]) -> float:
    """The root mean square of the stages' units."""
    return float(np.sqrt(np.mean([pilot.posterior.unit**2 for pilot in pilots])))
