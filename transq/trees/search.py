"""The tree of a given depth with the most merit, on arrays.

Up to depth 2 the search is exhaustive over binned features. A deeper tree chooses each cut by looking two levels down.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Floats, Ints
from .cuts import best_cut, placed

# Shares of what a perfect rule would gain over the best single action. A further level must gain the first, and a
# rounder threshold may cost the second.
_WORTH_A_LEVEL, _WORTH_A_DIGIT = 0.01, 0.001
_FEWEST_ROWS, _LEAST_SHARE = 5, 0.01  # in a leaf. A rule for fewer is of no use in a clinic
# With noisy merits, the standard errors by which a further level must gain. The best of the many cuts that are
# searched gains about 2.5 by chance.
_CLEAR_GAIN = 3.0


@dataclass(frozen=True)
class Cut:
    feature: int
    threshold: float
    yes: Branch
    no: Branch


Branch: TypeAlias = Cut | int  # or the action of a leaf


def choices(branch: Branch, x: Floats) -> Ints:
    if isinstance(branch, int):
        return np.full(len(x), branch)
    return np.where(x[:, branch.feature] <= branch.threshold, choices(branch.yes, x), choices(branch.no, x))


def earned(branch: Branch, x: Floats, merits: Floats) -> Floats:
    """By row."""
    return merits[np.arange(len(x)), choices(branch, x)]


def z_statistic(gains: Floats) -> float:
    """The gains' sum over its standard error."""
    return float(gains.sum() / max(np.sqrt(len(gains)) * gains.std(), 1e-300))


def room_for_gain(merits: Floats) -> float:
    """What the best action for each row earns beyond the best action for all."""
    return float(merits.max(axis=1).sum() - merits.sum(axis=0).max())


@dataclass(frozen=True)
class Search:
    """`x` is rows by features, and `merits` rows by actions, times the rows' weights."""

    n_rows: int
    room: float  # see `room_for_gain`
    is_noisy: bool

    @property
    def _fewest(self) -> int:
        return max(min(_FEWEST_ROWS, self.n_rows // 4), int(_LEAST_SHARE * self.n_rows), 1)

    def tree(self, x: Floats, merits: Floats, depth: int) -> Branch:
        """The best tree of this depth if it is clearly better than that of one level less, and otherwise that."""
        if not depth or not room_for_gain(merits) or not x.size:
            return int(np.argmax(merits.sum(axis=0)))
        simpler, found = self.tree(x, merits, depth - 1), best_cut(x, merits, depth > 1, self._fewest)
        if found is None:
            return simpler
        is_yes = x[:, found[0]] <= found[1]
        cut = Cut(*found, *(self.tree(x[side], merits[side], depth - 1) for side in (is_yes, ~is_yes)))
        deeper = self._refined(cut, x, merits)
        gains = earned(deeper, x, merits) - earned(simpler, x, merits)
        is_worth_it = gains.sum() > _WORTH_A_LEVEL * self.room + 1e-12 * np.abs(merits).sum()
        return deeper if is_worth_it and (not self.is_noisy or z_statistic(gains) > _CLEAR_GAIN) else simpler

    def _refined(self, branch: Branch, x: Floats, merits: Floats) -> Branch:
        """Each threshold moved to the best place, given the branches below it; from the top down."""
        if isinstance(branch, int):
            return branch
        gains = earned(branch.yes, x, merits) - earned(branch.no, x, merits)
        threshold = placed(x[:, branch.feature], gains, self._fewest, _WORTH_A_DIGIT * self.room)
        if threshold is None:
            return max(branch.yes, branch.no, key=lambda side: earned(side, x, merits).sum())
        is_yes = x[:, branch.feature] <= threshold
        yes = self._refined(branch.yes, x[is_yes], merits[is_yes])
        no = self._refined(branch.no, x[~is_yes], merits[~is_yes])
        return yes if yes == no else Cut(branch.feature, threshold, yes, no)
