"""Which columns play which part in a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError, count, few, nearest, show
from .columns import label_key, plain


@dataclass(frozen=True)
class Layout:
    """The key columns, and the labels found in them. The target is the first task."""

    id: str | None
    stage: str | None  # None for wide data
    task: str | None
    stages: tuple[Any, ...]
    tasks: tuple[Any, ...]
    align: str

    @property
    def is_long(self) -> bool:
        return self.stage is not None

    def position(self, stage: Any) -> int:
        """A stage label's place in time."""
        found = find_label(stage, self.stages)
        if found is None:
            given = stage.tolist() if isinstance(stage, np.ndarray) else stage
            raise TransQError(f"There is no stage {show(given)}. The stages are {few(self.stages, 10)}.")
        return found


def find_label(label: Any, labels: Sequence[Any]) -> int | None:
    """The position of a label, however it is typed: 1 for 1.0, or a date as text."""
    if pd.api.types.is_list_like(label) and not isinstance(label, tuple):
        return None
    for same in (lambda x: (type(plain(x)), plain(x)), label_key):
        for position, known in enumerate(labels):
            if same(known) == same(label):
                return position
    if labels and hasattr(labels[0], "isocalendar"):
        try:
            return [pd.Timestamp(known) for known in labels].index(pd.Timestamp(label))
        except (ValueError, TypeError):
            return None
    return None


def per_stage(name: str, value: Any, stages: Sequence[Any]) -> list[Any]:
    """One value for each stage, from a single value, a list, or a dict by stage label."""
    if isinstance(value, Mapping):
        found = {}
        for label, item in value.items():
            position = find_label(label, stages)
            if position is None:
                raise TransQError(
                    f"{name} names stage {show(label)}, which the data lack. {nearest(label, stages)}"
                )
            found[position] = item
        absent = [label for t, label in enumerate(stages) if t not in found]
        if absent:
            raise TransQError(f"{name} has no entry for stage {few(absent)}.")
        return [found[t] for t in range(len(stages))]
    if not isinstance(value, list | tuple):
        return [value] * len(stages)
    if len(value) != len(stages):
        raise TransQError(
            f"{name} has {len(value)} {'entry' if len(value) == 1 else 'entries'}, but there "
            f"{'is' if len(stages) == 1 else 'are'} {count(len(stages), 'stage')} ({few(stages, 10)}). "
            "Give one for each stage."
        )
    return list(value)
