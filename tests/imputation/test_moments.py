import numpy as np
import pytest
from scipy.special import expit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LinearRegression

from transq.imputation import Moments

COVARIANCE = np.array([[1, 0.6, 0.5, 0.2], [0.6, 1, 0.5, 0.5], [0.5, 0.5, 1, 0.5], [0.2, 0.5, 0.5, 1]])
ALL = np.ones(4, bool)


def normal(n, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(4), COVARIANCE, n)


def learn(x, copies=None):
    return Moments.learn(x, np.ones(len(x)) if copies is None else copies, 8, x.shape[1])


def test_one_gap_is_filled_as_scikit_learn_fills_it():
    x = normal(5000) * [1, 10, 0.1, 3] + [0, 60, 5, -2]
    new = x[:40].copy()
    new[np.arange(40), np.arange(40) % 4] = np.nan
    peer = IterativeImputer(LinearRegression(), max_iter=1, tol=1e9).fit(x)
    np.testing.assert_allclose(learn(x).filled(new, ALL)[0], peer.transform(new), rtol=1e-8)


def test_several_gaps_get_the_normal_conditional_mean():
    x = normal(20_000)
    mean, covariance = x.mean(axis=0), np.cov(x.T)
    expected = mean[:2] + covariance[:2, 2:] @ np.linalg.solve(covariance[2:, 2:], [1.0, -0.5] - mean[2:])
    found = learn(x).filled(np.array([[np.nan, np.nan, 1.0, -0.5]]), ALL)[0]
    np.testing.assert_allclose(found[0, :2], expected, rtol=1e-8)


def test_gaps_that_depend_on_another_column_do_not_bias_the_moments():
    x = normal(20_000)
    x[np.random.default_rng(1).random(len(x)) < expit(2 * x[:, 0]), 1] = np.nan
    moments = learn(x)
    assert np.nanmean(x[:, 1]) < -0.3
    assert abs(moments.mean[1]) < 0.04
    np.testing.assert_allclose(moments.correlation, COVARIANCE, atol=0.04)


def test_a_column_that_nothing_predicts_is_seldom_given_any_spread():
    spreads = []
    for seed in range(40):
        x = np.random.default_rng(seed).normal(size=(80, 50))
        spreads.append(np.abs(learn(x).slopes(0, np.arange(50) == 0)).sum())
    assert np.count_nonzero(spreads) <= 2


def test_copies_count_as_repeated_rows_and_fills_keep_to_the_range():
    x, copies = normal(200), np.random.default_rng(2).integers(3, size=200)
    x[::5, 1] = np.nan
    new = np.array([[100, np.nan, 0, 0], [0.3, np.nan, np.nan, 1]])
    found = learn(x, 1.0 * copies).filled(new, ALL)[0]
    np.testing.assert_allclose(found, learn(np.repeat(x, copies, axis=0)).filled(new, ALL)[0])
    assert found[0, 1] == np.nanmax(x[copies > 0, 1])


@pytest.mark.parametrize("seed", range(10))
def test_awkward_columns_give_finite_fills(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rng.integers(10, 40), 30))
    x[:, 1], x[:, 2], x[:, 3], x[:, 4] = x[:, 0], 7, x[:, 0] + x[:, 5], 1e9 + x[:, 4]
    x[rng.random(x.shape) < rng.uniform(0.1, 0.6)] = np.nan
    moments = Moments.learn(x, np.ones(len(x)), 1, 30)
    filled = moments.filled(x, np.ones(30, bool))[0]
    assert np.isfinite(filled[:, ~np.isnan(x).all(axis=0)]).all()
    np.testing.assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)])
