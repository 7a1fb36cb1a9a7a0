"""One stage in the backward passes: its response in parts, and the fits to each.

The response comes in up to three parts, each with contrasts of its own: the reward, the next stage's value, and what
the later stages' fits left unexplained. An action often moves only one of them, and each has its own noise. The last is
what dWOLS's pseudo-outcome adds to Q-learning's. It has contrasts only if the later formulas omit an effect.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...arrays import Floats, is_constant
from ..base import RowFit, Sample, StageFit
from ..logit import probabilities_of
from ..support import RARE, Support
from . import overlap
from .columns import Columns
from .gestimation import Equations
from .pooling import JointFit, Pilot, null_fit, pilot_fit
from .posterior import Posterior
from .prior import BASELINE, CONFOUNDER, MAIN, MODIFIER, UNPENALISED
from .propensities import Propensities
from .settings import Settings
from .weights import precisions

REWARD, FUTURE, UNEXPLAINED = "reward", "future", "unexplained"
# The response is split only if it rises by at least this much with the next stage's value. If it rises less, the
# two parts' noise cancels, as when a reward is a change in score and the next value falls with that score.
LEAST_SLOPE = 0.8


class Stage:
    """Call `pilot`; then give it the `joint` fits; and then call `final`."""

    def __init__(
        self, sample: Sample, columns: Columns, propensities: Propensities, settings: Settings
    ) -> None:
        """The sample's response is the reward alone."""
        self.columns, self.propensities, self.settings = columns, propensities, settings
        self._has_reward = not is_constant(sample.y[sample.weights > 0])
        self._splits = settings.split_response
        self._precision = np.ones(len(sample.y)) if sample.binary is None else sample.binary.curvature
        self._sample = replace(sample, weights=propensities.weights / self._precision)
        self.rests_on_formula = False  # see `overlap`
        self.equations = self._equations()
        # The share of a trial's information that allowing for the propensities leaves.
        self.overlap = float(np.average(self.equations.balance, weights=self._sample.weights))
        self.pilots: dict[str, Pilot] = {}
        self.joint: dict[str, tuple[JointFit, int]] = {}  # by part: the fit, and this stage's number in it

    def pilot(self, sample: Sample) -> StageFit:
        """Fit this stage alone, twice. The first fit settles the parts of the response, the weights and dispersions."""
        equations, parts = self.equations, self._parts(sample)
        first = {
            name: pilot_fit(equations.terms, equations.summaries(y)).posterior.mean
            for name, y in parts.items()
        }
        residuals = {name: equations.residuals(y, first[name][:, 0]) for name, y in parts.items()}
        whole = np.sum(list(residuals.values()), axis=0)
        if self._noise_cancels(residuals):
            self._splits = False
            parts, residuals = {REWARD: sample.y}, {REWARD: whole}
            first = {REWARD: first[REWARD] + first[FUTURE]}
        self.rests_on_formula = self._must_trust_formula(whole)
        precision = self._precisions(next(iter(residuals.values())))
        if self.rests_on_formula or precision is not None:
            self._precision = self._precision if precision is None else precision
            equations = self.equations = self._equations()
        for name, y in parts.items():
            # As in a score test, these residuals still hold the contrasts, which may have fitted an outlier away.
            left = equations.residuals(y, first[name][:, 0] * ~equations.terms.is_contrast[:, None])
            self.pilots[name] = pilot_fit(equations.terms, equations.summaries(y, left), first[name])
        return self._pilot_values(sample)

    def _pilot_values(self, sample: Sample) -> StageFit:
        """The pilot's Q-values and residuals. What the later stages left unexplained is passed on whole."""
        equations, posteriors = self.equations, [pilot.posterior for pilot in self.pilots.values()]
        coef = np.sum([each.mean[:, 0] for each in posteriors], axis=0)
        k, rows = next(iter(equations.rows.items()))  # the target's, if it has any
        q = equations.fitted(coef[:, 0].copy(), k, slice(None))
        q += np.average(sample.y[rows] - q[rows, sample.design.action[rows]], weights=equations.weights[rows])
        residual = equations.residuals(sample.y, coef)
        if sample.unexplained is not None and self.settings.carry_residuals:
            data = equations.summaries(sample.unexplained, sample.unexplained)
            self.pilots[UNEXPLAINED] = null_fit(equations.terms.penalised(), data)
            residual += sample.unexplained
        return RowFit(q=q, residual=residual, support=self.support(posteriors))

    def final(self, sample: Sample) -> dict[str, Posterior]:
        """By part, the fit to the response that the later stages' final fits give."""
        parts = self._parts(sample)
        if UNEXPLAINED in self.joint and sample.unexplained is not None:
            parts[UNEXPLAINED] = sample.unexplained
        fits = {}
        for name, y in parts.items():
            joint, t = self.joint[name]
            fits[name] = joint.final_fit(t, self.equations.summaries(y))
        return fits

    def support(self, posteriors: list[Posterior]) -> Support | None:
        """None if no action can be rare."""
        columns, logits, choice = self.columns, self.propensities.logits, self.settings.support
        threshold = None if choice is True else float(choice)
        if not choice or (
            not logits[:, 1:].any() and probabilities_of(logits[:, 0]).min() >= (threshold or RARE)
        ):
            return None
        variances = np.sum(
            [each.variance[self.equations.terms.is_contrast, 0, 0] for each in posteriors], axis=0
        )
        errors = sparse.csc_array(columns.to_design * np.sqrt(variances))
        return Support(threshold, [columns.covariates.maps @ each for each in logits], errors)

    def _equations(self) -> Equations:
        columns, found = self.columns, self.propensities
        is_free = np.isin(columns.block, list(self._sample.structure.with_margins(self.settings.unpenalized)))
        kind = np.append(
            np.where(found.confounders, CONFOUNDER, BASELINE),
            np.select([is_free, columns.is_main], [UNPENALISED, MAIN], MODIFIER),
        )
        as_randomised = self.rests_on_formula or found.kind == "frequencies"
        return Equations(
            self._sample, columns, None if as_randomised else found.by_action, self._precision, kind
        )

    def _parts(self, sample: Sample) -> dict[str, Floats]:
        if sample.future is None or not self._splits:
            return {REWARD: sample.y}
        if not self._has_reward:
            return {FUTURE: sample.y}
        return {REWARD: sample.y - sample.future, FUTURE: sample.future}

    def _must_trust_formula(self, residuals: Floats) -> bool:
        if self.overlap >= overlap.POOR:
            return False
        sample = replace(self._sample, y=residuals, weights=self._sample.weights * self._precision)
        return self.overlap < overlap.NONE or not overlap.baseline_misfits(
            sample, self.columns, self.propensities
        )

    def _noise_cancels(self, residuals: Mapping[str, Floats]) -> bool:
        if len(residuals) == 1:
            return False
        weighted = self.equations.weights * residuals[FUTURE]
        return bool(
            weighted @ (residuals[REWARD] + residuals[FUTURE]) < LEAST_SLOPE * weighted @ residuals[FUTURE]
        )

    def _precisions(self, residuals: Floats) -> Floats | None:
        if self._sample.binary is not None:  # the family has set them
            return None
        sizes, weights = np.abs(residuals), self._sample.weights
        for rows in self.equations.rows.values():
            sizes[rows] /= np.average(sizes[rows], weights=weights[rows]) or 1.0
        return precisions(self.columns.covariates, sizes, weights)
