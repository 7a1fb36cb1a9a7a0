"""The exact posterior of one term's coefficients, and a sweep that updates each term in turn. The loops are compiled.

Given the other terms, a term has at each stage the log likelihood `g theta - h theta^2 / 2` in the target (side 0) and
another in the sources (side 1), where g is its score and h its information. Within a component of the prior everything
is normal. So each stage's own effect and the sources' shift are integrated out, which leaves a likelihood for the
common effect c,

    constant + g_c c - h_c c^2 / 2,

whose three coefficients add up over the stages. The time is thus linear in their number.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...solvers.compiling import compiled

N_SUMS = 3  # those coefficients
# Each stage's constant includes -log(determinant) / 2. Logarithms would take most of the time, so the determinants of
# this many stages are multiplied first. One is at most about 1e40, so the product cannot overflow.
STAGES_PER_LOG = 5


@compiled
def _exp(x: float) -> float:
    """exp(x) for x <= 0, to eleven digits, as exp(x / 1024)^1024. Unlike `np.exp`, the compiler can vectorise it."""
    small, value = max(x, -200.0) / 1024, 1.0  # numbers below exp(-200) would only slow the sums
    for order in range(10, 0, -1):
        value = 1 + value * small * (1 / order)
    for _ in range(10):
        value *= value
    return value


@compiled
def _take_logs(sums: Floats, determinants: Floats) -> None:
    """Move the determinants into the constant."""
    for i in range(len(determinants)):
        sums[0, i] -= np.log(determinants[i]) / 2
        determinants[i] = 1.0


@compiled
def _add_stages(
    information: Floats, score: Floats, variances: Floats, sums: Floats, determinants: Floats
) -> None:
    """Add to `sums`, three by components, what these stages say of c, but for the `determinants` written.

    The information and the score are stages by sides.
    """
    own, shift = variances[1], variances[2]
    constant, g_c, h_c = sums[0], sums[1], sums[2]
    determinants[:] = 1.0
    for t in range(len(score)):
        if t and t % STAGES_PER_LOG == 0:
            _take_logs(sums, determinants)
        h0, h1, g0, g1 = information[t, 0], information[t, 1], score[t, 0], score[t, 1]
        for i in range(len(own)):
            k1 = 1 / (1 + shift[i] * h1)  # what the shift leaves of the sources' information
            h, g = h0 + k1 * h1, g0 + k1 * g1
            k = 1 / (1 + own[i] * h)  # and what the own effect leaves of both sides'
            constant[i] += (shift[i] * k1 * g1**2 + own[i] * k * g**2) / 2
            g_c[i] += k * g
            h_c[i] += k * h
            determinants[i] *= (1 + shift[i] * h1) * (1 + own[i] * h)


@compiled
def _shared_effects(
    sums: Floats,
    determinants: Floats,
    variances: Floats,
    weights: Floats,
    probabilities: Floats,
    shared: Floats,
) -> float:
    """Write each component's posterior probability, and into `shared` its mean and variance of c.

    Returns the term's log marginal likelihood.
    """
    common, constant, g_c, h_c = variances[0], sums[0], sums[1], sums[2]
    m_c, v_c, exponent = shared[0], shared[1], shared[2]
    for i in range(len(weights)):
        k_c = 1 / (1 + common[i] * max(h_c[i], 0.0))
        v_c[i] = common[i] * k_c
        m_c[i] = v_c[i] * g_c[i]
        exponent[i] = constant[i] + m_c[i] * g_c[i] / 2
        probabilities[i] = weights[i] * np.sqrt(k_c / determinants[i])
    top = -np.inf
    for i in range(len(weights)):
        if weights[i]:
            top = max(top, exponent[i])
    total = 0.0
    for i in range(len(weights)):
        probabilities[i] *= _exp(min(exponent[i] - top, 0.0))
        total += probabilities[i]
    for i in range(len(weights)):
        probabilities[i] /= total
    return top + np.log(total)


@compiled
def _stage_effects(
    information: Floats,
    score: Floats,
    variances: Floats,
    probabilities: Floats,
    shared: Floats,
    mean: Floats,
    variance: Floats,
) -> None:
    """Write each stage's posterior `mean` by side; and as `variance` the two sides' variances and their covariance."""
    own, shift, m_c, v_c = variances[1], variances[2], shared[0], shared[1]
    for t in range(len(score)):
        h0, h1, g0, g1 = information[t, 0], information[t, 1], score[t, 0], score[t, 1]
        m0 = m1 = s00 = s11 = s01 = 0.0
        for i in range(len(own)):
            k1 = 1 / (1 + shift[i] * h1)
            k = 1 / (1 + own[i] * (h0 + k1 * h1))
            target = k * (m_c[i] + own[i] * (g0 + k1 * g1))
            source = k1 * (target + shift[i] * g1)
            v0 = k * (k * v_c[i] + own[i])
            m0 += probabilities[i] * target
            m1 += probabilities[i] * source
            s00 += probabilities[i] * (v0 + target**2)
            s11 += probabilities[i] * (k1 * (k1 * v0 + shift[i]) + source**2)
            s01 += probabilities[i] * (k1 * v0 + target * source)
        mean[t, 0], mean[t, 1] = m0, m1
        variance[t, 0], variance[t, 1] = max(s00 - m0**2, 0.0), max(s11 - m1**2, 0.0)
        variance[t, 2] = s01 - m0 * m1


@compiled
def stage_sums(information: Floats, score: Floats, variances: Floats) -> Floats:
    """The three sums over these stages, for each term and component. Both arguments are terms by stages by sides."""
    sums, determinants = np.zeros((len(score), N_SUMS, variances.shape[1])), np.empty(variances.shape[1])
    for j in range(len(score)):
        _add_stages(information[j], score[j], variances, sums[j], determinants)
        _take_logs(sums[j], determinants)
    return sums


@compiled
def log_marginal(sums: Floats, variances: Floats, weights: Floats) -> float:
    """The sum of the terms' log marginal likelihoods, from their `stage_sums`. `weights` is terms by components."""
    shared, probabilities, total = np.empty(sums.shape[1:]), np.empty(variances.shape[1]), 0.0
    ones = np.ones(variances.shape[1])
    for j in range(len(sums)):
        total += _shared_effects(sums[j], ones, variances, weights[j], probabilities, shared)
    return total


