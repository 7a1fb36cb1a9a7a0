"""Choosing which sources to pool, by the target's held-out loss."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..solvers import Gram, Problem
from .base import Sample
from .basis import Basis
from .shrinkage import group_means
from .tuning import TIE, Folds, paired_se, quick_fit

# From one nested set of sources to the next: 1, 2, 3, 4, 6, 9, ... Fifty sources then take ten fits, not fifty.
GROWTH = 1.6
# In noise variances for each corrected term. A wrong source that the correction mends costs less than a
# standard error of held-out loss, and would be pooled if the mending were free.
CORRECTION_PENALTY = 3.0
_CACHE_BYTES = 2e8


@dataclass
class Screen:
    """Grows nested sets of sources outward from the target, and scores them with quick two-step fits."""

    sample: Sample
    basis: Basis
    factors: Floats
    pool_target: bool

    def __post_init__(self) -> None:
        self.design = self.basis.design(self.sample.design)
        self.sources = 1 + np.flatnonzero(self.sample.counts[1:])
        self.target = np.flatnonzero((self.sample.task == 0) & (self.sample.weights > 0))
        self.correction_factors = np.where(self.basis.alive, 1.0, np.inf)
        if self.basis.has_constant:
            self.correction_factors[0] = 0.0
        self._grams: dict[tuple[int, ...], Gram] = {}
        own = np.column_stack([self._quick(self._gram((k,)), self.sample.y) for k in self.sources.tolist()])
        # Each source's own fit, tried on the target.
        self.errors = self.sample.y[self.target, None] - self.design.take(self.target).dot(own)

    def source_errors(self, weights: Floats) -> Floats:
        """Each source's mean squared error on these target rows, a difference in level aside."""
        w = weights[self.target]
        return np.average((self.errors - np.average(self.errors, 0, w)) ** 2, 0, w)

    def choose(self, target: Folds) -> Floats:
        """Task shares of 1 for the largest set whose score is within a standard error of the best.

        A set's score is `held-out loss * (1 + CORRECTION_PENALTY * corrected terms / n0)`.
        """
        held_out = np.zeros((len(self.sample.y), len(self._sizes())))
        corrected = np.zeros(held_out.shape[1])
        for part, training in zip(target.parts, target.training, strict=True):
            rows = np.flatnonzero(part.weights)
            if rows.size:
                _, coefs, sizes = zip(*self._grow(training), strict=True)
                fitted = self.design.take(rows).dot(np.column_stack(coefs))
                held_out[rows] = self.sample.y[rows, None] - fitted
                corrected += np.array(sizes) * part.total / target.whole.total
        errors, w = held_out[self.target], self.sample.weights[self.target]
        n = target.whole.effective_n
        scores = np.average(errors**2, 0, w) * (1 + CORRECTION_PENALTY * corrected / n)
        best = int(np.argmin(scores))
        se = paired_se(scores[best], np.average((errors - errors[:, [best]]) ** 2, 0, w), n)
        chosen = np.flatnonzero(scores <= (1 + TIE) * scores[best] + se).max()
        shares = np.zeros(self.sample.n_tasks)
        shares[list([members for members, *_ in self._grow(target.whole)][chosen])] = 1
        return shares

    def _sizes(self) -> list[int]:
        sizes = [1]
        while sizes[-1] < len(self.sources):
            sizes.append(min(max(int(sizes[-1] * GROWTH), sizes[-1] + 1), len(self.sources)))
        return sizes

    def _grow(self, target: Gram) -> Iterator[tuple[tuple[int, ...], Floats, int]]:
        """Each nested set, its fit, and how many terms that corrects.

        Each set adds the nearest sources. A source's distance is its own fit's mean squared error on the
        target (outward), plus the variance of its residuals from the last set's fit (inward).
        """
        sample = self.sample
        weights = np.where(sample.task == 0, target.weights, sample.weights)
        outward = self.source_errors(weights)
        coef = self._quick(target, sample.y)
        members: tuple[int, ...] = ()
        for size in self._sizes():
            residual = sample.y - self.design.dot(coef)
            levels = group_means(residual, weights, sample.task, sample.n_tasks)[sample.task]
            inward = group_means((residual - levels) ** 2, weights, sample.task, sample.n_tasks)
            counts = sample.counts[self.sources]
            unbiased = counts / np.maximum(counts - 1, 1)
            distance = np.where(
                np.isin(self.sources, members), -np.inf, outward + unbiased * inward[self.sources]
            )
            members = tuple(sorted(self.sources[np.argsort(distance, kind="stable")[:size]].tolist()))
            gram = self._gram(members)
            coef = self._quick(gram.extended(target) if self.pool_target else gram, sample.y - levels)
            correction = self._quick(target, sample.y - self.design.dot(coef), self.correction_factors)
            coef = coef + correction
            yield members, coef, int(np.count_nonzero(correction[self.correction_factors > 0]))

    def _gram(self, members: tuple[int, ...]) -> Gram:
        if members not in self._grams:
            if sum(g.nbytes for g in self._grams.values()) > _CACHE_BYTES:
                self._grams.clear()
            shares = np.isin(np.arange(self.sample.n_tasks), members).astype(float)
            self._grams[members] = self.basis.gram(self.sample.gram(shares))
        return self._grams[members]

    def _quick(self, gram: Gram, y: Floats, factors: Floats | None = None) -> Floats:
        factors = self.factors if factors is None else factors
        return quick_fit(Problem(gram, y, factors, np.zeros(len(factors))))
