"""Choosing one lasso step's penalty, relaxation and adaptive weights on held-out subjects."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats, Ints
from ..solvers import Gram, LogisticProblem, Path, Problem, Solution, solve, solve_logistic
from ..solvers.homotopy import GRID_RATIO
from .base import Binary, Sample
from .basis import Basis

# Subjects. With fewer, held-out error is too noisy to choose by, and theory sets the penalty.
FEWEST_TO_VALIDATE = 8
# Ten folds keep most of a small target in each fit. From LARGE_TARGET subjects five do, in half the time.
MANY_FOLDS, FEW_FOLDS, LARGE_TARGET = 10, 5, 500
# Shares of the way to least squares. The loss is quadratic in the share, so a finer grid gains little.
RELAX_GRID = (1.0, 0.75, 0.5, 0.25, 0.0)
# Cross-validation keeps a noise column that happens to be selected in every fold. So each column has a penalty of
# this many noise variances, more as it is less shrunk; and the adaptive lasso must win by a margin.
COLUMN_PENALTY, RELAXED_PENALTY, ADAPTIVE_PENALTY = 1.0, 1.5, 3.0
# The correction's penalties are this many times larger, since its truth is usually nothing at all.
SCEPTICISM = 2.0
# With more rows for each column the plain lasso selects well, and adaptive weights would only double the time.
SCARCE_ROWS_PER_COLUMN = 1.5
# A quick fit has at most this many terms for each row: beyond it, the BIC rewards interpolation.
QUICK_FIT_ROOM = 0.5
# The least p in sqrt(2 log(p)), which must stay above 1 however few the terms. The correction's makes its
# threshold 3 standard errors, so that a target too small to validate overrules the sources only on clear evidence.
FEWEST_COLUMNS, FEWEST_COLUMNS_CORRECTED = 3, 100
TIE = 1e-9  # losses whose relative difference is smaller are equal, so that rounding decides nothing


@dataclass(frozen=True)
class Step:
    """One L1 problem with all its tuning decided."""

    penalty: float
    factors: Floats
    ridge: Floats
    relax: float = 0.0
    has_prior: bool = False  # a logistic problem has the weak prior even without separation

    def solve(self, gram: Gram, y: Floats, sample: Sample, name: str) -> Solution:
        start = sample.previous.solutions.get(name) if sample.previous else None
        if start is not None and start.shape != self.factors.shape:
            start = None
        if sample.binary is None:
            return solve(
                Problem(gram, y, self.factors, self.ridge), self.penalty, exact=sample.exact, start=start
            )
        binary, curvature = sample.binary, sample.binary.mean_curvature(gram)
        if start is None:
            working = Problem(gram, y, self.factors, self.ridge / curvature)
            start = working.path(np.array([self.penalty / curvature])).lasso[0]
        weights, offset = gram.weights / binary.curvature, binary.working - y
        problem = LogisticProblem(gram.design, weights, binary.y, offset, self.factors, self.ridge)
        problem = problem.with_prior() if self.has_prior else problem
        return solve_logistic(problem, self.penalty, start, exact=sample.exact, refits=self.relax > 0)


@dataclass(frozen=True)
class Choices:
    """What the user fixed about a step. None and True leave it to the data."""

    penalty: float | None = None
    relax: bool | float = True
    adaptive: bool = True
    sceptical: bool = False  # select nothing without clear evidence
    noise: float | None = None  # a standard deviation known from other rows
    binary: Binary | None = None  # the problem is a binomial stage's working regression

    @property
    def relax_grid(self) -> Floats:
        return np.array(RELAX_GRID if self.relax is True else [float(self.relax)])


@dataclass(frozen=True)
class Tuned:
    """A chosen step, with its coefficients on all rows and without each fold."""

    step: Step
    coef: Floats
    fold_coefs: list[Floats] = field(default_factory=list)
    held_out: Floats | None = None  # each row's residual from the fit that did not see it
    curve: dict[str, list[float]] | None = None


def assign_folds(sample: Sample, n_folds: int | None) -> tuple[Ints, int]:
    """Deal each task's subjects into folds. A task's folds do not depend on the other tasks."""
    counts = sample.counts
    n_folds = n_folds or (MANY_FOLDS if 0 < counts[0] < LARGE_TARGET else FEW_FOLDS)
    used = np.flatnonzero(sample.weights)
    used = used[np.argsort(sample.task[used], kind="stable")]
    fold = np.full(len(sample.y), -1)
    deals = [np.random.default_rng([sample.seed, n]).permutation(n) + n for n in counts.tolist()]
    fold[used] = np.concatenate(deals) % n_folds
    return fold, n_folds


@dataclass(frozen=True)
class Folds:
    """Some rows' Gram matrix, fold by fold."""

    parts: list[Gram]

    @classmethod
    def split(cls, sample: Sample, shares: Floats, fold: Ints, n_folds: int) -> Folds:
        weights = sample.weights * shares[sample.task]
        return cls([sample.design.gram(weights * (fold == f)) for f in range(n_folds)])

    @functools.cached_property
    def whole(self) -> Gram:
        return functools.reduce(operator.add, self.parts)

    @functools.cached_property
    def training(self) -> list[Gram]:
        return [self.whole - part for part in self.parts]

    def in_basis(self, basis: Basis) -> Folds:
        return Folds([basis.gram(part) for part in self.parts])

    def __add__(self, other: Folds) -> Folds:
        return Folds([a + b for a, b in zip(self.parts, other.parts, strict=True)])


