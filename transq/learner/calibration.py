"""Whether the target confirms the effects that were learnt from the sources.

The target's own rows give the slope of their effects on the learnt ones, beyond the formula's modifiers. It is near 1
if the sources' effects are the target's, near 0 if they are unrelated, and near -1 if they are opposed.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..methods.contrasts.guard import PRIOR_ODDS

# The slope for a related source has the mean 1 and this standard deviation: the target's effect may well be half or
# twice its size.
RELATED_SPREAD = 0.5


class Calibration(NamedTuple):
    """The sums that make a weighted least squares slope and its sandwich variance. They add over stages and actions."""

    score: float = 0.0
    information: float = 0.0
    squares: float = 0.0  # of the rows' scores at that slope

    @classmethod
    def total(cls, parts: Iterable[Calibration]) -> Calibration:
        return cls(*np.sum([cls(), *parts], axis=0).tolist())

    @property
    def slope(self) -> float:
        return self.score / self.information if self.squares else np.nan

    @property
    def se(self) -> float:
        return np.sqrt(self.squares) / self.information if self.squares else np.nan

    @property
    def refutes(self) -> bool:
        """Whether unrelated or opposed effects, which are equally probable beforehand, are together the likelier."""
        if not self.squares:
            return False
        related = np.log(PRIOR_ODDS) + self._log_density(1, RELATED_SPREAD)
        unrelated = np.logaddexp(self._log_density(0, 0), self._log_density(-1, RELATED_SPREAD)) - np.log(2)
        return bool(unrelated > related)

    def _log_density(self, mean: float, spread: float) -> float:
        variance = spread**2 + self.se**2
        return float(-((self.slope - mean) ** 2 / variance + np.log(variance)) / 2)
