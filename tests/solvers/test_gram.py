"""Gram matrices from moments, from rows and from other Gram matrices, against the design written out."""

import numpy as np
import pytest
from scipy import sparse

from transq.solvers import Design, Gram, Problem
from transq.solvers.maps import identity_columns, product, side_by_side

NO_MOMENTS = np.empty((0, 0, 0))


def factored(n, q, p, seed):
    """Three actions, and columns that each mix a few state columns."""
    rng = np.random.default_rng(seed)
    states = np.column_stack([np.ones(n), rng.normal(size=(n, q - 1))])
    maps = rng.normal(size=(3 * q, p)) * (rng.random((3 * q, p)) < 1 / q)
    maps[::q] += rng.normal(size=(3, p))
    weights = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.9)
    return Design(states, rng.integers(3, size=n), sparse.csc_array(maps)), weights, rng


def under_each_action(design):
    """Actions by rows by columns."""
    return design.states @ design.maps.toarray().reshape(design.n_actions, -1, design.n_columns)


def written_out(gram):
    x = under_each_action(gram.design)[gram.design.action, np.arange(gram.design.n_rows)]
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


def test_a_design_is_written_out_from_states_in_any_layout():
    design, weights, _ = factored(90, 30, 200, 0)
    expected = under_each_action(design)[design.action, np.arange(90)]
    for states in (design.states, np.asfortranarray(design.states)):
        np.testing.assert_allclose(Design(states, design.action, design.maps).dense(), expected, atol=1e-12)
    np.testing.assert_allclose(design.sums_of_squares(weights), weights @ expected**2, atol=1e-10)


def test_mixed_actions_give_the_weighted_sums_of_the_rows():
    design, _, rng = factored(40, 6, 15, 1)
    shares = rng.normal(size=(5, 3))
    mixed = Design(design.states, design.action, design.mixed_maps(shares))
    expected = np.tensordot(shares, under_each_action(design), 1)
    np.testing.assert_allclose(under_each_action(mixed), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_unchecked_matrices_are_valid_and_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    left, right = (
        rng.integers(-1, 2, shape) * (rng.random(shape) < 0.4) for shape in ((9, 7), (7, 2 * seed))
    )
    picks = rng.integers(7, size=4)
    matrix = sparse.csc_array(left)
    found = side_by_side(
        [product(matrix, sparse.csc_array(right)), product(matrix, identity_columns(picks, 7))]
    )
    found.check_format(full_check=True)
    expected = np.hstack([left @ right, left[:, picks]])
    np.testing.assert_array_equal(found.toarray(), expected)
    assert found.nnz == np.count_nonzero(expected)


def test_a_product_drops_what_rounding_left_of_a_zero():
    assert product(sparse.csc_array([[0.1, 0.2, -0.3]]), sparse.csc_array(np.ones((3, 1)))).nnz == 0
