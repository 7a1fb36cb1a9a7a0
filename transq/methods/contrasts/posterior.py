"""The normal posterior of all stages' effects, given their prior variances.

A stage's effects b_t are the target's contrasts, followed by each source group's difference from them. Term by term,

    b_t = common + own_t,    common ~ N(0, u),    own_t ~ N(0, v_t).

Each stage's own effects are integrated out first. What is left is one system for the common effects.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...arrays import Floats, Ints
from .evidence import Evidence


class Likelihood(NamedTuple):
    """Of each effect alone, with all the others integrated out. Its own estimate is `score / precision`.

    Both are divided by `excess`, which is how much more the score varies than one noise variance implies.
    """

    precision: Floats
    score: Floats
    excess: Floats


@dataclass(frozen=True)
class _Reduced:
    """A stage's evidence about the common effects, once its own are integrated out."""

    evidence: Evidence  # with the next, what it was computed from
    variance: Floats
    own: Ints  # the effects with a variance of their own
    half: Floats  # on those, `half' half` is (I + V^(1/2) H V^(1/2))^-1
    shared: Ints  # the effects whose common part has a variance
    place: Ints  # of those among the common effects with a variance
    rows: Floats  # of the reduced H, for `shared`
    diagonal: Floats
    score: Floats


class Posterior:
    """Set `evidence`, `common_variance` and `variance`, and then `solve` the stages that they changed."""

    def __init__(self, link: Mapping[int, Ints], n_common: int) -> None:
        """By stage, `link` has each effect's position among the common ones, or -1."""
        self.link = link
        self.evidence: dict[int, Evidence] = {}
        self.common_variance: Floats = np.zeros(n_common)
        self.variance: dict[int, Floats] = {t: np.zeros(len(positions)) for t, positions in link.items()}
        self._reduced: dict[int, _Reduced] = {}
        self._blocks: dict[int, Floats] = {}  # each stage's part of the common effects' H

    def solve(self, stages: Iterable[int]) -> None:
        self._active = np.flatnonzero(self.common_variance)
        size = len(self._active)
        for t in stages:
            reduced = self._reduced[t] = self._reduce(t)
            self._blocks[t] = reduced.rows[:, reduced.shared]
            if not self._has_all(reduced):
                self._blocks[t], block = np.zeros((size, size)), self._blocks[t]
                self._blocks[t][np.ix_(reduced.place, reduced.place)] = block
        score = np.zeros(size)
        for reduced in self._reduced.values():
            score[reduced.place] += reduced.score[reduced.shared]
        root = np.sqrt(self.common_variance[self._active])
        half = _damped_half_inverse(sum(self._blocks.values(), np.zeros((size, size))), root)
        self._left = np.einsum("ij,ij->j", half, half)  # the share of each prior variance that is left
        self._half = half * root  # the common effects' covariance is `half' half`
        self._mean = (self._half @ score) @ self._half

    def _has_all(self, reduced: _Reduced) -> bool:
        """Whether the stage has all the common effects, in their order. It then needs no indexing, which is slow."""
        return np.array_equal(reduced.place, np.arange(len(self._active)))

    def _whitened(self, reduced: _Reduced, rows: Floats) -> Floats:
        """B such that `B'B = rows' C rows`, where C is the covariance of the stage's common effects."""
        return (
            _lower_times(self._half, rows) if self._has_all(reduced) else self._half[:, reduced.place] @ rows
        )

    def _reduce(self, t: int) -> _Reduced:
        """With the gain `K = (H_oo + V^-1)^-1 H_o.` over the stage's own effects o, H becomes `H - H_.o K`."""
        evidence, v, link = self.evidence[t], self.variance[t], self.link[t]
        own, shared = np.flatnonzero(v), np.flatnonzero(np.isin(link, self._active))
        place, last = np.searchsorted(self._active, link[shared]), self._reduced.get(t)
        if (
            last
            and last.evidence is evidence
            and np.array_equal(last.shared, shared)
            and np.array_equal(last.variance, v)
        ):
            return replace(last, place=place)
        rows, diagonal, score = evidence.rows(shared), evidence.diagonal, evidence.score
        half: Floats = np.zeros((0, 0))
        if own.size:
            own_rows, root = evidence.rows(own), np.sqrt(v[own])
            half = _damped_half_inverse(own_rows[:, own], root)
            scaled = half * root  # so that K is `scaled' whitened`
            whitened, mean = _lower_times(scaled, own_rows), (scaled @ score[own]) @ scaled
            rows -= whitened[:, shared].T @ whitened
            diagonal = diagonal - np.einsum("ij,ij->j", whitened, whitened)
            score = score - mean @ own_rows
            # On the own effects those differences would cancel to rounding error. They equal V^-1 K.
            rows[:, own] = whitened[:, shared].T @ scaled / v[own]
            both = np.isin(shared, own)
            rows[both] = scaled[:, np.searchsorted(own, shared[both])].T @ whitened / v[shared[both], None]
            diagonal[own], score[own] = (
                np.einsum("ij,ij->j", scaled, whitened[:, own]) / v[own],
                mean / v[own],
            )
        return _Reduced(evidence, v.copy(), own, half, shared, place, rows, diagonal, score)

    def means(self, t: int) -> tuple[Floats, Floats]:
        """The posterior means of a stage's common effects, and of its own."""
        reduced = self._reduced[t]
        common = np.zeros(len(self.link[t]))
        common[reduced.shared] = self._mean[reduced.place]
        return common, self.variance[t] * (reduced.score - self._mean[reduced.place] @ reduced.rows)

    def variances(self, t: int, p: int) -> Floats:
        """The posterior variances of a stage's first p effects.

        They are scaled so that, without their covariances, they give the mean squared error of a row's contrast.
        """
        reduced, v = self._reduced[t], self.variance[t]
        own = reduced.own[reduced.own < p]
        active, out = np.union1d(own, reduced.shared[reduced.shared < p]), np.zeros(p)
        by_common = (active[:, None] == reduced.shared) - v[active, None] * reduced.rows[:, active].T
        whitened = self._whitened(reduced, by_common.T)
        covariance = whitened.T @ whitened
        at = np.searchsorted(active, own)
        scaled = reduced.half[:, : len(own)] * np.sqrt(v[own])
        covariance[np.ix_(at, at)] += scaled.T @ scaled
        information, diagonal = self.evidence[t].rows(active)[:, active], np.maximum(np.diag(covariance), 0)
        out[active] = (
            diagonal * max((covariance * information).sum(), 0) / max(diagonal @ np.diag(information), 1e-300)
        )
        return out

    def common_likelihood(self) -> Likelihood:
        size, u = len(self.common_variance), self.common_variance[self._active]
        rows, (diagonal, score, raw, variance) = np.zeros((len(u), size)), np.zeros((4, size))
        for t, reduced in self._reduced.items():
            here = self.link[t] >= 0
            at = self.link[t][here]
            if self._has_all(reduced) and np.array_equal(self.link[t], np.arange(size)):
                rows += reduced.rows
            else:
                rows[np.ix_(reduced.place, at)] += reduced.rows[:, here]
            diagonal[at] += reduced.diagonal[here]
            score[at] += reduced.score[here]
            raw[at] += self.evidence[t].diagonal[here]
            variance[at] += self.evidence[t].variance[here]
        whitened, left = _lower_times(self._half, rows), np.ones(size)
        precision, score = diagonal - np.einsum("ij,ij->j", whitened, whitened), score - self._mean @ rows
        precision[self._active] = np.einsum("ij,ij->j", self._half, whitened[:, self._active]) / u
        score[self._active], left[self._active] = self._mean / u, self._left
        return _without_own_prior(precision, score, left, raw, variance)

    def own_likelihood(self, t: int) -> Likelihood:
        reduced, evidence = self._reduced[t], self.evidence[t]
        whitened = self._whitened(reduced, reduced.rows)
        explained = np.einsum("ij,ij->j", whitened, whitened)
        left = np.ones(len(explained))
        left[reduced.own] = (
            np.einsum("ij,ij->j", reduced.half, reduced.half) + (self.variance[t] * explained)[reduced.own]
        )
        score = reduced.score - self._mean[reduced.place] @ reduced.rows
        return _without_own_prior(
            reduced.diagonal - explained, score, left, evidence.diagonal, evidence.variance
        )