def paired_se(loss: float, distance: Floats, n: float) -> Floats:
    """The standard error of the gap between two fits' mean squared errors on the same n rows.

    For errors e and e + d the gap is about mean(2 e d), with `loss = mean(e^2)` and `distance = mean(d^2)`.
    """
    return 2 * np.sqrt(loss * distance / n)


def quick_fit(problem: Problem) -> Floats:
    """A rough fit without validation: least squares on the lasso support, of size k, that minimises

    n log(RSS / n) + 2 k log(p) + 2 k^2 / (n - k - 1),

    which is the extended BIC with a correction for small samples.
    """
    path, n = problem.path(), problem.gram.effective_n
    p, k = max(np.isfinite(problem.factors).sum(), FEWEST_COLUMNS), path.sizes
    fit = n * np.log(path.residual + np.finfo(float).tiny)
    criterion = fit + 2 * k * np.log(p) + 2 * k**2 / np.maximum(n - k - 1, 1)
    criterion[1:][k[1:] > QUICK_FIT_ROOM * n] = np.inf
    return path.refit[_first_minimum(criterion, 1e-6)]


def tune(whole: Problem, folds: Folds, choices: Choices, fold_responses: Sequence[Floats] = ()) -> Tuned:
    """Tune by cross-validation or, with too few rows, from the noise level.

    A candidate with k more columns than the smallest, relaxed by the share r, has

        score = held-out loss * (1 + k * (COLUMN_PENALTY + RELAXED_PENALTY * r) / n)

    and the least score wins. A sceptical step takes the smallest model within a standard error of that.
    `fold_responses` replace the problem's response when that itself comes from a fit.
    """
    if choices.binary is not None:
        return _tune_working(whole, folds, choices, fold_responses)
    if folds.whole.n < FEWEST_TO_VALIDATE:
        return _from_theory(whole, choices)
    responses = fold_responses or [whole.y] * len(folds.parts)
    training = [replace(whole, gram=g, y=y) for g, y in zip(folds.training, responses, strict=True)]
    families = [_Family(whole, training, folds, choices)]
    if choices.adaptive and choices.penalty is None and families[0].can_adapt:
        families.append(families[0].adapted())

    losses = np.vstack([family.losses for family in families])  # penalties by relaxations
    sizes = np.concatenate([family.path.sizes for family in families])[:, None]
    size_penalties = (sizes - sizes.min()) * (COLUMN_PENALTY + RELAXED_PENALTY * choices.relax_grid)
    if choices.sceptical:
        size_penalties *= SCEPTICISM
    size_penalties[len(families[0].losses) :] += ADAPTIVE_PENALTY
    n, tolerance = folds.whole.effective_n, TIE * losses.min() + 1e-13 * losses.max()
    scores = losses * (1 + size_penalties / n)
    best = _first_minimum(scores, tolerance)
    if choices.sceptical:
        errors = _candidate(families, best).held_out
        assert errors is not None
        distances = np.vstack([family.distances(errors) for family in families])
        near = scores <= scores.flat[best] + paired_se(losses.flat[best], distances, n) + tolerance
        smallest = near & (sizes == sizes[near.any(axis=1)].min())
        best = _first_minimum(np.where(smallest, scores, np.inf), tolerance)
    return _candidate(families, best)


