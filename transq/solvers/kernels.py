"""Compiled loops for products with a factored design.

`maps` is `Design.packed_maps`. An entry of it says that a design column takes `value` times state column `state` in
the rows that took the action `took`. A column's entries are in the order of the actions.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from .compiling import compiled

Maps = tuple[
    Any, Any, Any, Floats
]  # where each column's entries start; and their `took`, `state` and `value`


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
def row_margins(states: Floats, action: Ints, weights: Floats, out: Floats) -> None:
    """Add up, by action, each state column's weighted products with the first column, and with itself."""
    for i in range(states.shape[0]):
        weight, a = weights[i], action[i]
        if weight != 0.0:
            first = weight * states[i, 0]
            for s in range(states.shape[1]):
                out[0, a, s] += first * states[i, s]
                out[1, a, s] += weight * states[i, s] * states[i, s]


@compiled
def gathered(maps: Maps, sums: Floats, absolute: bool) -> Floats:
    """From sums over the state columns, by action, to sums over the design's columns."""
    start, took, state, value = maps
    out = np.zeros(start.size - 1)
    for j in range(out.size):
        for e in range(start[j], start[j + 1]):
            out[j] += (abs(value[e]) if absolute else value[e]) * sums[took[e], state[e]]
    return out


@compiled
def spread(maps: Maps, coef: Floats, out: Floats) -> None:
    """Add to `out`, actions by state columns by sets, the sets of coefficients in the columns of `coef`."""
    start, took, state, value = maps
    for j in range(coef.shape[0]):
        for e in range(start[j], start[j + 1]):
            for m in range(coef.shape[1]):
                out[took[e], state[e], m] += value[e] * coef[j, m]


@compiled
def scaled_rows(states: Floats, action: Ints, weights: Floats, n_actions: int) -> tuple[Floats, Ints]:
    """The rows that have a weight, times its root, in the order of the actions; and where each action's start."""
    bounds = np.zeros(n_actions + 1, np.int64)
    for i in range(len(action)):
        bounds[action[i] + 1] += weights[i] != 0.0
    for a in range(n_actions):
        bounds[a + 1] += bounds[a]
    out, place = np.empty((bounds[-1], states.shape[1])), bounds.copy()
    for i in range(len(action)):
        if weights[i] != 0.0:
            root, row = np.sqrt(weights[i]), out[place[action[i]]]
            for s in range(states.shape[1]):
                row[s] = root * states[i, s]
            place[action[i]] += 1
    return out, bounds


@compiled
def column_values(maps: Maps, columns: Ints, states: Floats, action: Ints, out: Floats) -> None:
    """Write these columns of the design to `out`, which is rows by columns."""
    start, took, state, value = maps
    n_actions = 0
    for a in action:
        n_actions = max(n_actions, a + 1)
    first = np.empty((n_actions + 1, columns.size), np.uint32)  # each column's first entry for each action
    for m in range(columns.size):
        e = start[columns[m]]
        for a in range(n_actions + 1):
            while e < start[columns[m] + 1] and took[e] < a:
                e += np.uint32(1)
            first[a, m] = e
    for i in range(states.shape[0]):
        own, following = first[action[i]], first[action[i] + 1]
        for m in range(columns.size):
            total = 0.0
            for e in range(own[m], following[m]):
                total += value[e] * states[i, state[e]]
            out[i, m] = total


@compiled
def transposed_values(maps: Maps, states: Floats, bounds: Ints) -> Floats:
    """The design, columns by rows, from states that are likewise transposed. Action a's rows start at `bounds[a]`."""
    start, took, state, value = maps
    out = np.zeros((start.size - 1, states.shape[1]))
    for j in range(len(out)):
        for e in range(start[j], start[j + 1]):
            first, last = bounds[took[e]], bounds[took[e] + 1]
            column, values = out[j, first:last], states[state[e], first:last]
            for i in range(len(column)):
                column[i] += value[e] * values[i]
    return out


@compiled
def moment_products(maps: Maps, columns: Ints, moments: Floats, out: Floats) -> None:
    """Add these columns' products with the state columns to `out`: actions by columns by state columns."""
    start, took, state, value = maps
    for m in range(columns.size):
        for e in range(start[columns[m]], start[columns[m] + 1]):
            a, s, factor = took[e], state[e], value[e]
            for t in range(moments.shape[2]):
                out[a, m, t] += factor * moments[a, s, t]


@compiled
def gather_products(maps: Maps, products: Floats, total: float, out: Floats) -> None:
    """Turn products with the state columns into mean products with the design's columns, one to a row of `out`."""
    start, took, state, value = maps
    share = 1 / total
    for m in range(out.shape[0]):
        for j in range(out.shape[1]):
            found = 0.0
            for e in range(start[j], start[j + 1]):
                found += value[e] * products[took[e], m, state[e]]
            out[m, j] = found * share


@compiled
def entries_from_moments(
    maps: Maps, first: Ints, second: Ints, moments: Floats, margins: Floats, out: Floats, is_unknown: Bools
) -> None:
    """Add X'WX at these pairs of columns to `out`. Without `moments`, mark the pairs that the `margins` do not give."""
    start, took, state, value = maps
    for m in range(out.size):
        begin, end = np.int64(start[second[m]]), np.int64(start[second[m] + 1])
        for e in range(start[first[m]], start[first[m] + 1]):
            while begin < end and took[begin] < took[e]:
                begin += 1
            for f in range(begin, end):
                if took[f] != took[e]:
                    break
                a, s, t = took[e], state[e], state[f]
                if moments.shape[0]:
                    out[m] += value[e] * value[f] * moments[a, s, t]
                elif s == t:
                    out[m] += value[e] * value[f] * margins[1, a, s]
                elif s == 0 or t == 0:
                    out[m] += value[e] * value[f] * margins[0, a, s + t]
                else:
                    is_unknown[m] = True
