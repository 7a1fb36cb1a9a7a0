"""The reward: survival, less penalties for unstable physiology."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import TransQError, check_number, show

# The paper names these variables and gives no limits. These are this package's choice.
RANGES = {
    "HR": (60.0, 100.0),  # per minute
    "SysBP": (90.0, 140.0),  # mmHg
    "MeanBP": (65.0, 105.0),  # mmHg
    "DiaBP": (60.0, 90.0),  # mmHg
    "RR": (12.0, 20.0),  # per minute
    "SpO2": (94.0, 100.0),  # %
    "Arterial_lactate": (0.5, 2.0),  # mmol/L
    "Creatinine": (0.6, 1.3),  # mg/dL
    "Total_bili": (0.1, 1.2),  # mg/dL
    "Glucose": (70.0, 180.0),  # mg/dL
    "WBC_count": (4.0, 12.0),  # 10^9/L
    "Platelets_count": (150.0, 450.0),  # 10^9/L
    "PTT": (25.0, 35.0),  # seconds
    "INR": (0.8, 1.2),
}
_SHARP = 0.5  # a change is sharp beyond this share of the range's width


@dataclass(frozen=True, kw_only=True)
class Reward:
    """A stay's last decision earns `survived` or `died`. Every other one earns

        - out_of_range * mean(tanh(d / w)) - sharp_change * mean(clip(|v' - v| / w - 1/2, 0, 1))

    where the means run over the variables in `ranges`, v is the row's measurement, v' the next row's, w the
    width of the range, and d the distance from v' to the range (0 inside it).

    Parameters
    ----------
    survived, died : float
        The reward at the end of a stay.
    ranges : dict, optional
        From column to `(low, high)`. By default, usual adult ranges for the paper's 14 variables. An empty
        dict leaves survival as the only reward.
    out_of_range, sharp_change : float
        The most that each penalty can cost at one stage.

    Examples
    --------
    >>> import transq as tq
    >>> tq.sepsis.Reward().ranges["HR"]
    (60.0, 100.0)
    >>> survival_alone = tq.sepsis.Reward(survived=1, died=0, ranges={})
    """

    survived: float = 100.0
    died: float = -100.0
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=RANGES.copy)
    out_of_range: float = 4.0
    sharp_change: float = 1.0

    def __post_init__(self) -> None:
        for name in ("survived", "died"):
            if not _is_finite(getattr(self, name)):
                raise TransQError(f"{name} must be a number, not {show(getattr(self, name))}.")
        check_number("out_of_range", self.out_of_range)
        check_number("sharp_change", self.sharp_change)
        if not isinstance(self.ranges, Mapping):
            raise TransQError(f"ranges must be a dict such as {{'HR': (60, 100)}}, not {show(self.ranges)}.")
        ranges = {name: check_interval(f"The range of {show(name)}", r) for name, r in self.ranges.items()}
        object.__setattr__(self, "ranges", ranges)


def penalty(reward: Reward, now: Mapping[str, Floats], following: Mapping[str, Floats]) -> Floats | float:
    """What it costs to move from one set of measurements to the next. The arrays broadcast."""
    total: Floats | float = 0.0
    for name, (low, high) in reward.ranges.items():
        value, width = following[name], high - low
        outside = np.tanh(np.abs(value - np.clip(value, low, high)) / width)
        sharp = np.clip(np.abs(value - now[name]) / width - _SHARP, 0, 1)
        total = total + (reward.out_of_range * outside + reward.sharp_change * sharp) / len(reward.ranges)
    return total


def check_interval(what: str, pair: Any) -> tuple[float, float]:
    """Return `pair` if it is two finite numbers in increasing order."""
    ends = tuple(pair) if np.iterable(pair) else ()
    if len(ends) != 2 or not all(map(_is_finite, ends)) or ends[0] >= ends[1]:
        raise TransQError(f"{what} must be two finite numbers, the smaller first, not {show(pair)}.")
    return float(ends[0]), float(ends[1])


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