def _tune_working(whole: Problem, folds: Folds, choices: Choices, fold_responses: Sequence[Floats]) -> Tuned:
    """The logistic problem's penalties are those of its working regression times the mean curvature."""
    assert choices.binary is not None
    curvature, given = choices.binary.mean_curvature(whole.gram), choices.penalty
    working = replace(choices, penalty=None if given is None else given / curvature, binary=None)
    tuned = tune(whole, folds, working, fold_responses)
    penalty = curvature * tuned.step.penalty if given is None else given
    step = replace(tuned.step, penalty=penalty, ridge=curvature * tuned.step.ridge, has_prior=given is None)
    if given is None and not tuned.coef[tuned.step.factors > 0].any():
        # That penalty only just keeps a column out. On the logistic loss it might enter, and be refitted in full.
        step = replace(step, penalty=penalty / GRID_RATIO, relax=0.0 if choices.relax is True else step.relax)
    curve = tuned.curve and tuned.curve | {"penalty": [curvature * each for each in tuned.curve["penalty"]]}
    return replace(tuned, step=step, curve=curve)


def _first_minimum(values: Floats, tolerance: float) -> int:
    """The first of the values that tie for the minimum, so that rounding decides nothing."""
    return int(np.argmax(values <= values.min() + tolerance))


def _candidate(families: list[_Family], index: int) -> Tuned:
    for family in families:
        if index < family.losses.size:
            return family.candidate(*divmod(index, family.losses.shape[1]))
        index -= family.losses.size
    raise IndexError(index)


