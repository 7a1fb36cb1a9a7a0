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
from .prior import MAIN, Prior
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
        self.counts: Floats = np.zeros((0, 0))  # the expected number of terms of each kind in each component
        self.objective: list[float] = []  # after each sweep
        self.residual = data.response.copy()
        if start is not None:
            for first, last, t, side in data.blocks.tolist():
                self.residual[first:last] -= start[:, t, side] @ data.columns[:, first:last]

    def ascend(self, *, learns_prior: bool, learns_noise: bool) -> Posterior:
        """Update in turn every term, the prior's probabilities and, at a single stage, the tasks' noise."""
        data, order, variances = self.data, self._order(), self.prior.variances(self.unit)
        self.objective = []
        for _ in range(MOST_SWEEPS):
            divergence, squares, self.counts = terms.sweep(
                order,
                (data.columns, data.blocks, data.squares, data.dispersion),
                self.noise,
                (variances, self.prior.weights, self.kind, self.other_stages),
                (self.residual, self.information, self.score, self.mean, self.variance),
            )
            squares += data.rest
            likelihood = -float(squares @ (1 / self.noise) + data.df @ np.log(self.noise)) / 2
            previous = self.objective[-1] if self.objective else -np.inf
            self.objective.append(likelihood - divergence - self.guess.penalty(self.prior))
            if abs(self.objective[-1] - previous) < TOLERANCE * len(self.kind):
                break
            if learns_prior:
                self.prior = self.guess.given(self.counts)
            if learns_noise:
                self.noise = data.noise(squares)
        return self

    def by_task(self) -> tuple[Floats, Floats]:
        """Each block's information and score for each term, with the other terms at their means: terms by blocks."""
        data, variances = self.data, self.noise * self.data.dispersion
        information = data.squares / variances
        score = data.products(self.residual) / variances
        return information, score + information * self.mean[:, data.stage, data.side]

    def _order(self) -> Ints:
        """The baseline's terms and then the contrasts', each by their z statistics taken alone, the largest first.

        Of two correlated terms the first takes what they share, so the formula's order must not decide.
        """
        data = self.data
        score = data.scores @ (1 / self.noise)
        z_squared = score**2 / np.maximum(data.squares @ (1 / self.noise), 1e-300)
        return np.lexsort([-z_squared, self.kind >= MAIN])
