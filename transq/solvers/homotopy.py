"""The exact, piecewise linear lasso path.

On each piece the solution is `refit - lambda * direction`, so least squares on the support comes free. Only the Gram
columns of entering variables are needed. A compiled loop follows the path until it lacks one. That one is then formed
together with those that would enter next, since a batch takes one pass over the rows.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from .compiling import compiled
from .design import Gram

DEPENDENT = 1e-12  # a column is dependent when this share of its square is left after projection
_INACTIVE, _ACTIVE, _REDUNDANT = 0, 1, 2  # a redundant column depends on the active ones
# Between successive penalties of an automatic grid. Held-out error is flat over a step of this size.
GRID_RATIO = 0.85
# An automatic grid ends once its corrected AIC is this far above its minimum, where no better fit is plausible,
PATIENCE = 20.0
# or at this share of sigma / sqrt(n), below which the penalty no longer holds back a noise column.
SMALLEST_PENALTY = 0.1
_BATCH = 32  # from about this many columns, the arithmetic takes longer than reading the rows
# Places in the arrays `counts` and `levels`, which carry the loop's state from one call to the next.
_SIZE, _REACHED, _NEXT_FREE, _STEPS_LEFT, _HAS_GRID = range(5)
_PENALTY, _LEAST_AIC = range(2)


def homotopy(
    gram: Gram,
    cross: Floats,
    square: float,
    factors: Floats,
    ridge: Floats,
    grid: Floats,
    most: int,
    automatic: bool,
) -> tuple[int, Floats, Floats, Floats, Floats]:
    """Follow the path down a grid of penalties, with at most `most` columns.

    An `automatic` grid is filled in from the largest useful penalty, and ends when the fit is plainly too rich.
    Returns the number of grid points reached, the lasso and refitted coefficients, the refit's mean squared residual,
    and the size of the support.
    """
    kept = np.isfinite(factors).nonzero()[0]
    p, stock, most = len(kept), gram.stock, min(most, len(kept))
    given = np.array([cross[kept], factors[kept], ridge[kept]])
    lines = np.zeros((3, p))
    lines[0] = given[0]
    support = (
        np.empty((most + 1, p + 2)),
        np.empty((most + 1, most + 1)),
        np.empty(most + 1, np.int64),
        np.empty((3, most + 1)),
        np.full(p, _INACTIVE),
    )
    coefs, fits = np.zeros((2, len(grid), len(factors))), np.zeros((2, len(grid)))
    counts, levels = np.array([0, 0, 0, 60 * (most + 10) + p, not automatic]), np.array([np.inf, np.inf])
    settings = (float(square), gram.n, automatic)
    gram.form(kept if p <= _BATCH else kept[given[1] == 0])
    while True:
        columns = (stock.values, stock.place, kept)
        wanted = _follow(columns, given, settings, lines, support, counts, levels, grid, coefs, fits)
        if wanted < 0:
            return int(counts[_REACHED]), coefs[0], coefs[1], fits[0], fits[1]
        urgency = np.where(stock.place[kept] < 0, lines[2], -1.0)
        urgency[wanted] = np.inf
        gram.form(kept[np.argpartition(-urgency, _BATCH)[:_BATCH]])


@compiled
def _follow(
    columns: tuple[Floats, Ints, Ints],
    given: Floats,
    settings: tuple[float, int, bool],
    lines: Floats,
    support: tuple[Any, ...],
    counts: Ints,
    levels: Floats,
    grid: Floats,
    coefs: Floats,
    fits: Floats,
) -> int:
    """Go on from where the last call ended. Returns a column that is not in stock, or -1 at the end of the path.

    `given` has each column's cross-product with the response, its penalty factor and its ridge. By `lines`, its
    correlation at lambda is `gradient + lambda * slope`, and it would enter at `entry`. `factor` holds
    `inv(L) G[active, :]`, L being the Cholesky factor of the active block, with the solved right-hand sides in two
    further columns; `upper` is L'. `counts` has the size of the support, the grid points reached, the next column that
    may be free, the steps left, and whether the grid is known. `levels` has the penalty reached, and the least AIC.
    """
    stock, place, kept = columns
    square, n, automatic = settings
    factor, upper, active, solved, state = support
    signs, ols, direction = solved[0], solved[1], solved[2]
    gradient, slope, entry, penalty = lines[0], lines[1], lines[2], given[1]
    p, most = kept.size, active.size - 1

    while counts[_STEPS_LEFT] > 0:
        counts[_STEPS_LEFT] -= 1
        k = counts[_SIZE]
        while counts[_NEXT_FREE] < p and penalty[counts[_NEXT_FREE]] != 0.0:
            counts[_NEXT_FREE] += 1
        enter, leave, sign = -1, -1, 0.0
        if counts[_NEXT_FREE] < p:
            enter = counts[_NEXT_FREE]
            counts[_NEXT_FREE] += 1
        else:
            left, bend = square, 0.0
            for m in range(k - 1, -1, -1):
                first, second = factor[m, p], factor[m, p + 1]
                left -= first * first
                bend += second * second
                for i in range(np.uint64(m + 1), np.uint64(k)):
                    first -= upper[m, i] * ols[i]
                    second -= upper[m, i] * direction[i]
                ols[m], direction[m] = first / upper[m, m], second / upper[m, m]
            left = max(left, 1e-13 * square)

            event = 0.0
            if left > 1e-13 * square or not automatic:
                for j in range(p):
                    room = penalty[j] - (slope[j] if gradient[j] > 0.0 else -slope[j])
                    can_enter = (state[j] == _INACTIVE) & (penalty[j] > 0.0) & (room > 1e-11 * penalty[j])
                    entry[j] = abs(gradient[j]) / room if can_enter else 0.0
                for j in range(p):
                    # The margin gives a tie to the earlier column, whatever the rounding.
                    if entry[j] > event * (1 + 1e-9):
                        event, enter, sign = entry[j], j, 1.0 if gradient[j] > 0.0 else -1.0
            for m in range(k):
                if signs[m] * ols[m] < 0.0 and ols[m] / direction[m] > event:
                    event, enter, leave = ols[m] / direction[m], -1, m
            levels[_PENALTY] = min(levels[_PENALTY], event)

            if not counts[_HAS_GRID]:
                counts[_HAS_GRID] = 1
                for g in range(grid.size):
                    grid[g] = 1.001 * levels[_PENALTY] * GRID_RATIO**g
            while counts[_REACHED] < grid.size and grid[counts[_REACHED]] >= levels[_PENALTY]:
                g = counts[_REACHED]
                at = grid[g] if bend > 0.0 else 0.0
                for m in range(k):
                    coefs[0, g, kept[active[m]]] = ols[m] - at * direction[m]
                    coefs[1, g, kept[active[m]]] = ols[m]
                fits[0, g], fits[1, g] = left, k
                counts[_REACHED] += 1
                if automatic:
                    criterion = n * math.log(left + at * at * bend) + 2.0 * k * n / max(n - k, 1)
                    levels[_LEAST_AIC] = min(levels[_LEAST_AIC], criterion)
                    if criterion > levels[_LEAST_AIC] + PATIENCE or grid[g] <= SMALLEST_PENALTY * math.sqrt(
                        left / n
                    ):
                        return -1
            if counts[_REACHED] == grid.size:
                return -1

        if enter >= 0:
            if place[kept[enter]] < 0:
                return enter
            row, column = factor[k], stock[place[kept[enter]]]
            for j in range(p):
                row[j] = column[np.uint64(kept[j])]
            row[enter] += given[2, enter]
            size = row[enter]
            row[p], row[p + 1] = given[0, enter], sign * penalty[enter]
            for m in range(k):
                upper[m, k] = factor[m, enter]
            for m in range(0, k - 3, 4):  # four at a time, which is twice as quick
                a, b, c, d = upper[m, k], upper[m + 1, k], upper[m + 2, k], upper[m + 3, k]
                w, x, y, z = factor[m], factor[m + 1], factor[m + 2], factor[m + 3]
                for j in range(p + 2):
                    row[j] -= a * w[j] + b * x[j] + c * y[j] + d * z[j]
            for m in range(k - k % 4, k):
                a, w = upper[m, k], factor[m]
                for j in range(p + 2):
                    row[j] -= a * w[j]
            if not row[enter] > DEPENDENT * size or (k == most and sign == 0.0):
                state[enter] = _REDUNDANT
                continue
            if k == most:
                return -1
            root = math.sqrt(row[enter])
            for j in range(p + 2):
                row[j] /= root
            first, second = row[p], row[p + 1]
            for j in range(p):
                gradient[j] -= row[j] * first
                slope[j] += row[j] * second
            upper[k, k], active[k], signs[k], state[enter] = root, enter, sign, _ACTIVE
            counts[_SIZE] += 1
        else:
            gone = active[leave]
            k -= 1
            for i in range(leave, k):
                active[i], signs[i] = active[i + 1], signs[i + 1]
            for m in range(k + 1):
                for i in range(max(leave, m - 1), k):
                    upper[m, i] = upper[m, i + 1]
            for m in range(leave, k):  # Givens rotations make `upper` triangular again
                size = math.sqrt(upper[m, m] * upper[m, m] + upper[m + 1, m] * upper[m + 1, m])
                cos, sin = upper[m, m] / size, upper[m + 1, m] / size
                _rotate(upper[m, m:k], upper[m + 1, m:k], cos, sin)
                _rotate(factor[m], factor[m + 1], cos, sin)
            first, second = factor[k, p], factor[k, p + 1]
            for j in range(p):
                gradient[j] += factor[k, j] * first
                slope[j] -= factor[k, j] * second
                if state[j] == _REDUNDANT or j == gone:
                    state[j] = _INACTIVE
            counts[_SIZE] = k
    return -1


@compiled
def _rotate(upper: Floats, lower: Floats, cos: float, sin: float) -> None:
    for j in range(upper.size):
        upper[j], lower[j] = cos * upper[j] + sin * lower[j], cos * lower[j] - sin * upper[j]
