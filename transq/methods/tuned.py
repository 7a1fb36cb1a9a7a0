"""A lasso fit whose tuning is settled. It makes every reported fit, bootstrap replicate and sweep."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..errors import TransQError
from ..solvers import Gram
from .base import Details, Method, Sample, StageFit
from .basis import Basis, standard_basis
from .tuning import Step


@dataclass(frozen=True)
class Transfer:
    """The pooled step and the correction step."""

    basis: Basis
    shares: Floats  # each task's weight in the pooled step
    offsets: Floats  # taken from each task's response in the pooled step
    pooled: Step
    correction: Step | None  # None when the target had no rows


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
            y = sample.y - transfer.offsets[sample.task]
            coef = _run("pooled", transfer.pooled, basis, pool, y, sample, fit)
            fit.pooled = self.share * (basis.matrix @ coef)
            if transfer.correction:
                residual = sample.y - basis.design(sample.design).dot(coef)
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
