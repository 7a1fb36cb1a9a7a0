"""Overlap weights, under which the actions' groups have the same covariates.

A row that took the action a, among open actions b with the propensities pi_b, has the weight

    (1 / pi_a) / sum_b(1 / pi_b).

With two actions that is `|a - pi|`. Weighted least squares then gives the right contrasts if either the propensities
or the treatment-free part is right.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints
from .base import Assignment
from .logit import FLAT_PRIOR, fit_logit, open_logits, orthonormal, probabilities_of


@dataclass(frozen=True)
class Overlap:
    """The weights of some rows. If the propensities were fitted, also how the weights depend on that fit."""

    weights: Floats
    x: Floats  # the logit's columns; none if the propensities were given
    row_weights: Floats
    propensities: Floats
    residuals: Floats  # rows by actions: 1 if taken, less the propensity
    slopes: Floats  # rows by actions: the derivative of the log weight by each logit
    prior: float  # the variance of the logit's standardised coefficients

    @classmethod
    def of(
        cls, action: Ints, is_open: Bools, w: Floats, assignment: Assignment, prior: float = FLAT_PRIOR
    ) -> Overlap:
        """`is_open` is rows by actions, and `w` has the rows' own weights."""
        taken = np.eye(is_open.shape[1])[action]
        is_open = is_open & taken.any(axis=0)
        w = w / w.mean()
        x: Floats = np.zeros((len(w), 0))
        if (
            assignment.taken is not None
        ):  # without the other actions' propensities, inverse weights balance as well
            inverse = 1 / assignment.taken
            return cls(inverse / inverse.max(), x, w, taken, 0 * taken, 0 * taken, prior)
        propensities = assignment.chances
        if propensities is None:
            assert assignment.covariates is not None
            x, offset = orthonormal(assignment.covariates), open_logits(is_open)
            propensities = probabilities_of(
                offset + x @ fit_logit(x, taken, w, offset, np.full(x.shape[1], prior))
            )
        else:
            is_open &= propensities > 0
        inverse = is_open / np.maximum(propensities, 1e-100)
        shares = inverse / inverse.sum(axis=1, keepdims=True)
        return cls(
            (shares * taken).sum(axis=1), x, w, propensities, taken - propensities, shares - taken, prior
        )

    @cached_property
    def _covariance(self) -> Floats:
        """The inverse information of the logit's coefficients, which are laid out as actions by columns."""
        p, k = self.propensities, self.propensities.shape[1]
        curvature = self.row_weights[:, None, None] * (p[:, :, None] * (np.eye(k) - p[:, None, :]))
        blocks = [[(self.x * curvature[:, a, [b]]).T @ self.x for b in range(k)] for a in range(k)]
        return np.linalg.pinv(
            np.block(blocks) + np.eye(k * self.x.shape[1]) / self.prior, 1e-8, hermitian=True
        )

    def change(self, deviations: Floats) -> Floats:
        """The relative change in each weight, to first order, when the rows count `1 + deviations` times."""
        if not self.x.size:
            return np.zeros(len(deviations))
        score = (self.residuals * (self.row_weights * deviations)[:, None]).T @ self.x
        step = (self._covariance @ score.ravel()).reshape(score.shape)
        return (self.slopes * (self.x @ step.T)).sum(axis=1)
