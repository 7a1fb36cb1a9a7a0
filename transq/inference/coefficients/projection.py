"""The debiased estimate at one stage, as a linear map from the target's responses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...methods import Method, Sample, StageFit
from ...methods.base import BINOMIAL, GAUSSIAN
from ...solvers.logistic import working_response

_EXACT = 1e-8  # a row or a direction whose leverage is within this of 1 is fitted exactly


@dataclass(frozen=True)
class Projection:
    """With `e = sqrt(w) (y - X offset)` in the target's rows, the debiased estimate is `offset + full @ e`."""

    rows: Ints  # among the stage's target rows
    root_weights: Floats
    offset: Floats  # the fit's coefficients outside the core, which are the starting point there
    offset_fit: Floats  # X offset
    full: Floats  # columns by rows
    core: Ints
    core_map: Floats  # core columns by rows: to least squares on the core
    span: Floats  # an orthonormal basis of the core
    null: Floats  # directions, one to a row, along which the target says nothing
    unknown: Bools  # the coefficients that the target cannot identify
    is_exact: bool  # no column was left out of the core for want of rows
    is_balanced: bool  # the rows have overlap weights
    centre: Floats | None = None  # of a binomial stage, the log odds about which its responses are linearised

    @property
    def residual_df(self) -> int:
        return len(self.rows) - self.span.shape[1]

    def centred(self, y: Floats) -> Floats:
        y = y[self.rows]
        if self.centre is not None:
            y = working_response(self.centre, y)
        return self.root_weights * (y - self.offset_fit)

    def residuals(self, y: Floats, unit: Ints) -> Floats:
        """The weighted residuals r from the core, inflated for leverage within each resampled unit.

        With H the core's hat matrix, unit g gets `(I - H_gg)^-power r_g`. The power is 1/2, which is HC2 (CR2
        for clusters), or 1, which is HC3, for a selected core, since that has fitted some of the noise;
        and under overlap weights, where a few rows carry each slope and HC2 covers too seldom.
        A row or a direction that is fitted exactly shows no noise, so it is given that of the others. That
        happens where a row has a term to itself, and where a whole group has no events.
        """
        power = 0.5 if self.is_exact and not self.is_balanced else 1.0
        raw = self.centred(y) - self.span @ (self.span.T @ self.centred(y))
        sigma = np.sqrt(raw @ raw / self.residual_df)
        leverage = (self.span**2).sum(axis=1)
        shows_noise = (leverage < 1 - _EXACT) & (np.abs(raw) > _EXACT * sigma)
        inflated = np.where(shows_noise, raw / np.maximum(1 - leverage, _EXACT) ** power, sigma)

        sizes = np.bincount(unit)
        between = (np.bincount(unit, raw) ** 2 / np.maximum(sizes, 1)).sum() / max(
            np.count_nonzero(sizes) - 1, 1
        )
        # What a cluster's common effect adds to the variance along its mean.
        shared = max(between - sigma**2, 0)
        for cluster in np.flatnonzero(sizes > 1):
            rows = np.flatnonzero(unit == cluster)
            # The directions are the eigenvectors of H_gg.
            directions, roots, _ = np.linalg.svd(self.span[rows], full_matrices=False)
            # Silent rows share one draw here, so each gets the part that keeps the variance of their sum.
            is_silent = ~shows_noise[rows] & (leverage[rows] < 1 - _EXACT)
            inflated[rows] = np.where(is_silent, sigma / np.sqrt(max(is_silent.sum(), 1)), raw[rows])
            for direction, h in zip(directions.T, roots**2, strict=True):
                if h < 1 - _EXACT:
                    inflated[rows] += direction * ((1 - h) ** -power - 1) * (direction @ raw[rows])
                else:
                    inflated[rows] += direction * np.sqrt(
                        sigma**2 + shared * direction.sum() ** 2 / len(rows)
                    )
        return inflated

    def estimable(self, contrasts: Floats) -> Any:
        """Which contrasts, one to a row, the target identifies: those orthogonal to every null direction."""
        rounding = 1e-6 * (np.abs(contrasts) @ np.abs(self.null.T))
        return (np.abs(contrasts @ self.null.T) <= rounding).all(axis=1)


@dataclass(repr=False, eq=False)
class Debiased(Method):
    """Applies a projection, to the responses plus an optional perturbation."""

    projection: Projection | None
    noise: Floats | float = 0.0
    uses_sources = False

    def fit(self, sample: Sample) -> StageFit:
        p, maps = sample.design.n_columns, self.projection
        if maps is None or not sample.weights[maps.rows].all():
            return StageFit.unfitted(p, "the target has too few rows")
        centred = maps.centred(sample.y) + self.noise
        debiased: Floats = maps.offset + maps.full @ centred
        carried = debiased
        if not maps.is_exact:  # the other columns' noise must not pass through the maximum over actions
            carried = maps.offset.copy()
            carried[maps.core] += maps.core_map @ centred
        family = GAUSSIAN if maps.centre is None else BINOMIAL
        return StageFit(np.zeros(p), carried, solutions={"debiased": debiased}, family=family)
