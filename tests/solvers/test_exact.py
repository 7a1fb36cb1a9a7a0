import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from transq.solvers import TOLERANCE, Design, Problem, exact, solve
from transq.solvers.convex import minimiser


def regression(n, p, seed, duplicates=False):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    if duplicates:
        x[:, 5], x[:, 6], x[:, 7], x[:, 8] = x[:, 0], -x[:, 1], x[:, 2] + x[:, 3], 0
    return x, x[:, :4] @ [2, -1, 1, 0.5] + rng.standard_normal(n), rng.uniform(0.2, 2, n)


def violation(x, y, w, coef, thresholds):
    """The optimality conditions, from the rows."""
    gradient = x.T @ (w * (y - x @ coef)) / w.sum()
    return np.where(coef != 0, abs(gradient - thresholds * np.sign(coef)), abs(gradient) - thresholds).max()


def by_cvxpy(x, y, w, thresholds, ridge=0.0):
    b = cp.Variable(x.shape[1])
    loss = cp.sum_squares(cp.multiply(np.sqrt(w), y - x @ b)) / (2 * w.sum())
    penalty = cp.norm1(cp.multiply(thresholds, b)) + cp.sum(cp.multiply(ridge, cp.square(b))) / 2
    cp.Problem(cp.Minimize(loss + penalty)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return b.value


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
@pytest.mark.parametrize("duplicates", [False, True])
@pytest.mark.parametrize(("n", "p"), [(200, 20), (25, 80)])
@pytest.mark.parametrize("penalty", [0.3, 0.003])
def test_solutions_are_optimal_with_exact_zeros(n, p, duplicates, scale, penalty):
    x, y, w = regression(n, p, n + p, duplicates)
    solution = solve(Problem.plain(Design.from_dense(x).gram(w), y * scale), penalty * scale)
    assert solution.violation <= TOLERANCE
    assert violation(x, y, w, solution.coef / scale, penalty) < 1e-10
    assert (solution.coef == 0).any() or penalty < 0.01


def test_orthogonal_columns_give_soft_thresholding():
    x = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 4)))[0] * np.sqrt(50)
    solution = solve(Problem.plain(Design.from_dense(x).gram(np.ones(50)), x @ [3, -1, 0.4, 0]), 0.5)
    np.testing.assert_allclose(solution.coef, [2.5, -0.5, 0, 0], atol=1e-12)
    np.testing.assert_allclose(solution.relaxed(1), [3, -1, 0, 0], atol=1e-12)


@pytest.mark.parametrize(("n", "p"), [(120, 15), (20, 40)])
def test_the_path_agrees_with_cvxpy(n, p):
    x, y, w = regression(n, p, 1)
    factors = np.append([0, 0], np.random.default_rng(2).uniform(0.3, 3, p - 2))
    ridge = np.append([0, 0.4], np.zeros(p - 2))
    path = Problem(Design.from_dense(x).gram(w), y, factors, ridge).path()
    assert path.sizes[0] == 2 < path.sizes[-1]
    for penalty, coef in list(zip(path.penalties, path.lasso, strict=True))[::4]:
        np.testing.assert_allclose(coef, by_cvxpy(x, y, w, penalty * factors, ridge), atol=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_the_path_is_optimal_on_degenerate_binary_designs(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(4, 30), rng.integers(3, 50)
    x, y, w = 1.0 * rng.integers(2, size=(n, p)), 1.0 * rng.integers(3, size=n), np.ones(n)
    problem = Problem.plain(Design.from_dense(x).gram(w), y)
    for penalty in (0.2, 0.02, 0.001):
        for through_cvxpy in (True, False):
            assert violation(x, y, w, solve(problem, penalty, exact=through_cvxpy).coef, penalty) < 1e-8


def test_cvxpy_finds_the_solution_from_a_wrong_working_set():
    x, y, w = regression(60, 30, 3)
    solution = exact._working_set(Problem.plain(Design.from_dense(x).gram(w), y), 0.1, np.eye(30)[29])
    np.testing.assert_allclose(solution.coef, by_cvxpy(x, y, w, np.full(30, 0.1)), atol=1e-6)


def test_a_wrong_start_is_not_accepted():
    x, y, w = regression(60, 10, 4)
    problem = Problem.plain(Design.from_dense(x).gram(w), y)
    np.testing.assert_allclose(
        solve(problem, 0.1, exact=False, start=np.eye(10)[9]).coef, solve(problem, 0.1).coef
    )


@pytest.mark.parametrize("n", [12, 300])  # from the rows, and from moments
def test_a_factored_design_acts_as_its_dense_matrix(n):
    rng = np.random.default_rng(n)
    maps = sparse.csc_array(rng.standard_normal((3 * 4, 7)) * (rng.random((12, 7)) < 0.4))
    design = Design(rng.standard_normal((n, 4)), rng.integers(3, size=n), maps)
    x = np.einsum("iq,iqp->ip", design.states, maps.toarray().reshape(3, 4, 7)[design.action])
    w, coef = rng.random(n), rng.standard_normal(7)
    gram, expected = design.gram(w), x.T @ (w[:, None] * x) / w.sum()
    np.testing.assert_allclose(design.dense(), x, atol=1e-12)
    np.testing.assert_allclose(gram.columns(np.arange(7)), expected, atol=1e-12)
    np.testing.assert_allclose(gram.diagonal, np.diag(expected), atol=1e-12)
    np.testing.assert_allclose(gram.dot(coef), expected @ coef, atol=1e-12)
    np.testing.assert_allclose(design.q_values(coef)[np.arange(n), design.action], x @ coef, atol=1e-12)


def test_a_reused_cvxpy_problem_forgets_the_last_one():
    """For an identity matrix the lasso is soft thresholding."""
    rng = np.random.default_rng(0)
    for k in (7, 3, 8, 1, 9, 60):
        cross, thresholds = rng.normal(size=k), rng.uniform(size=k)
        expected = np.sign(cross) * np.maximum(np.abs(cross) - thresholds, 0)
        np.testing.assert_allclose(
            minimiser(np.eye(k), cross, thresholds, is_retry=False), expected, atol=1e-7
        )
