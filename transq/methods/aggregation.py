"""Weighing the transfer fit against the target-only fit, by the target's held-out loss."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Floats
from ..solvers import Gram, Problem

_EVIDENCE = (0.8, 1.8)  # standard errors at which the weight starts to leave 1, and has left it wholly
_FEW = 12  # with about this many subjects or fewer, the standard error is itself too noisy to trust


def misfits(target: Gram, y: Floats, pooled: Floats) -> bool:
    """Whether the pooled fit's own terms explain its residuals in the target, by an F test at 0.001.

    This finds many small differences that the correction's lasso would not select one by one.
    """
    residual = y - target.design.dot(pooled)
    residual -= target.mean(residual)
    factors = np.where(pooled != 0, 0.0, np.inf)
    factors[0] = 0
    problem = Problem(target, residual, factors, np.zeros(len(factors)))
    refit = problem.path(np.zeros(1))
    k, df = refit.sizes[0] - 1, target.effective_n - refit.sizes[0]
    if k < 1 or df < 3 or not refit.residual[0]:
        return False
    return bool(special.fdtrc(k, df, max(problem.square / refit.residual[0] - 1, 0) * df / k) < 0.001)


def transfer_share(
    target: Gram, transfer: Floats, alone: Floats, in_doubt: bool
) -> tuple[float, dict[str, float]]:
    """The transfer fit's weight, from the two fits' held-out errors, and the losses to report.

    The weight of least loss is noisy, and flatters the target-only fit, which was tuned on these same rows.
    So the weight stays at 1 until the target-only fit has the lower loss (the best weight is under 1/2) or,
    where the sources are already `in_doubt`, until any mixture has.
    """
    gap = alone - transfer
    distance = target.mean(gap**2)
    share = 1.0
    if distance > 1e-18 * target.mean(alone**2):
        slope = target.mean(alone * gap) / distance
        best = float(np.clip(slope, 0, 1))
        error = max(np.sqrt(target.mean((alone - best * gap) ** 2) / (target.effective_n * distance)), 1e-12)
        evidence = ((1.0 if in_doubt else 0.5) - slope) / error - (_FEW / target.effective_n) ** 2
        share -= float(np.interp(evidence, _EVIDENCE, (0, 1))) * (1 - best * (best > 2 * error))
    gain = alone**2 - (alone - share * gap) ** 2
    return share, {
        "target_only": target.mean(alone**2),
        "transfer": target.mean((alone - share * gap) ** 2),
        "gain_se": float(
            np.sqrt(target.mean((gain - target.mean(gain)) ** 2) / max(target.effective_n - 1, 1))
        ),
    }
