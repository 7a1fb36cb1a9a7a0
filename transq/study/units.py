"""Whether a source's numbers were recorded as the target's were: in its units, from its origin, and at all.

Each rule allows for a different case mix and for sampling error, so cohorts that merely differ pass.
"""

from __future__ import annotations

import itertools
import math
from enum import IntEnum
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints

FEWEST = 10  # values in a task; with fewer, its deciles say too little
LEVEL = 0.005  # the chance of a false alarm from sampling error, shared among all of a study's comparisons

# Other units multiply the size and the spread alike. Adults are up to 8 times as old as schoolchildren, with up to
# 5 times the spread, so factors below 10 cannot be told from a difference between cohorts.
_SIZE_RATIO, _SPREAD_RATIO = 8.0, 5.5
_CASE_MIX_SHIFT = 2.0  # standard deviations by which cohorts may differ, on the log scale for positive values
_CASE_MIX_SPREAD = 3.0  # the ratio by which their spreads may differ
_CASE_MIX_ODDS = 40.0  # the odds ratio that such a shift makes, on the logistic scale
_ZERO_SHARES_APART = 0.75  # units do not change the share of zeros, so a larger difference in it is case mix

# Gaps between medians, in the larger of the two standard deviations.
_GAP = 12.0  # the ages of children and of the elderly are about 10 apart
_GAP_IN_PROPORTION = 8.0  # if the spread grows with the size; heights in inches and centimetres are 10 apart
_GAP_IF_CENTRED = 3.0  # if one task is centred on 0 and the other is never negative
_PROPORTION = 1.5  # the factor within which the ratios of sizes and of spreads count as the same

_MEASUREMENT = 6  # distinct values; with fewer, a cohort may well have been chosen for one of them
_ZERO_SHARE = 0.1  # of a source's values; fewer zeros are stray entries, and not a way of recording
_CLEAR_OF_ZERO = 4.0  # standard deviations between 0 and the median, beyond which 0 is no measurement

_BEYOND_TARGET = 10.0  # a wild outcome is this many times as far out as the target's farthest
_LIGHTEST_TAIL = 0.4  # the least tail index that is assumed; Student's t with 3 degrees of freedom has 1/3

_DECILES_APART = 2.563  # standard deviations between the first and last deciles of a normal distribution
_MEDIAN_ERROR = 1.253  # the standard error of a normal sample's median, over that of its mean


class Fault(IntEnum):
    NONE = 0
    CONSTANT = 1
    ZEROS = 2
    UNITS = 3
    ORIGIN = 4
    WILD = 5


class Summary(NamedTuple):
    """Arrays are columns by tasks. Quantiles leave out zeros, which are the same in any units."""

    n: Ints
    n_nonzero: Ints
    n_distinct: Ints
    lowest: Floats
    highest: Floats
    first_decile: Floats
    median: Floats
    last_decile: Floats
    size: Floats  # the median of the absolute values

    @classmethod
    def of(cls, values: Floats, starts: Ints) -> Summary:
        """`values` are columns by subjects, with NaN where unknown. Each task's subjects begin at its start."""
        ordered = np.where(values == 0, np.nan, values)
        sizes = np.abs(ordered)
        for start, stop in itertools.pairwise([*starts, values.shape[1]]):
            ordered[:, start:stop].sort(axis=1)
            sizes[:, start:stop].sort(axis=1)
        is_new = ~np.isnan(ordered)
        n = np.add.reduceat(~np.isnan(values), starts, axis=1, dtype=np.int32)
        n_nonzero = np.add.reduceat(is_new, starts, axis=1, dtype=np.int32)
        is_new[:, 1:] &= ordered[:, 1:] != ordered[:, :-1]
        is_new[:, starts] = n_nonzero > 0
        n_distinct = np.add.reduceat(is_new, starts, axis=1, dtype=np.int32) + (n > n_nonzero)

        def quantile(share: float, of: Floats = ordered) -> Floats:
            ranks = np.rint(share * np.maximum(n_nonzero - 1, 0)).astype(np.int64)
            return np.take_along_axis(of, starts + ranks, axis=1)

        zero = np.where(n > n_nonzero, 0.0, np.nan)
        lowest, highest = np.fmin(quantile(0), zero), np.fmax(quantile(1), zero)
        middle = quantile(0.1), quantile(0.5), quantile(0.9)
        return cls(n, n_nonzero, n_distinct, lowest, highest, *middle, quantile(0.5, sizes))

    def split(self) -> tuple[Summary, Summary]:
        """The target's part and the sources'."""
        parts: tuple[Any, ...] = self
        return Summary(*(part[:, :1] for part in parts)), Summary(*(part[:, 1:] for part in parts))

    @property
    def sd(self) -> Floats:
        """A standard deviation that the tails do not affect."""
        return (self.last_decile - self.first_decile) / _DECILES_APART

    @property
    def log_sd(self) -> Floats:
        """The same for the logarithms; NaN if the values have both signs."""
        return np.abs(np.log(self.last_decile / self.first_decile)) / _DECILES_APART


