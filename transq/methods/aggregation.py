"""Weighing the transfer fit against the target-only fit, by the target's held-out loss."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Floats
from ..solvers import Gram, Problem

# In standard errors. Below the first, noise often favours the target-only fit although the sources are good;
# by the second, a one-sided test would reject at 4%. A ramp between them keeps the fit from jumping.
EVIDENCE_TO_LEAVE = (0.8, 1.8)
# A standard error from few subjects is itself noisy: this many cost one standard error of evidence.
FEW_SUBJECTS = 12
# A best weight within this many standard errors of 0 is taken as 0, so that a harmful source goes wholly.
CLEAR_OF_ZERO = 2.0
# The F test runs at every stage, and a false alarm weakens transfer from a good source.
MISFIT_LEVEL = 0.001
# With fewer residual degrees of freedom, the F statistic has no finite mean.
MISFIT_FEWEST_DF = 3


def misfits(target: Gram, y: Floats, pooled: Floats) -> bool:
    """Whether the pooled fit's own terms explain its residuals in the target.

    Regress those residuals on an intercept and the k terms that the pooled fit selected, and test

        F = (RSS_intercept / RSS_terms - 1) * df / k,    df = n0 - k - 1.

    This finds many small differences that the correction's lasso would not select one by one.
    """
    residual = y - target.design.dot(pooled)
    residual -= target.mean(residual)
    factors = np.where(pooled != 0, 0.0, np.inf)
    factors[0] = 0
    problem = Problem(target, residual, factors, np.zeros(len(factors)))
    refit = problem.path(np.zeros(1))
    k, df = refit.sizes[0] - 1, target.effective_n - refit.sizes[0]
    if k < 1 or df < MISFIT_FEWEST_DF or not refit.residual[0]:
        return False
    statistic = max(problem.square / refit.residual[0] - 1, 0) * df / k
    return bool(special.fdtrc(k, df, statistic) < MISFIT_LEVEL)


def transfer_share(target: Gram, transfer: Floats, alone: Floats, seem_different: bool) -> float:
    """The transfer fit's weight s, from the two fits' held-out errors.

    A mixture's error is `alone - s * gap`, with `gap = alone - transfer`. So the weight of least loss is the
    slope of `alone` on `gap`, and has a regression's standard error. That weight is noisy, and flatters the
    target-only fit, which was tuned on these same rows. It is used only as far as there is evidence against
    transfer:

        evidence = (bar - slope) / se - (FEW_SUBJECTS / n0)^2
        s        = 1 - ramp(evidence) * (1 - best)

    `best` is the slope kept between 0 and 1, and the ramp rises from 0 to 1 over EVIDENCE_TO_LEAVE. The bar is
    1/2, below which the target-only fit has the lower loss; or 1 if the sources already `seem_different`, below
    which some mixture has.
    """
    gap = alone - transfer
    distance = target.mean(gap**2)
    if distance <= 1e-18 * target.mean(alone**2):  # the two fits agree to rounding error
        return 1.0
    n = target.effective_n
    slope = target.mean(alone * gap) / distance
    best = float(np.clip(slope, 0, 1))
    se = max(np.sqrt(target.mean((alone - best * gap) ** 2) / (n * distance)), 1e-12)
    bar = 1.0 if seem_different else 0.5
    evidence = (bar - slope) / se - (FEW_SUBJECTS / n) ** 2
    if best <= CLEAR_OF_ZERO * se:
        best = 0.0
    return 1 - float(np.interp(evidence, EVIDENCE_TO_LEAVE, (0, 1))) * (1 - best)


def held_out_losses(target: Gram, transfer: Floats, alone: Floats, share: float) -> dict[str, float]:
    """The mean squared errors of the target-only fit and of the mixture, and the standard error of their gap."""
    mixed = alone - share * (alone - transfer)
    gain = alone**2 - mixed**2
    variance = target.mean((gain - target.mean(gain)) ** 2) / max(target.effective_n - 1, 1)
    return {
        "target_only": target.mean(alone**2),
        "transfer": target.mean(mixed**2),
        "gain_se": float(np.sqrt(variance)),
    }
