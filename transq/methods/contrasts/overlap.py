"""Leaning on the formula where the covariates all but decide the action.

Orthogonal evidence comes from subjects who could have had another action. Where few could, only least squares can
tell the contrasts, and it needs the treatment-free part to be right. So its evidence is mixed in, as far as overlap is
poor and the two kinds of evidence agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats

# The share of least squares' information that orthogonal evidence keeps, in its worst direction. Below the first,
# so few subjects had a choice that the propensities are not to be trusted, and least squares is used alone. From the
# second to the third its weight falls to 0: orthogonal errors are then at most 1.4 times as large.
NO_OVERLAP, POOR_OVERLAP, FAIR_OVERLAP = 0.02, 0.25, 0.5
SCANT_OVERLAP = 0.1  # below this the formula does nearly all the work, which calls for a warning


@dataclass(frozen=True)
class Comparison:
    """The two kinds of evidence of one group of tasks at one stage, along the directions in which they differ."""

    shares: Floats  # rho: the orthogonal information over the plain
    gaps: Floats  # Hausman's statistics

    @classmethod
    def of(
        cls, orthogonal: Floats, plain: Floats, orthogonal_score: Floats, plain_score: Floats
    ) -> Comparison:
        """From both information matrices, and both scores over the noise's standard deviation.

        Along a direction in which the plain information is 1, the statistic is

            (orthogonal score - rho plain score) / sqrt(rho (1 - rho)).
        """
        values, vectors = np.linalg.eigh(plain)
        kept = values > 1e-8 * values.max(initial=0)
        whitener = vectors[:, kept] / np.sqrt(values[kept])
        shares, rotation = np.linalg.eigh(whitener.T @ orthogonal @ whitener)
        differs = shares < (1 + FAIR_OVERLAP) / 2
        rho, along = np.maximum(shares[differs], 1e-12), whitener @ rotation[:, differs]
        return cls(rho, (orthogonal_score @ along - rho * (plain_score @ along)) / np.sqrt(rho * (1 - rho)))

    @property
    def is_scant(self) -> bool:
        return bool(self.shares.min(initial=1) < SCANT_OVERLAP)

    def plain_weight(self, agreement: float) -> float:
        least = self.shares.min(initial=1)
        return (
            1.0
            if least < NO_OVERLAP
            else agreement * float(np.interp(least, (POOR_OVERLAP, FAIR_OVERLAP), (1, 0)))
        )


def agreement(comparisons: Sequence[Comparison]) -> float:
    """The weight that least squares deserves in a study. A formula that fails in one place is doubted everywhere.

    Chance takes the largest of d squared statistics t^2 to about `c = 1 + 2 log d`. Any excess is a bias, which
    leaves the weight `1 / (1 + (t^2 - c) / rho)`.
    """
    shares, gaps = (
        np.concatenate([[], *(getattr(each, name) for each in comparisons)]) for name in ("shares", "gaps")
    )
    is_testable = shares >= NO_OVERLAP
    excess = gaps[is_testable] ** 2 - 1 - 2 * np.log(max(int(is_testable.sum()), 1))
    return 1 / (1 + float(np.max(excess / shares[is_testable], initial=0)))
