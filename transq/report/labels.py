"""Stages, tasks and actions as reports show them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..results import Results


def grouped(fit: Results, values: Sequence[str]) -> dict[str, str]:
    """Each distinct value, with the stages that have it."""
    where = defaultdict(list)
    for t, value in enumerate(values):
        where[value].append(t)
    return {value: stage_labels(fit, positions) for value, positions in where.items()}


def stage_labels(fit: Results, positions: Sequence[int]) -> str:
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    labels = [[label(fit.stages[t]) for t in run] for run in runs]
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(run) for run in labels)


def label(value: Any) -> str:
    """A stage, task or action as a table shows it."""
    if isinstance(value, tuple):
        return "/".join(map(label, value))
    return str(value).removesuffix(" 00:00:00")