class _Family:
    """The cross-validated fits for one set of penalty factors, by penalty and relaxation.

    At relaxation r a row's held-out error is `(1 - r) * lasso + r * refit`, so three sums give every loss.
    """

    def __init__(self, whole: Problem, training: list[Problem], folds: Folds, choices: Choices) -> None:
        self.whole, self.training, self.folds, self.choices = whole, training, folds, choices
        self.path = whole.path(None if choices.penalty is None else np.array([choices.penalty]))
        self.relax = choices.relax_grid
        self.rows = [np.flatnonzero(part.weights) for part in folds.parts]
        self.paths = [self._fold_path(problem) for problem in training]
        design = whole.gram.design
        errors = [
            problem.y[rows, None] - design.take(rows).dot(np.vstack([path.lasso, path.refit]).T)
            for problem, path, rows in zip(training, self.paths, self.rows, strict=True)
        ]
        self.order = np.concatenate(self.rows)
        self.weights = whole.gram.weights[self.order] / whole.gram.total
        self.lasso, self.refit = np.hsplit(np.vstack(errors), 2)
        pairs = [(self.lasso, self.lasso), (self.lasso, self.refit), (self.refit, self.refit)]
        sums = np.column_stack([np.einsum("i,ij,ij->j", self.weights, a, b) for a, b in pairs])
        r = self.relax
        self.losses = np.maximum(sums @ np.array([(1 - r) ** 2, 2 * r * (1 - r), r**2]), 0)

    def _fold_path(self, problem: Problem) -> Path:
        """The same penalties, allowing for the smaller sample. The first stands for 'select nothing'."""
        penalties = self.path.penalties * np.sqrt(self.whole.gram.n / max(problem.gram.n, 1))
        if self.choices.penalty is None:
            penalties[0] = np.inf
        return problem.path(penalties)

    @functools.cached_property
    def _pilot(self) -> int:
        return _first_minimum(self.losses[:, -1], TIE * self.losses.min())

    @property
    def can_adapt(self) -> bool:
        """Adaptive weights help where rows are scarce, so that the lasso's support is full of noise columns."""
        is_scarce = (
            self.whole.gram.effective_n <= SCARCE_ROWS_PER_COLUMN * np.isfinite(self.whole.factors).sum()
        )
        return bool(is_scarce and self.path.sizes[self._pilot] > self.path.sizes[0] + 1)

    def adapted(self) -> _Family:
        """The adaptive lasso, in which each fold takes its weights from its own plain fit.

        A column's factor is the pilot fit's standard error over its standardised pilot coefficient.
        """
        error = np.sqrt(self.losses[self._pilot, -1] / self.whole.gram.effective_n)

        def reweighted(problem: Problem, path: Path) -> Problem:
            size = np.abs(path.lasso[self._pilot]) * np.sqrt(self.whole.gram.diagonal)
            factors = np.divide(error, size, out=np.full_like(size, np.inf), where=size > 1e-6 * error)
            return replace(problem, factors=np.where(problem.factors == 0, 0.0, factors))

        training = [reweighted(*pair) for pair in zip(self.training, self.paths, strict=True)]
        return _Family(reweighted(self.whole, self.path), training, self.folds, self.choices)

    def distances(self, errors: Floats) -> Floats:
        """Each candidate's mean squared distance from the given held-out errors."""
        weighted = self.weights * errors[self.order]
        cross = np.outer(weighted @ self.lasso, 1 - self.relax) + np.outer(weighted @ self.refit, self.relax)
        return np.maximum(self.losses - 2 * cross + weighted @ errors[self.order], 0)

    def candidate(self, at: int, relax_index: int) -> Tuned:
        relax = float(self.relax[relax_index])
        coefs = [(1 - relax) * path.lasso[at] + relax * path.refit[at] for path in (self.path, *self.paths)]
        errors = self.refit if relax == 1 else (1 - relax) * self.lasso + relax * self.refit
        held_out = np.zeros(len(self.whole.y))
        held_out[self.order] = errors[:, at]
        losses = self.losses[:, relax_index]
        deviations = errors**2
        deviations -= losses
        spread = np.sqrt(self.weights**2 @ np.square(deviations, out=deviations))
        curve = {"penalty": self.path.penalties, "error": losses, "se": spread, "nonzero": self.path.sizes}
        step = Step(float(self.path.penalties[at]), self.whole.factors, self.whole.ridge, relax)
        return Tuned(step, coefs[0], coefs[1:], held_out, {k: v.tolist() for k, v in curve.items()})


def _from_theory(problem: Problem, choices: Choices) -> Tuned:
    """The penalty `sigma sqrt(2 log(p) / n)`, with sigma from the unpenalised terms' fit if not known."""
    n = problem.gram.effective_n
    penalty, noise = choices.penalty, choices.noise
    if penalty is None:
        if noise is None:
            null = problem.path(np.array([np.inf]))
            noise = float(np.sqrt(null.residual[0] * n / max(n - null.sizes[0], 1)))
        fewest = FEWEST_COLUMNS_CORRECTED if choices.sceptical else FEWEST_COLUMNS
        p = max(int(np.isfinite(problem.factors).sum()), fewest)
        # With a handful of rows, a column can be far from its pooled scale of 1.
        size = np.sqrt(problem.gram.diagonal)
        problem = replace(problem, factors=problem.factors * np.maximum(size, 1))
        penalty = noise * float(np.sqrt(2 * np.log(p) / n))
    relax = 0.0 if choices.relax is True else float(choices.relax)
    path = problem.path(np.array([penalty]))
    coef = (1 - relax) * path.lasso[0] + relax * path.refit[0]
    return Tuned(Step(penalty, problem.factors, problem.ridge, relax), coef)
