"""The variational posterior of all the terms, and the coordinate ascent that finds it.

The posterior q is a product over the terms; each factor covers one term's coefficients at every stage and on both
sides. With the prior's probabilities, it maximises the penalised evidence lower bound

    -sum over tasks and stages of (E_q RSS / noise + df log noise) / 2 - KL(q, prior) - penalty(guess, prior).

Where a task's score for a term is overdispersed, that score and its information are first divided by the dispersion.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from . import terms
from .prior import KINDS, MAIN, Prior
from .summaries import Summaries

# An ascent ends when a sweep changes the objective by less than this for each term. A standard error is worth 1/2.
TOLERANCE = 0.001
MOST_SWEEPS = 200  # most ascents take under 20


class Posterior:
    """Arrays by term, stage and side have the target as side 0, and the sources as side 1."""

    def __init__(
        self, data: Summaries, kind: Ints, unit: float, noise: Floats, start: Floats | None = None
    ) -> None:
        """`noise` is by block, and `start` has the first means."""
        self.data, self.kind, self.unit, self.noise = data, kind, unit, noise
        shape = (len(kind), data.stage[-1] + 1)
        self.guess = self.prior = Prior.guess(kind, bool(data.side.any()), shape[1] > 1)
        self.other_stages: Floats = np.zeros((0, 0, 0))  # the `terms.stage_sums` of any that are held fixed
        self.mean = np.zeros((*shape, 2)) if start is None else start.copy()
        self.variance = np.zeros((*shape, 3))  # the target's, the sources', and their covariance
        self.score, self.information = np.zeros((2, *shape, 2))  # as each term's last update saw them
        self.probabilities: Floats = np.zeros((0, 0))  # terms by components
        self.objective: list[float] = []  # after each sweep
        self.residual = data.response.copy()
        for b, (t, side) in enumerate(zip(data.stage, data.side, strict=True)):
            self.residual[data.rows(b)] -= self.mean[:, t, side] @ data.columns[:, data.rows(b)]

    def ascend(self, *, learns_prior: bool, learns_noise: bool) -> Posterior:
        """Update in turn every term, the prior's probabilities and, at a single stage, the tasks' noise."""
        data, order, variances = self.data, self._order(), self.prior.variances(self.unit)
        blocks = np.column_stack([data.bounds[:-1], data.bounds[1:], data.stage, data.side])
        self.probabilities, self.objective = np.zeros((len(self.kind), variances.shape[1])), []
        self._set_noise(self.noise)
        for _ in range(MOST_SWEEPS):
            divergence = terms.sweep(
                order,
                (data.columns, self.residual, blocks, self._variances),
                (variances, self.prior.weights, self.kind, self.other_stages),
                (self.information, self.score, self.probabilities, self.mean, self.variance),
            )
            squares = self._expected_squares()
            likelihood = -float(np.sum(squares / self.noise + data.df * np.log(self.noise))) / 2
            self.objective.append(likelihood - divergence - self.guess.penalty(self.prior))
            if len(self.objective) > 1 and np.ptp(self.objective[-2:]) < TOLERANCE * len(self.kind):
                break
            if learns_prior:
                self.prior = self.guess.given(self.counts)
            if learns_noise:
                self._set_noise(data.noise(squares))
        return self

    @property
    def counts(self) -> Floats:
        """The expected number of terms of each kind in each component."""
        return np.eye(len(KINDS))[self.kind].T @ self.probabilities

    def by_task(self) -> tuple[Floats, Floats]:
        """Each block's information and score for each term, with the other terms at their means: terms by blocks."""
        data = self.data
        information = data.squares / self._variances
        score = data.by_block(data.columns * self.residual) / self._variances
        return information, score + information * self.mean[:, data.stage, data.side]

    def _order(self) -> Ints:
        """The baseline's terms and then the contrasts', each by their z statistics taken alone, the largest first.

        Of two correlated terms the first takes what they share, so the formula's order must not decide.
        """
        data = self.data
        score = data.columns @ (data.response / np.repeat(self.noise, np.diff(data.bounds)))
        z_squared = score**2 / np.maximum(data.squares @ (1 / self.noise), 1e-300)
        return np.lexsort([-z_squared, self.kind >= MAIN])

    def _set_noise(self, noise: Floats) -> None:
        data = self.data
        self.noise, self._variances = noise, noise * data.dispersion  # the second by term and block
        self.information[:] = 0
        np.add.at(
            self.information.transpose(1, 2, 0), (data.stage, data.side), (data.squares / self._variances).T
        )

    def _expected_squares(self) -> Floats:
        """E_q RSS, by block."""
        data = self.data
        uncertain = (data.squares * self.variance[:, data.stage, data.side]).sum(axis=0)
        return data.rest + data.by_block(self.residual**2) + uncertain
