"""`by_task`: an argument that differs between the tasks."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import TransQError, few, nearest, show
from ..trajectories import Layout, find_label


@dataclass(frozen=True)
class ByTask:
    entries: dict[Any, Any]

    def of(self, task: Any) -> Any:
        position = find_label(task, list(self.entries))
        if position is None:
            raise TransQError(
                f"by_task has no entry for the task {show(task)}, only for {few(self.entries, 10)}. Give each task "
                "one. None stands for the default."
            )
        return list(self.entries.values())[position]

    def in_order(self, layout: Layout) -> list[Any]:
        """Each task's entry, the target's first."""
        for label in self.entries:
            if find_label(label, layout.tasks) is None:
                remedy = (
                    nearest(label, layout.tasks)
                    if layout.task
                    else "Say which column holds them, with task=."
                )
                raise TransQError(f"by_task names the task {show(label)}, which the data lack. {remedy}")
        return [self.of(task) for task in layout.tasks]

    def __repr__(self) -> str:
        return f"by_task({self.entries})"


def by_task(entries: Mapping[Any, Any]) -> ByTask:
    """Give each task its own `propensity=`, as when a trial's are known and a registry's must be fitted.

    Parameters
    ----------
    entries : dict
        For every task, a number, a dict by action, a column's name, a formula, or a list of these by stage. None
        stands for the default, a model on the formula's covariates.

    Returns
    -------
    object
        For `propensity=` in `qlearn`, `Fit.evaluate` and `Fit.compare`.

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial().query("site in ['rural', 'specialist']")
    >>> given = tq.by_task({"rural": 0.5, "specialist": "~ age + severity"})
    >>> tq.qlearn("Y ~ A1 * severity", trial, action="A1", task="site", target="rural", propensity=given)
    <transq fit: ...>
    """
    if not isinstance(entries, Mapping) or not entries:
        raise TransQError(
            f"by_task takes a dict by task, such as {{'trial': 0.5, 'registry': '~ age'}}, not {show(entries)[:80]}."
        )
    for task, entry in entries.items():
        for each in entry if isinstance(entry, list) else [entry]:
            if not isinstance(each, str | numbers.Real | Mapping | None):
                raise TransQError(
                    f"In by_task, {show(task)} has a {type(each).__name__}. Give a number, a dict by action, a "
                    "formula, or the name of a column."
                )
    return ByTask(copy.deepcopy(dict(entries)))


def entries(given: Iterable[Any]) -> list[Any]:
    """The values, with those of each list and each `ByTask` in its place."""
    found = []
    for each in given:
        inner = (
            each.entries.values() if isinstance(each, ByTask) else each if isinstance(each, list) else None
        )
        found += [each] if inner is None else entries(inner)
    return found
