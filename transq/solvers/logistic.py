"""The logistic lasso, by proximal Newton steps that are each a weighted lasso."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Floats, Ints
from .design import NO_MOMENTS, Design, Gram
from .exact import TOLERANCE, Solution, solve
from .problem import Problem, excess_gradient

# A problem that has a solution reaches it in under ten steps. Under separation each step adds about 1 to some
# log odds, for ever.
MOST_NEWTON_STEPS = 25
# The weak prior: the standard deviation of a standardised column's log odds ratio, and that of the constant.
SLOPE_PRIOR, CONSTANT_PRIOR = 2.5, 10.0
_SETTLED = 1e-6  # a step that moves no log odds further leaves an error of its square
_FLATTEST = 1e-12  # the least curvature of a row, which keeps its working response finite


def curvature_at(log_odds: Floats) -> Floats:
    """`mu (1 - mu)`."""
    return np.maximum(special.expit(log_odds) * special.expit(-log_odds), _FLATTEST)


def working_response(log_odds: Floats, y: Floats) -> Floats:
    """`eta + (y - mu) / v`, whose least squares fit with the weights v is a Newton step."""
    return log_odds + (y - special.expit(log_odds)) / curvature_at(log_odds)


@dataclass(frozen=True)
class LogisticProblem:
    """Minimise  sum(w (log(1 + exp(eta)) - y eta)) / sum(w) + lambda sum(factors |b|) + sum(ridge b^2) / 2,

    where `eta = offset + X b`, and y lies between 0 and 1. The factors are as in `Problem`.
    """

    design: Design
    weights: Floats
    y: Floats
    offset: Floats
    factors: Floats
    ridge: Floats

    def on_rows_in_use(self) -> LogisticProblem:
        rows = np.flatnonzero(self.weights)
        if len(rows) == len(self.weights):
            return self
        given = (self.design.take(rows), self.weights[rows], self.y[rows], self.offset[rows])
        return LogisticProblem(*given, self.factors, self.ridge)

    def on_columns(self, columns: Ints) -> LogisticProblem:
        return replace(
            self, design=self.design.select(columns), factors=self.factors[columns], ridge=self.ridge[columns]
        )

    def unpenalised(self, coef: Floats) -> LogisticProblem:
        """Without the L1 penalty, on the free columns and those that `coef` has."""
        return replace(self, factors=np.where((coef != 0) | (self.factors == 0), 0.0, np.inf))

    def with_prior(self, strength: float = 1.0) -> LogisticProblem:
        """With the weak prior, at this multiple of its precision. It makes every solution finite."""
        w = self.weights
        variances = self._squares - (self.design.tdot(w) / w.sum()) ** 2
        is_constant = variances <= 1e-10 * self._squares
        precision = np.where(is_constant, self._squares / CONSTANT_PRIOR**2, variances / SLOPE_PRIOR**2)
        return replace(self, ridge=self.ridge + strength * precision * (w @ w) / w.sum() ** 2)

    @cached_property
    def _squares(self) -> Floats:
        return Gram(self.design, self.weights, NO_MOMENTS).diagonal

    def log_odds(self, coef: Floats) -> Floats:
        return self.offset + self.design.dot(coef)

    def objective(self, coef: Floats, penalty: float) -> float:
        eta, active = self.log_odds(coef), coef != 0
        loss = np.average(np.logaddexp(0, eta) - self.y * eta, weights=self.weights)
        return float(loss + penalty * self.factors[active] @ np.abs(coef[active]) + self.ridge @ coef**2 / 2)

    def violations(self, coef: Floats, penalty: float) -> Floats:
        """By how much each column breaks its optimality condition, relative to |column|."""
        residual = self.weights * (self.y - special.expit(self.log_odds(coef))) / self.weights.sum()
        excess = excess_gradient(self.design.tdot(residual) - self.ridge * coef, coef, self.factors, penalty)
        sizes = np.sqrt(self._squares + self.ridge)
        return np.divide(excess, sizes, out=np.zeros_like(excess), where=sizes > 1e-12 * sizes.max())

    def quadratic(self, coef: Floats) -> tuple[Problem, float]:
        """The weighted lasso that approximates this at `coef`, and the mean curvature, which divides its penalty.

        With `v = mu (1 - mu)`, its weights are `w v` and its response is `X b + (y - mu) / v`.
        """
        eta = self.log_odds(coef)
        v = curvature_at(eta)
        gram, mean = self.design.gram(self.weights * v), float(np.average(v, weights=self.weights))
        response = working_response(eta, self.y) - self.offset
        return Problem(gram, response, self.factors, self.ridge / mean), mean


def solve_logistic(
    problem: LogisticProblem, penalty: float, start: Floats, *, exact: bool = True, refits: bool = True
) -> Solution:
    """Solve at one penalty. If the free columns separate the outcomes, the weak prior is added.

    With `exact`, cvxpy solves the last Newton step, of which the solution is the fixed point. Either way the
    certificate is the logistic problem's own, on every column. Without `refits` the refit is the solution.
    """
    problem, coef = _finite(problem.on_rows_in_use(), penalty, start)
    stands_in = False
    if exact:
        support = np.union1d(0, np.flatnonzero((coef != 0) | (problem.factors == 0)))
        local, curvature = problem.on_columns(support).quadratic(coef[support])
        found, confirmed = solve(local, penalty / curvature), np.zeros(len(coef))
        confirmed[support] = found.coef
        stands_in = found.stands_in or problem.violations(confirmed, penalty).max() > TOLERANCE
        coef = coef if stands_in else confirmed
    refit = _finite(problem.unpenalised(coef), 0.0, coef)[1] if refits and penalty else coef
    return Solution(coef, refit, float(problem.violations(coef, penalty).max()), bool(stands_in))


def is_separated(problem: LogisticProblem, coef: Floats) -> bool:
    """Whether the likelihood, on the columns that `coef` has, keeps rising as some log odds go to infinity."""
    return not _minimum(problem.on_rows_in_use().unpenalised(coef), 0.0, coef)[1]


def _finite(problem: LogisticProblem, penalty: float, start: Floats) -> tuple[LogisticProblem, Floats]:
    """The solution, with the problem that it solves."""
    coef, has_settled = _minimum(problem, penalty, start)
    if has_settled:
        return problem, coef
    problem = problem.with_prior()
    return problem, _minimum(problem, penalty, 0 * start)[0]


def _minimum(problem: LogisticProblem, penalty: float, start: Floats) -> tuple[Floats, bool]:
    """On a working set of columns, which grows until no other violates its condition; and whether it settled."""
    coef = np.where(np.isfinite(problem.factors), start, 0.0)
    if problem.objective(0 * coef, penalty) < problem.objective(coef, penalty):
        coef = 0 * coef
    working = np.union1d(0, np.flatnonzero((start != 0) | (problem.factors == 0)))
    while True:
        coef[working], has_settled = _newton(problem.on_columns(working), penalty, coef[working])
        if (
            not has_settled
            or np.isfinite(problem.factors).sum() == np.isfinite(problem.factors[working]).sum()
        ):
            return coef, has_settled
        violators = np.setdiff1d(np.flatnonzero(problem.violations(coef, penalty) > TOLERANCE / 10), working)
        if not violators.size:
            return coef, True
        working = np.union1d(working, violators)


def _newton(problem: LogisticProblem, penalty: float, coef: Floats) -> tuple[Floats, bool]:
    """A step that raises the objective is halved."""
    now = problem.objective(coef, penalty)
    for _ in range(MOST_NEWTON_STEPS):
        local, curvature = problem.quadratic(coef)
        step = solve(local, penalty / curvature, exact=False, start=coef).coef - coef
        if np.abs(problem.design.dot(step)).max() < _SETTLED:
            return coef + step, True
        for _ in range(30):
            after = problem.objective(coef + step, penalty)
            if after <= now + 1e-14:
                break
            step /= 2
        coef, now = coef + step, after
    return coef, False
