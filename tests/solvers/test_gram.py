"""Gram matrices from moments, from rows and from other Gram matrices, against the design written out."""

import numpy as np
import pytest
from scipy import sparse

from transq.solvers import Design, Gram, Problem, times_sparse

NO_MOMENTS = np.empty((0, 0, 0))


def factored(n, q, p, seed):
    """Three actions, and columns that each mix a few state columns."""
    rng = np.random.default_rng(seed)
    states = np.column_stack([np.ones(n), rng.normal(size=(n, q - 1))])
    maps = rng.normal(size=(3 * q, p)) * (rng.random((3 * q, p)) < 1 / q)
    maps[::q] += rng.normal(size=(3, p))
    weights = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.9)
    return Design(states, rng.integers(3, size=n), sparse.csc_array(maps)), weights, rng


def written_out(gram):
    x = gram.design.dense()
    return (x.T * gram.weights) @ x / gram.weights.sum()


@pytest.mark.parametrize("has_moments", [True, False])
def test_columns_and_entries_are_those_of_the_dense_design(has_moments):
    design, weights, rng = factored(90, 30, 200, 0)

    def gram_of(w):
        return Gram(design, w, design.moments(w) if has_moments else NO_MOMENTS)

    whole, part = gram_of(weights), gram_of(weights * (np.arange(90) < 15))
    rest = whole - part
    for gram in (whole, part, rest, rest.extended(part), whole - gram_of(0 * weights)):
        expected = written_out(gram)
        for size in (3, 150, 40):  # with repeats, and columns that are in stock already
            columns, others = rng.integers(200, size=(2, size))
            np.testing.assert_allclose(gram.columns(columns), expected[columns], atol=1e-11)
            np.testing.assert_allclose(gram.entries(columns, others), expected[columns, others], atol=1e-11)
        np.testing.assert_allclose(gram.diagonal, np.diag(expected), atol=1e-11)


def test_a_wide_path_is_optimal_on_every_column_and_forms_few():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(120, 1500))
    y, fold = x[:, :5].sum(axis=1) + rng.normal(size=120), np.arange(120) % 10
    factors = np.where(np.arange(1500) % 7 == 6, np.inf, rng.uniform(0.8, 1.2, 1500))
    design = Design.from_dense(x)
    whole = design.gram(np.ones(120))
    for f in range(3):
        gram = whole - design.gram(1.0 * (fold == f))
        path = Problem(gram, y, factors, np.zeros(1500)).path()
        assert path.sizes[-1] > 32  # so it had to stop for more columns
        gradients = (y - path.lasso @ x.T)[:, fold != f] @ x[fold != f] / 108
        ratios = np.abs(gradients) / np.outer(path.penalties, factors)
        assert ratios.max() < 1 + 1e-9
        np.testing.assert_allclose(ratios[path.lasso != 0], 1, atol=1e-9)
    assert whole.stock.size < 600


def test_the_sparse_product_takes_states_in_any_layout():
    design, *_ = factored(90, 30, 200, 0)
    maps = design.maps[:30]
    for states in (design.states, np.asfortranarray(design.states), design.states[::3]):
        np.testing.assert_allclose(times_sparse(states, maps), states @ maps.toarray(), atol=1e-12)
