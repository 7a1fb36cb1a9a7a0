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


@compiled
def _add_stages(information: Floats, score: Floats, variances: Floats, sums: Floats) -> None:
    """Add to `sums`, three by components, what these stages say of c. Both arguments are stages by sides."""
    own, shift = variances[1], variances[2]
    constant, g_c, h_c = sums[0], sums[1], sums[2]
    for t in range(len(score)):
        h0, h1, g0, g1 = information[t, 0], information[t, 1], score[t, 0], score[t, 1]
        for i in range(len(own)):
            k1 = 1 / (1 + shift[i] * h1)  # what the shift leaves of the sources' information
            h, g = h0 + k1 * h1, g0 + k1 * g1
            k = 1 / (1 + own[i] * h)  # and what the own effect leaves of both sides'
            constant[i] += (shift[i] * k1 * g1**2 + own[i] * k * g**2) / 2
            g_c[i] += k * g
            h_c[i] += k * h
        for i in range(len(own)):  # apart, since a logarithm would keep the loop above from being vectorised
            if own[i] or shift[i]:
                constant[i] -= np.log((1 + own[i] * h0) * (1 + shift[i] * h1) + own[i] * h1) / 2


@compiled
def _shared_effects(
    sums: Floats, variances: Floats, weights: Floats, probabilities: Floats, shared: Floats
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
        probabilities[i] = weights[i] * np.sqrt(k_c)
    top = -np.inf
    for i in range(len(weights)):
        if weights[i]:
            top = max(top, exponent[i])
    for i in range(len(weights)):
        if weights[i]:
            probabilities[i] *= np.exp(max(exponent[i] - top, -200.0))  # smaller numbers only slow the sums
    total = probabilities.sum()
    probabilities /= total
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
    sums = np.zeros((len(score), N_SUMS, variances.shape[1]))
    for j in range(len(score)):
        _add_stages(information[j], score[j], variances, sums[j])
    return sums


@compiled
def log_marginal(sums: Floats, variances: Floats, weights: Floats) -> float:
    """The sum of the terms' log marginal likelihoods, from their `stage_sums`. `weights` is terms by components."""
    shared, probabilities, total = np.empty(sums.shape[1:]), np.empty(variances.shape[1]), 0.0
    for j in range(len(sums)):
        total += _shared_effects(sums[j], variances, weights[j], probabilities, shared)
    return total


@compiled
def moments(information: Floats, score: Floats, variances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each term's posterior means and variances, as `_stage_effects` gives them, with the scores held fixed."""
    sums, probabilities = stage_sums(information, score, variances), np.empty(variances.shape[1])
    shared, mean, variance = np.empty(sums.shape[1:]), np.empty(score.shape), np.empty((*score.shape[:2], 3))
    for j in range(len(sums)):
        _shared_effects(sums[j], variances, weights[j], probabilities, shared)
        _stage_effects(information[j], score[j], variances, probabilities, shared, mean[j], variance[j])
    return mean, variance


@compiled
def sweep(
    order: Ints,
    data: tuple[Floats, Floats, Ints, Floats],
    prior: tuple[Floats, Floats, Ints, Floats],
    posterior: tuple[Floats, Floats, Floats, Floats, Floats],
) -> float:
    """Give each term in turn its exact posterior, with the others at their means, and keep the residual up to date.

    `Posterior.ascend` names the arguments. Returns the Kullback-Leibler divergence of the posterior from the prior.
    """
    columns, residual, blocks, noise = data  # the noise is by term and block
    variances, weights, kind, other_stages = prior
    information, score, probabilities, mean, variance = posterior
    sums, shared = np.empty((N_SUMS, variances.shape[1])), np.empty((N_SUMS, variances.shape[1]))
    before, divergence = np.empty(mean.shape[1:]), 0.0
    for j in order:
        h, g, m, v = information[j], score[j], mean[j], variance[j]
        for t in range(len(m)):
            for side in range(2):
                before[t, side], g[t, side] = m[t, side], h[t, side] * m[t, side]
        for b in range(len(blocks)):
            start, stop, t, side = blocks[b]
            x, e, product = columns[j, start:stop], residual[start:stop], 0.0
            for row in range(len(x)):
                product += x[row] * e[row]
            g[t, side] += product / noise[j, b]

        for n in range(N_SUMS):
            for i in range(variances.shape[1]):
                sums[n, i] = other_stages[j, n, i] if len(other_stages) else 0.0
        _add_stages(h, g, variances, sums)
        divergence -= _shared_effects(sums, variances, weights[kind[j]], probabilities[j], shared)
        _stage_effects(h, g, variances, probabilities[j], shared, m, v)

        for t in range(len(m)):
            for side in range(2):
                divergence += g[t, side] * m[t, side] - h[t, side] * (m[t, side] ** 2 + v[t, side]) / 2
        for b in range(len(blocks)):
            start, stop, t, side = blocks[b]
            x, e, change = columns[j, start:stop], residual[start:stop], m[t, side] - before[t, side]
            for row in range(len(x)):
                e[row] -= change * x[row]
    return divergence
