"""From filled columns to filled terms.

The design needs each term's expected value, which for `log(x)`, `x > 65` or a category is not the term of the expected
x. So each of the formula's factors is averaged over the values that its columns may have. A category takes each level
with its probability. A number takes the values

    estimate + sqrt(1 - R^2) * d_k,

where the d_k are the means of equal slices of the recorded values, less their overall mean. A value that is known for
certain thus gives its own term, and one that nothing predicts the term's mean. Products are formed afterwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..formula import Encoder
from ..trajectories import Rows
from .inputs import Input, indicators
from .moments import N_SLICES, Estimates

# Where a factor reads several columns, each takes the slices in steps of another power of this. That pairs them evenly.
_STRIDE = 7


class Read(NamedTuple):
    """An input that a factor reads, in the rows where the factor has a gap."""

    input: Input
    estimates: Estimates  # of its own columns
    is_filled: Bools


def expected(encoder: Encoder, key: tuple[int, int], rows: Rows, reads: Sequence[Read]) -> Floats:
    """Rows by the factor's columns, or by its levels. Values for which it is undefined do not count."""
    factor, first = encoder.factors[key[0]], reads[0]
    if factor.expression.is_column and first.input.levels is None:
        return first.estimates.values - factor.origin
    draws: list[Floats]
    if len(reads) == 1 and first.input.levels is not None:
        weights, draws = _shares(first.estimates).T, [np.repeat(np.eye(first.input.width), len(rows), axis=0)]
    else:
        weights = np.ones((N_SLICES, len(rows)))
        orders = (np.arange(N_SLICES) * pow(_STRIDE, i, N_SLICES) % N_SLICES for i in range(len(reads)))
        draws = [_draws(read, order) for read, order in zip(reads, orders, strict=True)]

    copies = np.tile(np.arange(len(rows)), len(weights))
    repeated = rows.take(copies)
    filled = {
        (each.name, each.lag): each.completed(repeated.get(each.name, each.lag), drawn, is_filled[copies])
        for (each, _, is_filled), drawn in zip(reads, draws, strict=True)
    }
    values = factor.read(encoder.evaluate(key, replace(repeated, filled=filled)), strict=False)
    values = values if factor.levels is None else indicators(values[:, 0], len(factor.levels))
    values = values.reshape(*weights.shape, -1)
    weights = weights * ~np.isnan(values).any(axis=2)
    total = weights.sum(axis=0)[:, None]
    return np.einsum("kn,knc->nc", weights, np.nan_to_num(values)) / np.where(total > 0, total, np.nan)


def _shares(estimates: Estimates) -> Floats:
    """Rows by levels: a category's probabilities."""
    return estimates.values / np.maximum(estimates.values.sum(axis=1, keepdims=True), 1e-300)


def _draws(read: Read, order: Ints) -> Floats:
    """The input's columns in every row under the first of these slices, then under the second, and so on."""
    found = read.estimates
    if read.input.levels is None:
        values = found.values + found.scale * found.deviations[order, None]
        return np.clip(values, found.low, found.high).reshape(-1, 1)
    quantiles = (order[:, None, None] + 0.5) / N_SLICES
    level = (np.cumsum(_shares(found), axis=1)[:, :-1] < quantiles).sum(axis=2)
    return np.eye(read.input.width)[level.ravel()]
