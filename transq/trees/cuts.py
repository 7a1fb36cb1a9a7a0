"""Finding the best first cut of a tree, by looking one or two levels down, and placing a threshold."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints

_BINS = 32  # of equal counts, in the search. The thresholds are then placed among the rows themselves
_MOST_PAIRED = 25  # features whose pairs are searched, since the time grows as the square


def best_cut(x: Floats, merits: Floats, looks_ahead: bool, fewest: int) -> tuple[int, float] | None:
    """The feature and threshold that give the most merit, with the best further cut on each side if it `looks_ahead`.

    Each leaf holds at least `fewest` rows, and takes its best action. None if no cut is possible.
    """
    edges = [_edges(column) for column in x.T]
    bins = np.array([np.searchsorted(each, column) for each, column in zip(edges, x.T, strict=True)])
    counted = np.column_stack([merits - merits.mean(axis=1, keepdims=True), np.ones(len(x))])
    features = np.flatnonzero([len(each) for each in edges])
    if not features.size:
        return None
    if looks_ahead and len(features) > _MOST_PAIRED:
        features = np.sort(
            features[np.argsort(-_relevance(bins[features], counted), kind="stable")[:_MOST_PAIRED]]
        )
    second = bins[features] if looks_ahead else np.zeros((1, len(x)), np.int64)
    totals = np.array([_totals(first, second, counted, fewest) for first in bins[features]])
    if not np.isfinite(totals.max()):
        return None
    best, cut = np.unravel_index(
        np.argmax(totals >= totals.max() - 1e-12 * np.abs(counted[:, :-1]).sum()), totals.shape
    )
    return int(features[best]), float(edges[features[best]][cut])


def _edges(column: Floats) -> Floats:
    """The values that end each bin but the last, which also holds the missing ones."""
    values = np.sort(column[np.isfinite(column)])
    distinct = np.unique(values)
    if len(distinct) > _BINS:
        distinct = np.unique(values[len(values) * np.arange(1, _BINS + 1) // _BINS - 1])
    return distinct[:-1]


def _relevance(bins: Ints, counted: Floats) -> Floats:
    """By feature, the most that one cut explains of the merits: the between-groups sum of squares."""
    centred, n, found = counted[:, :-1] - counted[:, :-1].mean(axis=0), len(counted), []
    for own in bins:
        sums = np.cumsum([np.bincount(own, column) for column in centred.T], axis=1)[:, :-1]
        below = np.cumsum(np.bincount(own))[:-1]
        found.append(np.max((sums**2).sum(axis=0) / np.maximum(below * (n - below), 1), initial=0))
    return np.array(found)


def _as_leaf(sums: Floats, fewest: int) -> Floats:
    """The last axis has each action's merit, and then the count of rows."""
    return np.where(sums[..., -1] > fewest - 0.5, sums[..., :-1].max(axis=-1), -np.inf)


def _totals(first: Ints, second: Ints, counted: Floats, fewest: int) -> Floats:
    """For each cut of the bins `first`, the merit of both sides, each as a leaf or cut once more.

    `second` is features by rows, and has the bins of that further cut.
    """
    (p, n), width = second.shape, int(second.max()) + 1
    cells = (first * p + np.arange(p)[:, None]) * width + second
    members = sparse.csc_array(
        (np.ones(n * p), cells.T.ravel(), np.arange(n + 1) * p), (_BINS * p * width, n)
    )
    below = (members @ counted).reshape(_BINS, p, width, -1).cumsum(axis=0).cumsum(axis=2)
    total = np.zeros(_BINS)
    for side in (below, below[-1] - below):
        whole = side[:, :, -1:]
        cut_again = (_as_leaf(side, fewest) + _as_leaf(whole - side, fewest)).max(axis=(1, 2))
        total += np.maximum(cut_again, _as_leaf(whole[:, 0, 0], fewest))
    return total


def placed(values: Floats, gains: Floats, fewest: int, tolerance: float) -> float | None:
    """The roundest threshold whose rows' gains sum to within `tolerance` of the most. None if there is no room."""
    order = np.argsort(values, kind="stable")
    values, totals = values[order], np.cumsum(gains[order])
    ends = np.flatnonzero((values[:-1] < values[1:]) & np.isfinite(values[1:]))
    ends = ends[(ends + 1 >= fewest) & (len(values) - ends > fewest)]
    if not ends.size:
        return None
    best = int(np.argmax(totals[ends]))
    too_low = np.flatnonzero(totals[ends] < totals[ends[best]] - tolerance)
    first, last = (
        too_low[too_low < best].max(initial=-1) + 1,
        too_low[too_low > best].min(initial=len(ends)) - 1,
    )
    return _roundest(float(values[ends[first]]), float(values[ends[last] + 1]), float(values[ends[best]]))


def _roundest(low: float, high: float, best: float) -> float:
    """The number with the fewest digits that is at least `low` and below `high`; of several, the nearest to `best`."""
    for places in range(-int(np.ceil(np.log10(high - low))) - 1, 300):
        step = 10.0**-places
        near = [round(float(np.floor(best / step) + more) * step, places) + 0.0 for more in (0, 1)]
        if inside := [each for each in near if low <= each < high]:
            return min(inside, key=lambda each: abs(each - best))
    return best