def _without_own_prior(
    precision: Floats, score: Floats, left: Floats, raw: Floats, variance: Floats
) -> Likelihood:
    """Take each effect's own prior back out, by dividing by `left`, which is 1 less its variance times its precision.

    `raw` is its precision if the others were known, and `variance` that of its score then (Tipping and Faul, 2003).
    """
    left = np.maximum(left, 1e-14)
    excess = np.maximum(np.divide(variance, raw, out=np.ones(len(raw)), where=raw > 0), 1)
    factor = np.where((precision / left > 1e-9 * raw) & (raw > 0), 1 / (left * excess), 0.0)
    return Likelihood(factor * precision, factor * score, excess)


def _damped_half_inverse(information: Floats, root: Floats) -> Floats:
    """The lower triangular B with `B'B = (I + R H R)^-1`, where R is the diagonal matrix of `root`."""
    if not root.size:
        return np.zeros((0, 0))
    matrix = information * root * root[:, None]
    matrix[np.diag_indices(len(root))] += 1
    upper, failed = linalg.lapack.dpotrf(matrix.T)
    if failed:  # by rounding, where columns are dependent and their priors wide
        values, vectors = np.linalg.eigh(matrix)
        upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 1))).T, mode="r")
    return linalg.lapack.dtrtri(upper, overwrite_c=True)[0].T


def _lower_times(lower: Floats, rows: Floats) -> Floats:
    """`lower @ rows` for a lower triangular matrix, in half the time."""
    return linalg.blas.dtrmm(1.0, lower.T, rows.T, side=1).T if rows.size else rows
