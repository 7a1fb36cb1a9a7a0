"""The actions of a stage: each observed combination of the action columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Ints, looked_up
from ..errors import TransQError, few
from .columns import Column, label_key, plain
from .table import Rows

MOST_ACTIONS = 1000
NO_ACTION, OTHER_ACTION = -1, -2  # in place of a position: missing, or not one of the known actions


@dataclass(frozen=True)
class Actions:
    """The user's labels (tuples, with several columns), and each column's value under each action."""

    labels: tuple[Any, ...]
    columns: dict[str, Column]

    def __len__(self) -> int:
        return len(self.labels)

    def taken(self, action: Ints) -> dict[str, Column]:
        """The action columns of rows that take these actions."""
        return {name: column.take(action) for name, column in self.columns.items()}

    def index(self, label: Any) -> int:
        """A label's position, or -1."""
        keys = [label_key(known) for known in self.labels]
        return keys.index(label_key(label)) if label_key(label) in keys else -1

    def find(self, rows: Rows) -> Ints:
        """The action each row took: its position, NO_ACTION or OTHER_ACTION."""
        index, labels = _combinations(rows, list(self.columns))
        by_key = {label_key(label): a for a, label in enumerate(self.labels)}
        exact = {label: a for a, label in enumerate(self.labels)}
        known = [exact.get(label, by_key.get(label_key(label), OTHER_ACTION)) for label in labels]
        return looked_up(known, index, NO_ACTION)


def read_actions(rows: Rows, names: Sequence[str]) -> Actions:
    """The actions that these rows took, in the order of their levels."""
    index, labels = _combinations(rows, names)
    actions, first = np.unique(index, return_index=True)
    first = first[actions >= 0]
    return Actions(tuple(labels), {name: rows.take(first).get(name) for name in names})


def _combinations(rows: Rows, names: Sequence[str]) -> tuple[Ints, list[Any]]:
    key, present = np.zeros(len(rows), np.int64), np.ones(len(rows), bool)
    for name in names:
        column = rows.get(name)
        if np.isinf(column.values).any():
            raise TransQError(
                f"The action {name!r} is infinite for {rows.describe(np.isinf(column.values))}."
            )
        column = column.categorical()
        present &= ~column.missing
        key = key * len(column.levels or ()) + np.nan_to_num(column.values).astype(np.int64)
    index = np.full(len(rows), -1)
    _, first, index[present] = np.unique(key[present], return_index=True, return_inverse=True)
    if len(first) > MOST_ACTIONS:
        raise TransQError(
            f"The action ({few(names)}) takes {len(first):,} distinct values, and the limit is "
            f"{MOST_ACTIONS:,}. Group a continuous dose into a few levels, with pandas.cut for example."
        )
    labels = [
        tuple(plain(rows.table.value(name, int(p))) for name in names) for p in rows.positions[present][first]
    ]
    return index, [label if len(names) > 1 else label[0] for label in labels]
