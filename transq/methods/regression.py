"""Weighted least squares on a few dense columns, which may be collinear."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats

RANK_TOLERANCE = 1e-9  # a direction shorter than this share of the longest is rounding error


def residuals_on(columns: Floats, values: Floats, weights: Floats) -> tuple[Floats, int]:
    """What the columns leave of each column of `values`; and their rank."""
    root = np.sqrt(weights)[:, None]
    coef, _, rank, _ = np.linalg.lstsq(columns * root, values * root, rcond=RANK_TOLERANCE)
    return values - columns @ coef, int(rank)
