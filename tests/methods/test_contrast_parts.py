"""The pieces of the model of the contrasts, each against a plain computation."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.discrete.discrete_model import MNLogit

from transq.methods.contrasts.differences import Differences
from transq.methods.contrasts.evidence import Centred, Evidence, Information
from transq.methods.contrasts.posterior import Posterior
from transq.methods.contrasts.prior import _log_products, learn_variances
from transq.methods.contrasts.stepwise import stepwise
from transq.methods.logit import FLAT_PRIOR, chances_of, fit_logit
from transq.solvers import Design


@pytest.mark.parametrize("is_randomised", [True, False])
@pytest.mark.parametrize("n", [4, 60])
def test_the_evidence_is_that_of_the_centred_columns(is_randomised, n):
    rng = np.random.default_rng(0)
    states, action, w = (
        np.column_stack([np.ones(n), rng.normal(size=(n, 2))]),
        np.arange(n) % 3,
        rng.random(n),
    )
    design = Design(
        states, action, sparse.csc_array(np.kron(rng.normal(size=(3, 2)), rng.normal(size=(3, 3))))
    )
    chances = np.tile([0.2, 0.3, 0.5], (n, 1)) if is_randomised else rng.dirichlet([2, 2, 2], n)
    z = design.dense() - sum(chances[:, [a]] * design.under(a).dense() for a in range(3))
    centred, residual = Centred(states, action, chances, w, Differences.of(design)), rng.normal(size=n)

    assert_allclose(Information.of([centred], 6).rows(np.arange(6)), (z.T * w) @ z, atol=1e-10)
    assert_allclose(centred.score(residual), z.T @ (w * residual))
    assert_allclose(centred.squares(residual**2), residual**2 @ z**2)
    columns, explained = centred.absorbed(Design.from_dense(states), np.array([0, 2]), residual)
    x = states[:, [0, 2]]
    hat = (x.T * w).T @ np.linalg.solve((x.T * w) @ x, x.T * w)
    assert_allclose(columns.T @ columns, z.T @ hat @ z, atol=1e-10)
    assert_allclose(explained @ columns, residual @ hat @ z, atol=1e-10)


def test_the_posterior_is_that_of_one_large_normal_model():
    """Three stages with four effects for each of two groups. The last stage shares only two of its terms."""
    rng, p = np.random.default_rng(1), 4
    link = {0: np.arange(8), 1: np.arange(8), 2: np.array([1, 0, -1, -1, 5, 4, -1, -1])}
    posterior = Posterior(link, 8)
    posterior.common_variance = rng.random(8) * (rng.random(8) < 0.7)
    information, score = np.zeros((32, 32)), np.zeros(32)  # of the common effects, and then each stage's own
    for t in link:
        roots, scores = rng.normal(size=(2, 9, p)), rng.normal(size=(2, p))
        grams = [Information(r.T @ r, False, (r**2).sum(axis=0), np.zeros((0, p))) for r in roots]
        posterior.evidence[t] = Evidence(grams, np.ones(2), scores, np.ones((2, p)), np.ones(2))
        posterior.variance[t] = rng.random(8) * (rng.random(8) < 0.6)
        effects = np.hstack([link[t][:, None] == np.arange(8), np.eye(24)[8 * t : 8 * t + 8]])
        for g, contrasts in enumerate([effects[:p], effects[:p] + effects[p:]]):
            information += contrasts.T @ grams[g].matrix @ contrasts
            score += scores[g] @ contrasts
    posterior.solve(link)
    prior = np.concatenate([posterior.common_variance, *posterior.variance.values()])

    def covariance(variances):
        return variances[:, None] * np.linalg.inv(np.eye(32) + information * variances)

    mean = covariance(prior) @ score
    for t in link:
        common, own = posterior.means(t)
        assert_allclose(common, np.where(link[t] < 0, 0, mean[link[t]]), atol=1e-10)
        assert_allclose(own, mean[8 + 8 * t : 16 + 8 * t], atol=1e-10)

    found = np.hstack([posterior.common_likelihood(), *map(posterior.own_likelihood, link)])
    for j in range(32):  # with all the other effects integrated out
        gain = information[j] @ covariance(np.where(np.arange(32) == j, 0, prior))
        assert_allclose(
            found[:2, j], [information[j, j] - gain @ information[j], score[j] - gain @ score], atol=1e-8
        )


def shrinkage(estimates, chance_of_none=0.5):
    """The share of each estimate that is kept, if their standard errors are 1."""
    ones = np.ones((1, len(estimates)))
    (variances,) = learn_variances(ones, estimates[None], np.zeros(len(estimates), bool), chance_of_none)
    return variances / (1 + variances)


@pytest.mark.parametrize("lowest", [-0.01, -8, -300])
def test_long_products_of_chances_do_not_underflow(lowest):
    chances = 10 ** np.random.default_rng(0).uniform(lowest, 0, (20, 3000))
    chances[:, 1::7] = 10.0**lowest
    assert_allclose(_log_products(chances), np.log(chances).sum(axis=1), rtol=1e-12)


def test_the_prior_finds_dense_sparse_and_absent_effects():
    rng = np.random.default_rng(2)
    assert_allclose(np.median(shrinkage(rng.normal(0, 2, 400))), 3 / 4, atol=0.05)
    kept = shrinkage(np.append([8, -8, 8], rng.normal(size=200)))
    assert kept[:3].min() > 0.9 and np.median(kept[3:]) < 0.1
    assert not shrinkage(0.7 * rng.normal(size=50)).any()


def test_a_flat_logit_is_maximum_likelihood():
    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    action = np.argmax(x @ rng.normal(size=(3, 3)) + rng.gumbel(size=(300, 3)), axis=1)
    coef = fit_logit(x, np.eye(3)[action], np.ones(300), np.zeros((300, 3)), np.full(3, FLAT_PRIOR))
    assert_allclose(chances_of(x @ coef), MNLogit(action, x).fit(disp=0).predict(), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_stepwise_search_reaches_the_best_subset(seed):
    rng, n = np.random.default_rng(seed), 40
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 6))])
    y, charges = x[:, 1] - x[:, 4] + rng.normal(size=n), np.append(0, np.full(6, 5.0))

    def criterion(chosen):
        k = chosen.sum()
        return (
            n * np.log(np.linalg.lstsq(x[:, chosen], y, rcond=None)[1][0])
            + charges @ chosen
            + 2 * k**2 / (n - k - 1)
        )

    best = min(
        (np.array([True, *rest]) for rest in itertools.product([False, True], repeat=6)), key=criterion
    )
    assert (stepwise(Design.from_dense(x).gram(np.ones(n)), y, np.arange(7) == 2, charges, 20) == best).all()
