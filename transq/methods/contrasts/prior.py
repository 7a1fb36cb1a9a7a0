"""Learning how large a set of effects are: empirical Bayes with a prior that may be sparse or dense.

Each term's effects are normal with a variance from a grid. The terms share a mixing distribution over that grid,
which is one of: no effects; one size for all; a few of one size, and no others; a few large among many small. The
posterior is averaged over all such mixtures.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ...arrays import Bools, Floats
from ...solvers.compiling import compiled

# The grid of variances, in sampling variances: from what can barely be detected to a plain effect, or further if
# some effect is larger. Neighbouring sizes shrink alike, so a finer grid changes nothing.
GRID_SIZES, SMALLEST_VARIANCE, LARGE_VARIANCE = 10, 0.1, 10.0
# The share of terms with the large size falls from a half by this ratio, until so few are expected.
SHARE_RATIO, FEWEST_LARGE = 2.5, 0.25
# A covariate that predicts the response is far likelier than the rest to modify an effect on it (heredity).
LIKELY_SHARE = 0.75
# An effect that would keep less than this share of its estimate is left out. That saves time and clutter.
NEGLIGIBLE = 0.02


def learn_variances(
    precision: Floats, score: Floats, is_likely: Bools, chance_of_none: float, least_precision: float = 0.0
) -> Floats:
    """The variance of the normal prior that gives each effect its posterior mean; 0 if that is negligible.

    The arrays are copies by terms: a term has one size, and an effect in each stage. An effect's own estimate is
    `score / precision`. Under the variance v its marginal likelihood is, up to a constant,

        (1 + v precision)^(-1/2) exp(v score^2 / (2 (1 + v precision)))

    and its posterior mean is `score v / (1 + v precision)`. All are 0 if there are more likely no effects than any.

    The grid's unit is the sampling variance, or `1 / least_precision` if that is smaller.
    """
    is_known = precision > 0
    if not is_known.any():
        return np.zeros(precision.shape)
    grid = _grid(precision, score, least_precision)[:, None, None]
    kept = 1 / (1 + grid * precision)
    log_likelihood = (grid * kept * score**2 + np.log(kept)).sum(axis=1) / 2  # sizes by terms
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=0)) + 1e-300

    usual, likely, prior = _mixtures(int(is_known.any(axis=0).sum()), chance_of_none)
    marginal = usual @ likelihood  # mixtures by terms
    marginal[:, is_likely] = likely @ likelihood[:, is_likely]
    log_prior = np.log(prior, out=np.full(len(prior), -np.inf), where=prior > 0)
    log_posterior = _log_products(marginal) + log_prior
    posterior = np.exp(log_posterior - log_posterior.max())
    posterior /= posterior.sum()
    if posterior[0] > 0.5:
        return np.zeros(precision.shape)
    at = np.flatnonzero(posterior > 1e-16)  # the other mixtures change no digit
    weights = posterior[at, None] / marginal[at]
    chances = (np.where(is_likely, likely[at].T @ weights, usual[at].T @ weights) * likelihood)[
        :, None, :
    ]  # of each size

    gain = (chances * grid * kept).sum(axis=0)
    matters = (gain * precision).sum(axis=0) > NEGLIGIBLE
    return np.where(matters & is_known, gain / (chances * kept).sum(axis=0), 0.0)


@compiled
def _log_products(chances: Floats) -> Floats:
    """`log(chances).sum(axis=1)` for chances from 1e-300 to 1. Logarithms are slow, so few are taken."""
    out = np.zeros(chances.shape[0])
    for i in range(chances.shape[0]):
        product = 1.0
        for chance in chances[i]:
            product *= chance
            if product < 1e-7:  # times 1e-300, that is still a full-precision number
                out[i] += np.log(product)
                product = 1.0
        out[i] += np.log(product)
    return out


def _grid(precision: Floats, score: Floats, least_precision: float) -> Floats:
    """0, and variances from what all copies together could barely detect up to twice the largest clear effect's."""
    is_clear = (score**2 > LARGE_VARIANCE * precision) & (precision > 0)
    low = SMALLEST_VARIANCE / max(_typical(precision.sum(axis=0)), least_precision)
    largest = np.max((score[is_clear] / precision[is_clear]) ** 2, initial=0)
    high = max(LARGE_VARIANCE / max(_typical(precision), least_precision), 2 * largest)
    return np.append(0, low * (high / low) ** (np.arange(GRID_SIZES) / (GRID_SIZES - 1)))


def _typical(precision: Floats) -> float:
    return float(precision[precision > 0].mean())


@functools.lru_cache(256)
def _mixtures(n_terms: int, chance_of_none: float) -> tuple[Floats, Floats, Floats]:
    """Distributions over the grid, one to a row, for the usual terms and for the likely ones; and their priors.

    The first is that of no effects. The other three kinds are equally likely.
    """
    sizes = range(1, GRID_SIZES + 1)
    shares = list(
        itertools.takewhile(
            lambda s: s * n_terms >= FEWEST_LARGE, (0.5 / SHARE_RATIO**k for k in itertools.count())
        )
    )
    kinds = [  # a mixture is a small size, a large size, and the share of the terms that have the large one
        [(large, large, 1.0) for large in sizes],
        [(0, large, share) for share in shares for large in sizes],
        [(small, large, share) for share in shares for large in sizes for small in range(1, large)],
    ]
    prior = [np.full(len(kind), (1 - chance_of_none) / (len(kinds) * len(kind))) for kind in kinds]
    small, large, share = (np.array(side) for side in zip((0, 0, 1.0), *itertools.chain(*kinds), strict=True))
    only = np.eye(GRID_SIZES + 1)
    usual, likely = (
        (1 - s[:, None]) * only[small] + s[:, None] * only[large]
        for s in (share, np.maximum(share, LIKELY_SHARE))
    )
    return usual, likely, np.concatenate([[chance_of_none], *prior])
