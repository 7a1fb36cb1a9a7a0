"""Random-effect shrinkage where the L1 penalty is unsuited: tasks' levels, actions' levels, and small differences."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..solvers import Problem
from .tuning import quick_fit

# Offsets and slopes are fitted in turn. They seldom move after two rounds, and each round costs a path.
LEVEL_ROUNDS = 4
# The rounds end once no offset moves by this share of its standard error, which no estimate would notice.
LEVEL_PRECISION = 0.25
# A needless offset costs a small target much of what pooling gains. With this many standard deviations taken
# off Cochran's Q, two tasks' levels count as different from about 2.3 standard errors apart.
LEVEL_CAUTION = 3.0
# A tuned method estimates the levels anew once a task's has moved by this many standard errors. Resampling hardly
# ever moves one so far.
LEVEL_MOVE = 3.0
# The same caution for the differences in the pooled fit's terms, which makes a test at about 8%; and the target rows
# that each of those terms needs for least squares to judge it.
DIFFERENCE_CAUTION, ROWS_PER_DIFFERENCE = 1.5, 3


def group_means(values: Floats, weights: Floats, group: Ints, n_groups: int) -> Floats:
    """Weighted means, 0 for an empty group."""
    totals = np.bincount(group, weights, n_groups)
    return np.divide(
        np.bincount(group, weights * values, n_groups), totals, out=np.zeros(n_groups), where=totals > 0
    )


def _size(problem: Problem, coef: Floats) -> int:
    """The columns in a fit. A free one counts even if rounding makes its coefficient 0."""
    return int(((coef != 0) | (problem.factors == 0)).sum())


def _between_variance(means: Floats, variances: Floats, caution: float) -> float:
    """DerSimonian and Laird's estimate, less `caution` standard deviations of its statistic under none.

    With precisions w = 1 / variances, Q = sum(w (mean - weighted mean)^2) and df one less than the groups,

        between = max(Q - df - caution * sqrt(2 df), 0) / (sum(w) - sum(w^2) / sum(w))
    """
    df = len(means) - 1
    if df < 1:
        return 0.0
    unit = float(variances.min())  # keeps the products below in range
    precision = unit / variances
    statistic = precision @ (means - np.average(means, weights=precision)) ** 2 / unit
    excess = statistic - df - caution * np.sqrt(2 * df)
    pairs = precision[1:] @ np.cumsum(precision)[:-1]  # summed over pairs, so that nothing cancels
    return max(float(unit * excess * precision.sum() / (2 * pairs)), 0.0)


def _mean_variances(residual: Floats, weights: Floats, group: Ints, n_groups: int, df: int) -> Floats:
    """The sampling variance of each group's mean; infinite for an empty group."""
    n = int(np.count_nonzero(weights))
    noise = np.average(residual**2, weights=weights) * n / max(n - df, 1)
    totals = np.bincount(group, weights, n_groups)
    squares = np.bincount(group, weights**2, n_groups)
    return np.divide(noise * squares, totals**2, out=np.full(n_groups, np.inf), where=totals > 0)


@dataclass(frozen=True)
class TaskLevels:
    """How far each task's mean reward lies from the common model."""

    offsets: Floats  # taken from each task's response before pooling
    target_share: float  # how much of the target's mean residual the correction keeps
    noise: float  # the residual standard deviation

    def for_correction(self, factors: Floats, ridge: Floats) -> tuple[Floats, Floats]:
        """The correction's penalty factors and ridge, with the intercept's set."""
        factors, ridge = factors.copy(), ridge.copy()
        if self.target_share > 0:
            # A ridge r on the intercept keeps 1 / (1 + r) of the target's mean residual.
            factors[0], ridge[0] = 0.0, (1 - self.target_share) / self.target_share
        else:  # the tasks' levels look alike, so the intercept is corrected like any other term
            factors[0], ridge[0] = 1.0, 0.0
        return factors, ridge


def have_moved(before: Floats, residual: Floats, weights: Floats, task: Ints) -> bool:
    """Whether some task's mean residual lies LEVEL_MOVE standard errors from what it was."""
    means = group_means(residual, weights, task, len(before))
    variances = _mean_variances(residual - means[task], weights, task, len(before), len(before))
    return bool(((means - before) ** 2 > LEVEL_MOVE**2 * variances).any())