def faults(summary: Summary, target_values: Floats, is_outcome: Bools) -> Ints:
    """Columns by sources: the `Fault` of each. `target_values` are columns by the target's subjects."""
    target, source = summary.split()
    level, is_outcome = LEVEL / source.n.size, is_outcome[:, None]
    z = -NormalDist().inv_cdf(level / 2)
    has_rows = np.minimum(target.n, source.n) >= FEWEST
    both_vary = np.minimum(target.n_distinct, source.n_distinct) > 1
    is_comparable = both_vary & (np.minimum(target.n_nonzero, source.n_nonzero) >= FEWEST)
    with np.errstate(all="ignore"):
        error = z * np.sqrt(1 / target.n_nonzero + 1 / source.n_nonzero)
        rules = {
            Fault.CONSTANT: has_rows & _is_constant(target, source, target_values, is_outcome, level),
            Fault.UNITS: is_comparable & _has_other_units(target, source, error),
            Fault.ORIGIN: is_comparable & _has_other_origin(target, source, is_outcome, error),
            Fault.ZEROS: is_comparable & ~is_outcome & _has_zeros_for_missing(target, source, level),
        }
    return np.select(list(rules.values()), list(rules), Fault.NONE)


def _has_other_units(target: Summary, source: Summary, error: Floats) -> Bools:
    """Size and spread differ by a large factor. `error` is the margin of error of a mean, in standard deviations."""
    log_sd = np.maximum(target.log_sd, source.log_sd)
    has_one_sign = np.isfinite(log_sd)
    size = np.log(source.size / target.size)
    spread = np.sign(size) * np.log(source.sd / target.sd)
    is_two_valued = (source.n_distinct == 2) & (target.n_distinct == 2) & np.isnan(spread)  # 0/1 and 0/100
    is_large = (np.abs(size) >= math.log(_SIZE_RATIO)) & ((spread >= math.log(_SPREAD_RATIO)) | is_two_valued)

    case_mix = np.minimum(_CASE_MIX_SHIFT * log_sd, math.log(_SIZE_RATIO))
    size_is_clear = np.abs(size) - _MEDIAN_ERROR * log_sd * error > case_mix
    spread_is_clear = spread - error > math.log(_CASE_MIX_SPREAD)
    has_like_zeros = np.abs(source.n_nonzero / source.n - target.n_nonzero / target.n) <= _ZERO_SHARES_APART
    return is_large & has_like_zeros & np.where(has_one_sign, size_is_clear, spread_is_clear)


def _has_other_origin(target: Summary, source: Summary, is_outcome: Bools, error: Floats) -> Bools:
    """The medians are too far apart for the two cohorts to have been measured on one scale."""
    sd = np.maximum(target.sd, source.sd)
    gap = np.abs(source.median - target.median) / sd
    size, spread = np.log(source.median / target.median), np.log(source.sd / target.sd)
    is_in_proportion = (np.abs(size) > math.log(_PROPORTION)) & (
        np.abs(size - spread) < math.log(_PROPORTION)
    )
    # An outcome's mean may differ for many reasons at once, so a small gap is no evidence there.
    one_is_centred = ~is_outcome & (_is_centred(source, target) | _is_centred(target, source))
    limit = np.select(
        [one_is_centred, is_in_proportion],
        [_GAP_IF_CENTRED + _MEDIAN_ERROR * error, _GAP_IN_PROPORTION],
        _GAP,
    )
    return (sd > 0) & (gap > limit)


def _is_centred(one: Summary, other: Summary) -> Bools:
    return (np.abs(one.median) < one.sd / 2) & (one.first_decile < 0) & (other.lowest >= 0)


def _is_constant(
    target: Summary, source: Summary, target_values: Floats, is_outcome: Bools, level: float
) -> Bools:
    """The source has one value, though another case mix would have left some of the target's others."""
    should_vary = target.n_distinct >= np.where(is_outcome, 2, _MEASUREMENT)
    is_constant = should_vary & (source.n_distinct == 1)
    j, k = np.nonzero(is_constant)
    n_same = np.count_nonzero(target_values[j] == source.lowest[j, k, None], axis=1)
    odds_of_another = (target.n[j, 0] - n_same) / (n_same + 0.5) / _CASE_MIX_ODDS
    is_constant[j, k] = -source.n[j, k] * np.log1p(odds_of_another) < math.log(level)
    return is_constant


def _has_zeros_for_missing(target: Summary, source: Summary, level: float) -> Bools:
    """The source has many zeros and the target none, in a measurement that is otherwise far from 0."""
    n_zero = source.n - source.n_nonzero
    is_unlikely = n_zero * np.log(source.n / (source.n + target.n)) < math.log(level)
    is_clear = np.minimum(source.median / source.sd, target.median / target.sd) > _CLEAR_OF_ZERO
    is_measurement = np.minimum(target.n_distinct, source.n_distinct) >= _MEASUREMENT
    is_common = (n_zero >= _ZERO_SHARE * source.n) & (target.lowest > 0)
    return is_common & is_measurement & is_clear & is_unlikely


def wild_limit(target: Floats, source: Floats, n_outcomes: int) -> float:
    """The distance from the source's median beyond which not even a heavy tail puts one of `n_outcomes` values.

    The tail is Pareto's from the last decile on, with the larger of the two tasks' tail indices.
    """
    distances = [np.abs(values - np.median(values)) for values in (target, source)]
    distances = [distance[distance > 0] for distance in distances]
    if min(map(len, distances)) < FEWEST:
        return math.inf
    quartile, decile = np.transpose([np.quantile(distance, [0.75, 0.9]) for distance in distances])
    index = max(np.log(decile / quartile).max() / math.log(0.25 / 0.1), _LIGHTEST_TAIL)
    with np.errstate(over="ignore"):
        tail = decile.max() * np.power(0.1 * n_outcomes / LEVEL, index)
    return float(max(tail, _BEYOND_TARGET * distances[0].max()))


def may_be_wild(lowest: Floats, highest: Floats) -> Bools:
    """By task, from its extremes: whether its range leaves room for a wild outcome."""
    return highest - lowest > _BEYOND_TARGET * (highest[0] - lowest[0]) / 2
