"""Row weights under which least squares solves the estimating equations of G-estimation.

With pi a row's propensities, p the task's frequencies of the actions open to it, and `d_a = |e_a - p|^2`,

    w = (p_A / pi_A) sum_a(p_a d_a) / sum_a(p_a^2 d_a / pi_a).

Under the first factor the action A has the distribution p in every state, so contrast columns that are centred at p
are unrelated to every function of the state. The second depends on the state alone, and is the one that makes the
contrasts most precise. With two actions w is proportional to dWOLS's `|A - pi|` within each arm. In a trial it is 1.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...solvers import Design, Problem
from ..tuning import quick_fit

# No row counts over so many times more, or less, than a usual one for having little or much noise.
MOST_PRECISION = 4.0


def among(frequencies: Floats, is_open: Bools) -> Floats:
    """Rows by actions: a task's frequencies of the actions, among those open to each row."""
    shares = is_open * frequencies
    return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)


def balanced(
    action: Ints, is_open: Bools, propensities: Floats | None, weights: Floats
) -> tuple[Floats, Floats]:
    """For one task's rows: the factor w above, and the frequencies. An action that nobody took is not open.

    Without propensities the actions count as randomised.
    """
    counts = np.bincount(action, weights, is_open.shape[1])
    is_open = is_open & (counts > 0)
    if propensities is None:
        return np.ones(len(action)), counts / np.maximum(weights @ is_open, 1e-300)
    pi = among(np.maximum(propensities, 1e-12), is_open)
    frequencies = (weights @ pi) / np.maximum(weights @ is_open, 1e-300)
    p = among(frequencies, is_open)
    distance = 1 - 2 * p + (p**2).sum(axis=1, keepdims=True)
    spread = p * (distance + 1e-12)  # kept above 0 for a lone action
    ratio = p / np.maximum(pi, 1e-300)
    taken = ratio[np.arange(len(action)), action]
    return taken * spread.sum(axis=1) / (spread * ratio).sum(axis=1), frequencies


def precisions(covariates: Design, sizes: Floats, weights: Floats) -> Floats | None:
    """One over each row's relative noise variance; None if no covariate predicts the residuals' `sizes`.

    The sizes have the mean 1 in each task. A sparse line is fitted to them, and its square is the variance.
    """
    factors = np.append(0.0, np.ones(covariates.n_columns - 1))
    coef = quick_fit(Problem(covariates.gram(weights), sizes, factors, np.zeros(len(factors))))
    if not coef[1:].any():
        return None
    return 1 / np.clip(np.maximum(covariates.dot(coef), 0) ** 2, 1 / MOST_PRECISION, MOST_PRECISION)
