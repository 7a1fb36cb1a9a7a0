"""The multinomial logit, which gives the probability of each action."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..arrays import Bools, Floats

CLOSED = -1e3  # the logit of an action that is not open: its probability is 0 to the last digit
FLAT_PRIOR = 1e8  # on standardised columns this variance changes no digit, yet keeps a separated fit finite
MOST_ITERATIONS = 300  # a well-posed fit takes under 50


def open_logits(is_open: Bools) -> Floats:
    """Rows by actions: the logits that make a row's open actions equally likely."""
    return np.where(is_open, 0.0, CLOSED)


def probabilities_of(logits: Floats) -> Floats:
    """Rows by actions. The work is done on the transpose, where sums over a few actions are much quicker."""
    odds = np.array(logits.T, order="C")
    odds -= odds.max(axis=0)
    np.exp(odds, out=odds)
    odds /= odds.sum(axis=0)
    return odds.T


def fit_logit(
    x: Floats, taken: Floats, w: Floats, offset: Floats, prior: Floats, enough: float = 0.0
) -> Floats:
    """The coefficients B, columns by actions, that minimise

        -sum(w log softmax(offset + x B)[taken]) + sum(B^2 / prior) / 2.

    `taken` has a 1 for each row's action, and `prior` a variance for each column. The search ends when an iteration
    gains less than `enough`. Each action's coefficients are whitened by their curvature at the start.
    """
    p = probabilities_of(offset)
    values, vectors = np.linalg.eigh((x * w[:, None]).T @ x / w.sum() * np.sqrt(np.outer(prior, prior)))
    rotation = np.sqrt(prior)[:, None] * vectors  # on these columns the prior is a standard normal
    columns = rotation.T @ x.T
    scale = 1 / np.sqrt(np.outer(w @ (p * (1 - p)), np.maximum(values, 0)) + 1)
    start, observed = np.ascontiguousarray(offset.T), (taken.T * w) @ columns.T

    def objective(flat: Floats) -> tuple[float, Floats]:
        coef = flat.reshape(scale.shape) * scale
        odds = coef @ columns
        odds += start
        top = odds.max(axis=0)
        odds -= top
        np.exp(odds, out=odds)
        total = odds.sum(axis=0)
        loss = w @ (np.log(total) + top) - (observed * coef).sum() + (coef**2).sum() / 2
        odds *= w / total
        return loss, ((odds @ columns.T - observed + coef) * scale).ravel()

    losses = [np.inf]

    def stop_when_settled(intermediate_result: optimize.OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if losses[-2] - losses[-1] < enough:
            raise StopIteration

    options = {"maxiter": MOST_ITERATIONS, "gtol": 1e-9, "ftol": 0}
    found = optimize.minimize(
        objective,
        np.zeros(scale.size),
        jac=True,
        method="L-BFGS-B",
        callback=stop_when_settled,
        options=options,
    )
    return rotation @ (found.x.reshape(scale.shape) * scale).T


def standardised(x: Floats) -> Floats:
    """A constant, and then the columns of `x` that vary, with mean 0 and standard deviation 1."""
    x = x[:, np.ptp(x, axis=0) > 0]
    return np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])


def orthonormal(x: Floats) -> Floats:
    """Well-conditioned columns with the span of `x` and a constant, which comes first."""
    centred = x - x.mean(axis=0)
    varying = np.ptp(x, axis=0) > 0
    u, s, _ = np.linalg.svd(centred[:, varying] / centred[:, varying].std(axis=0), full_matrices=False)
    return np.column_stack([np.ones(len(x)), u[:, s > 1e-8 * s.max(initial=0)] * np.sqrt(len(x))])
