"""Compiled loops: products with a factored design, and the lasso homotopy."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from .compiling import compiled

DEPENDENT = 1e-12  # a column is dependent when this share of its square is left after projection
_INACTIVE, _ACTIVE, _REDUNDANT = 0, 1, 2  # a redundant column depends on the active ones
# Between successive penalties of an automatic grid. Held-out error is flat over a step of this size.
GRID_RATIO = 0.85
# An automatic grid ends once its corrected AIC is this far above its minimum, where no better fit is plausible,
PATIENCE = 20.0
# or at this share of sigma / sqrt(n), below which the penalty no longer holds back a noise column.
SMALLEST_PENALTY = 0.1


@compiled
def row_products(states: Floats, action: Ints, coef: Floats) -> Floats:
    """`states[i] @ coef[action[i]]` for each row."""
    out = np.empty(states.shape[0])
    for i in range(states.shape[0]):
        total, a = 0.0, action[i]
        for s in range(states.shape[1]):
            total += states[i, s] * coef[a, s]
        out[i] = total
    return out


@compiled
def row_sums(states: Floats, action: Ints, weights: Floats, n_actions: int) -> Floats:
    """The weighted sum of the rows that took each action."""
    out = np.zeros((n_actions, states.shape[1]))
    for i in range(states.shape[0]):
        weight, a = weights[i], action[i]
        if weight != 0.0:
            for s in range(states.shape[1]):
                out[a, s] += weight * states[i, s]
    return out


@compiled
def _gram_column(gram: tuple[Any, ...], j: int, work: Floats, out: Floats) -> None:
    """Write column `j` of X'WX / sum(W) to `out`, from the moments if there are any, else from the rows."""
    states, action, weights, moments, indptr, indices, data, total = gram
    q = states.shape[1]
    for a in range(work.shape[0]):
        for s in range(q):
            work[a, s] = 0.0
    for entry in range(indptr[j], indptr[j + 1]):
        a, s, value = indices[entry] // q, indices[entry] % q, data[entry] / total
        if moments.shape[0]:
            for t in range(q):
                work[a, t] += value * moments[a, s, t]
        else:
            work[a, s] = value
    if not moments.shape[0]:
        sums = np.zeros(work.shape)
        used = np.empty(indptr[j + 1] - indptr[j], np.int64)
        n_used = 0
        for s in range(q):
            for a in range(work.shape[0]):
                if work[a, s] != 0.0:
                    used[n_used] = s
                    n_used += 1
                    break
        for i in range(states.shape[0]):
            if weights[i] != 0.0:
                a, value = action[i], 0.0
                for m in range(n_used):
                    value += states[i, used[m]] * work[a, used[m]]
                value *= weights[i]
                if value != 0.0:
                    for t in range(q):
                        sums[a, t] += value * states[i, t]
        work = sums
    flat = work.ravel()
    for column in range(out.size):
        value = 0.0
        for entry in range(indptr[column], indptr[column + 1]):
            value += data[entry] * flat[np.uint32(indices[entry])]
        out[column] = value


@compiled
def gram_columns(gram: tuple[Any, ...], n_actions: int, columns: Ints) -> Floats:
    """The chosen columns of X'WX / sum(W), one to a row."""
    out = np.empty((columns.size, gram[4].size - 1))
    work = np.empty((n_actions, gram[0].shape[1]))
    for m in range(columns.size):
        _gram_column(gram, columns[m], work, out[m])
    return out


@compiled
def gram_entries(gram: tuple[Any, ...], first: Ints, second: Ints) -> Floats:
    """The entries of X'WX / sum(W) at the given pairs of columns."""
    states, action, weights, moments, indptr, indices, data, total = gram
    q = states.shape[1]
    out = np.zeros(first.size)
    took, state = np.empty(data.size, np.int64), np.empty(data.size, np.int64)
    for e in range(data.size):
        took[e] = indices[e] // q
        state[e] = indices[e] - q * took[e]
    if moments.shape[0]:
        for m in range(out.size):
            for e in range(indptr[first[m]], indptr[first[m] + 1]):
                for f in range(indptr[second[m]], indptr[second[m] + 1]):
                    if took[e] == took[f]:
                        out[m] += data[e] * data[f] * moments[took[e], state[e], state[f]] / total
        return out
    row = np.empty(indptr.size - 1)
    for i in range(states.shape[0]):
        if weights[i] != 0.0:
            for j in range(row.size):
                value = 0.0
                for e in range(indptr[j], indptr[j + 1]):
                    if took[e] == action[i]:
                        value += data[e] * states[i, state[e]]
                row[j] = value
            share = weights[i] / total
            for m in range(out.size):
                out[m] += share * row[first[m]] * row[second[m]]
    return out


@compiled
def _rotate(matrix: Floats, m: int, start: int, stop: int, cos: float, sin: float) -> None:
    for j in range(start, stop):
        upper, lower = matrix[m, j], matrix[m + 1, j]
        matrix[m, j] = cos * upper + sin * lower
        matrix[m + 1, j] = cos * lower - sin * upper


