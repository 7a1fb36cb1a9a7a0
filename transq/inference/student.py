"""Intervals and p-values from Student's t."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import check_number


def t_table(estimate: Floats, se: Floats, df: Floats | float, alpha: float) -> dict[str, Floats]:
    """Standard errors, two-sided t intervals and p-values."""
    check_number("alpha", alpha, 0, 1, strict=True)
    half = special.stdtrit(df, 1 - alpha / 2) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * special.stdtr(df, -np.abs(estimate / se))
    return {"se": se, "lower": estimate - half, "upper": estimate + half, "p_value": p_value}
