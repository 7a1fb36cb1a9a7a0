"""The exact posterior of one term's coefficients, and a sweep that updates each term in turn. The loops are compiled.

Given the other terms, a term has at each stage the log likelihood `g theta - h theta^2 / 2` in the target (side 0) and
another in the sources (side 1), where g is its score and h its information. Within a component of the prior everything
is normal. So each stage's own effects are integrated out, which leaves a likelihood for the common effect c and the
sources' shift d,

    constant + g_c c + g_d d - (h_cc c^2 + 2 h_cd c d + h_dd d^2) / 2,

whose six coefficients add up over the stages. The time is thus linear in their number.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...solvers.compiling import compiled

N_SUMS = 6  # those coefficients


@compiled
def _add_stages(information: Floats, score: Floats, variances: Floats, sums: Floats) -> None:
    """Add to `sums`, six by components, what these stages say of c and d. Both arguments are stages by sides."""
    own, own_shift = variances[1], variances[3]
    constant, g_c, g_d, h_cc, h_cd, h_dd = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    for t in range(len(score)):
        h0, h1, g0, g1 = information[t, 0], information[t, 1], score[t, 0], score[t, 1]
        for i in range(len(own)):
            k1 = 1 / (1 + own_shift[i] * h1)  # what the own shift leaves of the sources' information
            h, g = h0 + k1 * h1, g0 + k1 * g1
            k = 1 / (1 + own[i] * h)  # and what the own effect leaves of both sides'
            constant[i] += (own_shift[i] * k1 * g1**2 + own[i] * k * g**2) / 2
            g_c[i] += k * g
            g_d[i] += k1 * (g1 - own[i] * k * h1 * g)
            h_cc[i] += k * h
            h_cd[i] += k * k1 * h1
            h_dd[i] += k * k1 * h1 * (1 + own[i] * h0)
        for i in range(len(own)):  # apart, since a logarithm would keep the loop above from being vectorised
            if own[i] or own_shift[i]:
                constant[i] -= np.log((1 + own[i] * h0) * (1 + own_shift[i] * h1) + own[i] * h1) / 2


@compiled
def _shared_effects(
    sums: Floats, variances: Floats, weights: Floats, probabilities: Floats, shared: Floats
) -> float:
    """Write each component's posterior probability, and into `shared` its means and covariances of c and d.

    Returns the term's log marginal likelihood.
    """
    common, shift = variances[0], variances[2]
    constant, g_c, g_d, h_cc, h_cd, h_dd = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    m_c, m_d, v_cc, v_cd, v_dd, exponent = shared[0], shared[1], shared[2], shared[3], shared[4], shared[5]
    for i in range(len(weights)):
        k_d = 1 / (1 + shift[i] * h_dd[i])
        v_d = shift[i] * k_d  # given c, d has this variance and the mean v_d g_d + slope c
        slope = -v_d * h_cd[i]
        g = g_c[i] + slope * g_d[i]
        k_c = 1 / (1 + common[i] * max(h_cc[i] + slope * h_cd[i], 0.0))
        v_cc[i] = common[i] * k_c
        v_cd[i] = slope * v_cc[i]
        v_dd[i] = v_d + slope * v_cd[i]
        m_c[i] = v_cc[i] * g
        m_d[i] = v_d * g_d[i] + slope * m_c[i]
        exponent[i] = constant[i] + (v_d * g_d[i] ** 2 + m_c[i] * g) / 2
        probabilities[i] = weights[i] * np.sqrt(k_c * k_d)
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
    own, own_shift = variances[1], variances[3]
    m_c, m_d, v_cc, v_cd, v_dd = shared[0], shared[1], shared[2], shared[3], shared[4]
    for t in range(len(score)):
        h0, h1, g0, g1 = information[t, 0], information[t, 1], score[t, 0], score[t, 1]
        m0 = m1 = s00 = s11 = s01 = 0.0
        for i in range(len(own)):
            k1 = 1 / (1 + own_shift[i] * h1)
            k = 1 / (1 + own[i] * (h0 + k1 * h1))
            slope = -own[i] * k * k1 * h1  # given c and d, the target's mean is k c + slope d + a constant
            target = k * m_c[i] + slope * m_d[i] + own[i] * k * (g0 + k1 * g1)
            source = k1 * (target + m_d[i] + own_shift[i] * g1)
            with_d = k * v_cd[i] + slope * v_dd[i]
            v0 = k * (k * v_cc[i] + slope * v_cd[i]) + slope * with_d + own[i] * k
            v1 = k1**2 * (v0 + 2 * with_d + v_dd[i]) + own_shift[i] * k1
            m0 += probabilities[i] * target
            m1 += probabilities[i] * source
            s00 += probabilities[i] * (v0 + target**2)
            s11 += probabilities[i] * (v1 + source**2)
            s01 += probabilities[i] * (k1 * (v0 + with_d) + target * source)
        mean[t, 0], mean[t, 1] = m0, m1
        variance[t, 0], variance[t, 1] = max(s00 - m0**2, 0.0), max(s11 - m1**2, 0.0)
        variance[t, 2] = s01 - m0 * m1


@compiled
def stage_sums(information: Floats, score: Floats, variances: Floats) -> Floats:
    """The six sums over these stages, for each term and component. Both arguments are terms by stages by sides."""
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
