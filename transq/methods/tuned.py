"""A lasso fit whose tuning is settled. It makes every reported fit, bootstrap replicate and sweep."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats
from ..errors import TransQError
from ..solvers import Gram, Problem
from .base import Details, Method, Sample, StageFit
from .basis import Basis, standard_basis
from .shrinkage import group_means, have_moved, task_levels
from .tuning import Step


@dataclass(frozen=True)
class Transfer:
    """The pooled step and the correction step."""

    basis: Basis
    shares: Floats  # each task's weight in the pooled step
    offsets: Floats  # taken from each task's response in the pooled step
    pooled: Step
    correction: Step | None  # None when the target had no rows
    has_levels: bool  # the tasks' mean rewards may differ
    left: Floats | None = None  # each task's mean residual from the pooled step, when it was tuned

    def with_levels_of(self, sample: Sample, everyone: Gram) -> Transfer:
        """The same penalties, with the tasks' levels estimated from these rows."""
        y = sample.y - everyone.mean(sample.y)
        problem = Problem(self.basis.gram(everyone), y, self.pooled.factors, self.pooled.ridge)
        levels, correction = task_levels(problem, sample.task, sample.n_tasks), self.correction
        if correction:
            factors, ridge = levels.for_correction(correction.factors, correction.ridge)
            correction = replace(correction, factors=factors, ridge=ridge)
        return replace(self, offsets=levels.offsets, correction=correction)


@dataclass(repr=False, eq=False)
class TunedLasso(Method):
    """`share` times the two-step transfer fit, plus the rest times the target-only fit."""

    names: tuple[str, ...]
    share: float
    transfer: Transfer | None = None
    alone: tuple[Basis, Step] | None = None
    uses_sources: bool = field(default=True, kw_only=True)

    def fit(self, sample: Sample, target: Gram | None = None, pool: Gram | None = None) -> StageFit:
        """Solve the steps. A caller that has the target's and the pool's Gram matrices may pass them."""
        has_other_tasks = self.transfer and len(self.transfer.shares) != sample.n_tasks
        if sample.structure.names != self.names or has_other_tasks:
            raise TransQError("These tuned penalties belong to a fit with other terms or other tasks.")
        p = len(self.names)
        fit = StageFit(np.zeros(p), np.zeros(p), Details(violation=0.0), self)
        target = target or sample.gram(sample.target_share)
        if self.transfer:
            transfer, basis = self.transfer, self.transfer.basis
            if pool is None:
                pool = sample.gram(transfer.shares * (1 - sample.target_share))
                pool = pool + target if transfer.shares[0] else pool
            coef, residual = _run_pooled(transfer, pool, sample, fit)
            if transfer.has_levels:
                everyone = pool if transfer.shares[0] else pool + target
                left = residual - transfer.offsets[sample.task]
                if transfer.left is None:
                    means = group_means(left, everyone.weights, sample.task, sample.n_tasks)
                    fit.tuned = replace(self, transfer=replace(transfer, left=means))
                elif have_moved(transfer.left, left, everyone.weights, sample.task):
                    transfer = transfer.with_levels_of(sample, everyone)
                    coef, residual = _run_pooled(transfer, pool, sample, fit)
            fit.pooled = self.share * (basis.matrix @ coef)
            if transfer.correction:
                delta = _run("correction", transfer.correction, basis, target, residual, sample, fit)
                fit.correction = self.share * (basis.matrix @ delta)
        if self.alone:
            basis, step = self.alone
            coef = _run("target", step, basis, target, sample.y, sample, fit)
            fit.correction = fit.correction + (1 - self.share) * (basis.matrix @ coef)
        return fit

    def is_outgrown(self, sample: Sample) -> bool:
        bases: list[tuple[Basis, Floats]] = []
        if self.transfer:
            bases.append((self.transfer.basis, np.ones(sample.n_tasks)))
        if self.alone:
            bases.append((self.alone[0], sample.target_share))
        return any(
            standard_basis(sample.structure, sample.gram(shares)).alive.sum() > basis.alive.sum()
            for basis, shares in bases
            if not basis.alive.all() and shares @ sample.counts
        )

    def __repr__(self) -> str:
        return f"<{'TransLasso' if self.uses_sources else 'Lasso'} at tuned penalties>"


def _run_pooled(transfer: Transfer, pool: Gram, sample: Sample, fit: StageFit) -> tuple[Floats, Floats]:
    """The pooled step's coefficients, and what they leave of the response."""
    y = sample.y - transfer.offsets[sample.task]
    coef = _run("pooled", transfer.pooled, transfer.basis, pool, y, sample, fit)
    return coef, sample.y - transfer.basis.design(sample.design).dot(coef)


def _run(name: str, step: Step, basis: Basis, gram: Gram, y: Floats, sample: Sample, fit: StageFit) -> Floats:
    """Solve one step, record it in `fit`, and return its coefficients on the working columns."""
    if not gram.n:
        return np.zeros(len(step.factors))
    # A free intercept absorbs the mean response. Taking it out first saves digits.
    level = gram.mean(y) if basis.has_constant and step.factors[0] == step.ridge[0] == 0 else 0.0
    solution = step.solve(basis.gram(gram), y - level, sample, name)
    fit.note(name, step.penalty, solution)
    fit.details.relax[name] = step.relax
    coef = solution.relaxed(step.relax)
    coef[0] += level
    return coef