@compiled
def homotopy(
    gram: tuple[Any, ...],
    n_actions: int,
    cross: Floats,
    square: float,
    penalty: Floats,
    ridge: Floats,
    grid: Floats,
    n: int,
    most: int,
    automatic: bool,
) -> tuple[int, Floats, Floats, Floats, Floats]:
    """Follow the exact, piecewise linear lasso path down a grid of penalties.

    On each piece the solution is `refit - lambda * direction`, so least squares on the support comes free.
    Only the Gram columns of entering variables are formed. `factor` holds inv(L) G[active, :], L being the
    Cholesky factor of the active block, with the solved right-hand sides in two further columns.

    An `automatic` grid is filled in from the largest useful penalty, and ends when the fit is plainly too
    rich. Returns the number of grid points reached, the lasso and refitted coefficients, the refit's
    mean squared residual, and the size of the support.
    """
    p = cross.size
    lasso, refit = np.zeros((grid.size, p)), np.zeros((grid.size, p))
    residual, sizes = np.zeros(grid.size), np.zeros(grid.size)
    factor, upper = np.empty((most + 1, p + 2)), np.empty((most + 1, most + 1))
    active, signs = np.empty(most + 1, np.int64), np.empty(most + 1)
    ols, direction = np.empty(most + 1), np.empty(most + 1)
    state = np.full(p, _INACTIVE)
    gradient, slope = cross.copy(), np.zeros(p)  # the correlations at lambda are gradient + lambda * slope
    work = np.empty((n_actions, gram[0].shape[1]))
    k, reached, next_free = 0, 0, 0
    level, best, started = np.inf, np.inf, not automatic

    for _ in range(60 * (most + 10) + p):
        while next_free < p and penalty[next_free] != 0.0:
            next_free += 1
        enter, leave, sign = -1, -1, 0.0
        if next_free < p:
            enter = next_free
            next_free += 1
        else:
            left, bend = square, 0.0
            for m in range(k - 1, -1, -1):
                first, second = factor[m, p], factor[m, p + 1]
                left -= first * first
                bend += second * second
                for i in range(m + 1, k):
                    first -= upper[m, i] * ols[i]
                    second -= upper[m, i] * direction[i]
                ols[m], direction[m] = first / upper[m, m], second / upper[m, m]
            left = max(left, 1e-13 * square)

            event = 0.0
            if left > 1e-13 * square or not automatic:
                for j in range(p):
                    if state[j] == _INACTIVE and penalty[j] > 0.0 and gradient[j] != 0.0:
                        side = 1.0 if gradient[j] > 0.0 else -1.0
                        room = penalty[j] - side * slope[j]
                        # The margin gives a tie to the earlier column, whatever the rounding.
                        if room > 1e-11 * penalty[j] and side * gradient[j] > room * event * (1 + 1e-9):
                            event, enter, sign = side * gradient[j] / room, j, side
            for m in range(k):
                if signs[m] * ols[m] < 0.0 and ols[m] / direction[m] > event:
                    event, enter, leave = ols[m] / direction[m], -1, m
            level = min(level, event)

            if not started:
                started = True
                for g in range(grid.size):
                    grid[g] = 1.001 * level * GRID_RATIO**g
            while reached < grid.size and grid[reached] >= level:
                at = grid[reached] if bend > 0.0 else 0.0
                for m in range(k):
                    refit[reached, active[m]] = ols[m]
                    lasso[reached, active[m]] = ols[m] - at * direction[m]
                residual[reached], sizes[reached] = left, k
                reached += 1
                if automatic:
                    criterion = n * np.log(left + at * at * bend) + 2.0 * k * n / max(n - k, 1)
                    best = min(best, criterion)
                    if criterion > best + PATIENCE or grid[reached - 1] <= SMALLEST_PENALTY * np.sqrt(
                        left / n
                    ):
                        return reached, lasso, refit, residual, sizes
            if reached == grid.size:
                break

        if enter >= 0:
            row = factor[k]
            _gram_column(gram, enter, work, row[:p])
            row[enter] += ridge[enter]
            size = row[enter]
            row[p], row[p + 1] = cross[enter], sign * penalty[enter]
            for m in range(k):
                value = factor[m, enter]
                upper[m, k] = value
                for j in range(p + 2):
                    row[j] -= value * factor[m, j]
            if not row[enter] > DEPENDENT * size or (k == most and sign == 0.0):
                state[enter] = _REDUNDANT
                continue
            if k == most:
                break
            root = np.sqrt(row[enter])
            for j in range(p + 2):
                row[j] /= root
            for j in range(p):
                gradient[j] -= row[j] * row[p]
                slope[j] += row[j] * row[p + 1]
            upper[k, k], active[k], signs[k], state[enter] = root, enter, sign, _ACTIVE
            k += 1
        else:
            gone = active[leave]
            k -= 1
            for i in range(leave, k):
                active[i], signs[i] = active[i + 1], signs[i + 1]
                for m in range(i + 2):
                    upper[m, i] = upper[m, i + 1]
            for m in range(leave, k):
                size = np.sqrt(upper[m, m] ** 2 + upper[m + 1, m] ** 2)
                cos, sin = upper[m, m] / size, upper[m + 1, m] / size
                _rotate(upper, m, m, k, cos, sin)
                _rotate(factor, m, 0, p + 2, cos, sin)
            for j in range(p):
                gradient[j] += factor[k, j] * factor[k, p]
                slope[j] -= factor[k, j] * factor[k, p + 1]
                if state[j] == _REDUNDANT or j == gone:
                    state[j] = _INACTIVE
    return reached, lasso, refit, residual, sizes