def task_levels(problem: Problem, task: Ints, n_tasks: int) -> TaskLevels:
    """Estimate the offsets, shrunk to nothing unless the tasks' levels plainly differ.

    offset_k = (mean residual of task k - centre) * between / (between + variance of that mean)
    """
    weights, design = problem.gram.weights, problem.gram.design
    offsets, share = np.zeros(n_tasks), np.zeros(n_tasks)
    for _ in range(LEVEL_ROUNDS):
        coef = quick_fit(Problem(problem.gram, problem.y - offsets[task], problem.factors, problem.ridge))
        residual = problem.y - design.dot(coef)
        means = group_means(residual, weights, task, n_tasks)
        present = np.bincount(task, weights, n_tasks) > 0
        df = _size(problem, coef) + int(present.sum()) - 1
        variances = _mean_variances(residual - means[task], weights, task, n_tasks, df)
        variances = np.maximum(variances, 1e-24 * problem.square + 1e-150)
        between = np.full(n_tasks, _between_variance(means[present], variances[present], LEVEL_CAUTION))
        precision = 1 / (variances + between)
        centre = np.average(means, weights=precision)
        if present[0] and present[1:].any():  # the target may stand apart from sources that agree
            pair = np.array([means[0], np.average(means[1:], weights=precision[1:])])
            spread = np.array([variances[0], 1 / precision[1:].sum()])
            between[0] = max(between[0], _between_variance(pair, spread, LEVEL_CAUTION))
            centre = np.average(means, weights=1 / (variances + between))
        share = between / (between + variances)
        previous, offsets = offsets, share * (means - centre)
        if (np.abs(offsets - previous) <= LEVEL_PRECISION * np.sqrt(variances)).all():
            break
    n = problem.gram.n
    noise = np.sqrt(problem.gram.mean((residual - offsets[task]) ** 2) * n / max(n - _size(problem, coef), 1))
    return TaskLevels(offsets, float(share[0]), float(noise))


def action_ridge(problem: Problem, columns: Bools) -> Floats:
    """The ridge that treats the main effects of three or more actions as random effects.

    Left free, a rarely taken action wins the maximum by luck; under the L1 penalty, actions tie exactly.
    A prior variance `between` on an action's effect is the ridge `noise / (between * n)` on a 0/1 column.
    """
    gram, design = problem.gram, problem.gram.design
    coef = quick_fit(problem)
    residual = problem.y - design.dot(coef)
    effects = group_means(design.dot(coef * columns), gram.weights, design.action, design.n_actions)
    variances = _mean_variances(residual, gram.weights, design.action, design.n_actions, _size(problem, coef))
    seen = np.isfinite(variances)
    noise = gram.mean(residual**2)
    if noise <= 1e-20 * problem.square:
        return np.zeros(len(columns))
    # The floor keeps half of a typical action's estimated effect, however alike the actions look.
    between = max(
        _between_variance(effects[seen], variances[seen], 0.0), noise * seen.sum() / gram.effective_n
    )
    ridge = np.zeros(len(columns))
    for j in np.flatnonzero(columns):
        by_action = design.take([0]).q_values(np.eye(1, len(columns), int(j))[0])[0, seen]
        ridge[j] = np.ptp(by_action) ** 2 * noise / (between * gram.effective_n)
    return ridge


def with_difference_ridge(problem: Problem, columns: Bools) -> Problem:
    """The correction's problem, with a ridge in place of the L1 penalty on these columns if together they differ.

    The lasso looks for one large difference at a time, and misses several moderate ones. Least squares on the k
    columns estimates each difference d with a variance v. As random effects the differences have the variance

        between = (sum(d^2 / v) - k - DIFFERENCE_CAUTION sqrt(2 k)) / sum(1 / v),

    and if that is positive a column gets the ridge `2 noise / (n (between + d^2))`. So a large difference
    is shrunk less.
    """
    gram, n = problem.gram, problem.gram.effective_n
    fitted = np.union1d(0, np.flatnonzero(columns | (problem.factors == 0)))
    if not columns.any() or ROWS_PER_DIFFERENCE * len(fitted) > n:
        return problem
    inverse = np.linalg.pinv(gram.columns(fitted)[:, fitted], 1e-10, hermitian=True)
    estimate = inverse @ problem.cross[fitted]
    unexplained = problem.square - float(estimate @ problem.cross[fitted])
    noise_per_row = max(unexplained, 1e-12 * problem.square + 1e-150) / (n - len(fitted))
    is_judged = columns[fitted] & (np.diag(inverse) > 1e-10)
    precisions, k = 1 / (noise_per_row * np.diag(inverse)[is_judged]), is_judged.sum()
    excess = precisions @ estimate[is_judged] ** 2 - k - DIFFERENCE_CAUTION * np.sqrt(2 * k)
    if excess <= 0:
        return problem
    variances = (excess / precisions.sum() + estimate[is_judged] ** 2) / 2
    factors, ridge, at = problem.factors.copy(), problem.ridge.copy(), fitted[is_judged]
    factors[at], ridge[at] = 0, noise_per_row / variances
    return replace(problem, factors=factors, ridge=ridge)
