"""Warnings of rewards that count more than once, and of rows that stand for several subjects."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from ..arrays import FEWEST_TO_TELL, Floats
from ..errors import count, warn
from ..trajectories.weights import names_columns, row_numbers
from .prepared import Prepared

_NEARLY_ALL = 0.9
_MISTYPED = 0.02  # the share of events that may fail to be carried forward by mistake
_LEVEL = 0.0001  # the probability of a false alarm that an event is carried forward
_NAMES_COUNTS = re.compile(r"n|(.*[_.])?(counts?|freq|frequency|subjects|patients)|n[_.].*", re.IGNORECASE)
# Had the rows of a table been subjects, so many pairs would be alike. That none is has the probability exp(-5).
_PAIRS_EXPECTED = 5


def warn_of_repeated_rewards(prepared: Prepared) -> None:
    responses = [coding.model.response for coding in prepared.codings]
    if any(response and (response.is_final or response.is_survival) for response in responses):
        return
    rewarded, is_long = (
        [t for t, response in enumerate(responses) if response],
        prepared.trajectories.layout.is_long,
    )
    rewards = prepared.by_subject([stage.reward for stage in prepared.arrays.stages], np.nan)[:, rewarded]
    once = "write the left side as final(y)" if is_long else "leave the earlier left sides empty"
    if len(rewarded) > 1 and _is_repeated(_outcomes(prepared, rewarded) or [rewards]):
        warn(
            "Nearly every subject has the same reward on all of its rows, and rewards are summed over stages, so it "
            f"counts several times. If it is earned once, at the end, {once}."
        )
    elif n_carried := _carried_forward(rewards):
        remedy = (
            f"end a subject's rows at it, or {once}"
            if is_long
            else f"make it missing or 0 afterwards, or {once}"
        )
        warn(
            f"Once a reward is 1 it stays 1 at the later stages ({count(n_carried, 'subject')}), as an event that is "
            f"carried forward does. Rewards are summed, so it counts more than once. To count it once, {remedy}."
        )


def _outcomes(prepared: Prepared, rewarded: list[int]) -> list[Floats]:
    """Subjects by stages, each column that all the rewards of long data read, apart from the action."""
    found, models = prepared.trajectories, [coding.model for coding in prepared.codings]
    read = [model.response.current() - set(model.action) for model in models if model.response]
    if not found.layout.is_long or any(names != read[0] for names in read):
        return []
    positions = found.positions[:, rewarded]
    return [np.where(positions >= 0, found.table.column(name).values[positions], np.nan) for name in read[0]]


def _is_repeated(outcomes: list[Floats]) -> bool:
    """Whether the outcome differs between subjects, and hardly ever within one.

    Those who have only the commonest value say nothing, since most never have a rare event.
    """
    has_several = np.all([np.isfinite(values).sum(axis=1) > 1 for values in outcomes], axis=0)
    if has_several.sum() < FEWEST_TO_TELL:
        return False
    low, high = (
        np.array([f.reduce(values[has_several], axis=1) for values in outcomes]) for f in (np.fmin, np.fmax)
    )
    is_constant = (low == high).all(axis=0)
    if not is_constant.any():
        return False
    _, counts = np.unique(low[:, is_constant], axis=1, return_counts=True)
    n_telling = counts.sum() - counts.max()
    if is_constant.all():
        return bool(n_telling)
    return bool(n_telling >= max(FEWEST_TO_TELL, _NEARLY_ALL * (len(is_constant) - counts.max())))


def _carried_forward(rewards: Floats) -> int:
    """How many subjects have a 1 after a 1, if rewards are 0 or 1 and a 0 hardly ever follows a 1."""
    if rewards.shape[1] < 2 or not np.isin(rewards[np.isfinite(rewards)], (0, 1)).all():
        return 0
    earlier, later = rewards[:, :-1], rewards[:, 1:]
    after_event, after_none = (later[(earlier == value) & np.isfinite(later)] for value in (1, 0))
    if not after_event.size or not after_none.size or after_event.mean() < 1 - _MISTYPED:
        return 0
    usual = np.append(after_event, after_none).mean()
    is_plain = after_event.size >= FEWEST_TO_TELL and usual ** after_event.sum() < _LEVEL
    return int(((earlier == 1) & (later == 1)).any(axis=1).sum()) if is_plain else 0


def warn_of_counts(prepared: Prepared, weights: Any) -> None:
    """Of whole-number weights that are named as counts, or that go with a table of the columns' combinations."""
    if weights is None or names_columns(weights):
        return
    found = prepared.trajectories
    values = row_numbers(found.table, weights, "weights")[found.first_rows]
    if (values % 1).any() or values.max() < 2:
        return
    name = weights if isinstance(weights, str) else getattr(weights, "name", None)
    if _NAMES_COUNTS.fullmatch(str(name)) or (values.mean() >= 2 and _is_table(prepared)):
        column = f"data[{weights!r}]" if isinstance(weights, str) else "counts"
        warn(
            f"The weights look like counts of subjects ({values.sum():,.0f} in {count(len(values), 'row')}), but a "
            "row is taken as one subject whatever its weight. So effects are shrunk too far, and intervals are too "
            f"wide. If they are counts, repeat the rows: data.loc[data.index.repeat({column})], with new ids."
        )


def _is_table(prepared: Prepared) -> bool:
    """Whether no two subjects are alike, although their columns have so few values that many should be."""
    found, columns = prepared.trajectories, {}
    for t, coding in enumerate(prepared.codings):
        rows, model = prepared.rows(t), coding.model
        outcomes = model.response.current() if model.response else set()
        for name in {*model.action, *(v.name for e in model.inputs for v in e.variables), *outcomes}:
            values = np.full(len(found.task), np.inf)
            values[prepared.subjects[t]] = np.nan_to_num(rows.get(name).values, nan=np.inf)
            _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
            if name not in outcomes or 2 * len(counts) <= len(codes):  # a cell's mean outcome is no category
                columns[t, name] = codes
    codes, n = np.column_stack([found.task, *columns.values()]), len(found.task)
    sizes = [np.bincount(column) for column in codes.T]
    is_alike = np.prod([each @ (each - 1) / max(n * (n - 1), 1) for each in sizes])  # of two random subjects
    has_every_cell = n == math.prod(map(len, sizes))
    is_distinct = len(np.unique(codes, axis=0)) == n
    return is_distinct and bool(has_every_cell or n * (n - 1) / 2 * is_alike >= _PAIRS_EXPECTED)