@compiled
def moments(information: Floats, score: Floats, variances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each term's posterior means and variances, as `_stage_effects` gives them, with the scores held fixed."""
    sums, probabilities = stage_sums(information, score, variances), np.empty(variances.shape[1])
    shared, mean, variance = np.empty(sums.shape[1:]), np.empty(score.shape), np.empty((*score.shape[:2], 3))
    ones = np.ones(variances.shape[1])
    for j in range(len(sums)):
        _shared_effects(sums[j], ones, variances, weights[j], probabilities, shared)
        _stage_effects(information[j], score[j], variances, probabilities, shared, mean[j], variance[j])
    return mean, variance


@compiled
def sweep(
    order: Ints,
    data: tuple[Floats, Ints, Floats, Floats],
    noise: Floats,
    prior: tuple[Floats, Floats, Ints, Floats],
    posterior: tuple[Floats, Floats, Floats, Floats, Floats],
) -> tuple[float, Floats, Floats]:
    """Give each term in turn its exact posterior, with the others at their means, and keep the residual up to date.

    `Posterior.ascend` names the arguments. Returns the Kullback-Leibler divergence of the posterior from the prior;
    the expected sum of squared residuals by block; and the expected number of terms of each kind in each component.
    """
    columns, blocks, squares, dispersion = data
    variances, weights, kind, other_stages = prior
    residual, information, score, mean, variance = posterior
    sums, shared = np.empty((N_SUMS, variances.shape[1])), np.empty((N_SUMS, variances.shape[1]))
    determinants, probabilities = np.empty(variances.shape[1]), np.empty(variances.shape[1])
    before, divergence = np.empty(mean.shape[1:]), 0.0
    expected_squares, counts = np.zeros(len(blocks)), np.zeros(weights.shape)
    for j in order:
        h, g, m, v = information[j], score[j], mean[j], variance[j]
        for t in range(len(m)):
            for side in range(2):
                before[t, side], h[t, side], g[t, side] = m[t, side], 0.0, 0.0
        for b in range(len(blocks)):
            start, stop, t, side = blocks[b]
            x, e, product = columns[j, start:stop], residual[start:stop], 0.0
            for row in range(len(x)):
                product += x[row] * e[row]
            precision = 1 / (noise[b] * dispersion[j, b])
            h[t, side] += precision * squares[j, b]
            g[t, side] += precision * (product + squares[j, b] * m[t, side])

        for n in range(N_SUMS):
            for i in range(variances.shape[1]):
                sums[n, i] = other_stages[j, n, i] if len(other_stages) else 0.0
        _add_stages(h, g, variances, sums, determinants)
        divergence -= _shared_effects(sums, determinants, variances, weights[kind[j]], probabilities, shared)
        _stage_effects(h, g, variances, probabilities, shared, m, v)

        own_counts = counts[kind[j]]
        for i in range(len(probabilities)):
            own_counts[i] += probabilities[i]
        for t in range(len(m)):
            for side in range(2):
                divergence += g[t, side] * m[t, side] - h[t, side] * (m[t, side] ** 2 + v[t, side]) / 2
        for b in range(len(blocks)):
            start, stop, t, side = blocks[b]
            x, e, change = columns[j, start:stop], residual[start:stop], m[t, side] - before[t, side]
            for row in range(len(x)):
                e[row] -= change * x[row]
            expected_squares[b] += squares[j, b] * v[t, side]
    for b in range(len(blocks)):
        for row in range(blocks[b, 0], blocks[b, 1]):
            expected_squares[b] += residual[row] ** 2
    return divergence, expected_squares, counts
