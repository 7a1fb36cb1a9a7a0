"""The values that the observed rewards allow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, is_constant
from ...induction import ENDED
from .scoring import Scored

# Of the bounds' width. Noise, or a reward that nobody has yet had, can take a value less far.
FAR_OUTSIDE = 0.25


@dataclass(frozen=True)
class Bounds:
    """The returns of a subject who had the worst, or the best, of every stage."""

    low: float
    high: float
    width: float

    @classmethod
    def of(cls, scored: Scored, usual_range: float) -> Bounds:
        """`usual_range` is the width if everyone earned the same. Where that is NaN, their return's size is."""
        low, high = -_greatest_return(scored, sign=-1), _greatest_return(scored, sign=1)
        if not is_constant(np.array([low, high])):
            return cls(low, high, high - low)
        return cls(low, high, abs(high) if np.isnan(usual_range) else usual_range)

    def excess(self, value: float) -> float:
        """How far outside the value is, beyond rounding error, as a share of the width. NaN is not outside."""
        rounding = 1e-9 * max(self.width, abs(self.low), abs(self.high))
        distance = max(self.low - value, value - self.high)
        return distance / self.width if distance > rounding else 0.0

    def is_far_from(self, value: float) -> bool:
        return self.excess(value) > FAR_OUTSIDE


def _greatest_return(scored: Scored, sign: int) -> float:
    """Of the rewards times `sign`, over the stages at which subjects enter:

        best_t = max(greatest reward of a row that ends at t, greatest of one that goes on + gamma best_{t+1}).

    So a policy may join the best of different subjects, but earns a final reward, such as survival's, only once.
    """
    prepared = scored.prepared
    entries = np.argmax(scored.is_present, axis=1)
    best: Floats = np.full(len(prepared.subjects) + 1, -np.inf)
    for t, stage in reversed(list(enumerate(prepared.arrays.stages))):
        is_seen = scored.kept.copy()
        is_seen[scored.kept] = scored.attrition.ratios[:, t] > 0
        kept = is_seen[prepared.subjects[t]]
        rewards, ends = sign * stage.reward[kept], stage.successor[kept] == ENDED
        best[t] = rewards[ends].max(initial=-np.inf)
        if not ends.all():
            best[t] = max(best[t], rewards[~ends].max() + prepared.arrays.gamma * best[t + 1])
    return float(best[entries].max())
