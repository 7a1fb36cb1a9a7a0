"""A stage's encoded transitions, which grow as they arrive and keep their Gram moments current."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Bools, Ints
from ..induction import UNKNOWN, Stage
from ..solvers import Design

_MOST_MOMENTS = 20_000_000  # numbers, over all tasks
_FIELDS = ("task", "reward", "weights", "successor", "allowed", "passive")


class Buffer:
    """A row is labelled, and enters the regression, once its successor or its ending is known."""

    def __init__(self, stage: Stage, episode: Ints, n_tasks: int) -> None:
        self._template, self.n_tasks = replace(stage, design=stage.design.take(slice(0))), n_tasks
        self._arrays = {name: values.copy() for name, values in _columns(stage, episode).items()}
        self.n = len(episode)
        self._recount()

    def __getitem__(self, name: str) -> Any:
        return self._arrays[name][: self.n]

    @property
    def design(self) -> Design:
        return Design(self["states"], self["action"], self._template.design.maps)

    @property
    def stage(self) -> Stage:
        fields = {name: self[name] for name in _FIELDS}
        fields["weights"] = np.where(self["successor"] == UNKNOWN, 0.0, self["weights"])
        return replace(self._template, design=self.design, moments=self._moments, **fields)

    def _recount(self) -> None:
        design, q = self.design, self["states"].shape[1]
        shape = (self.n_tasks, design.n_actions, q, q)
        self._moments = np.zeros(shape) if np.prod(shape) <= _MOST_MOMENTS else None
        self._count(np.flatnonzero(self["successor"] != UNKNOWN))

    def _count(self, rows: Ints) -> None:
        if self._moments is not None:
            design, task, weights = self.design.take(rows), self["task"][rows], self["weights"][rows]
            for k in np.unique(task):
                self._moments[k] += design.moments(weights * (task == k))

    def append(self, stage: Stage, episode: Ints) -> None:
        start, stop = self.n, self.n + len(episode)
        for name, values in _columns(stage, episode).items():
            if stop > len(self._arrays[name]):
                grown = np.empty((stop + stop // 2, *values.shape[1:]), values.dtype)
                grown[:start] = self[name]
                self._arrays[name] = grown
            self._arrays[name][start:stop] = values
        self.n = stop
        self._count(start + np.flatnonzero(stage.successor != UNKNOWN))

    def link(self, later: Buffer) -> None:
        """Label the waiting rows whose successors have reached the next stage's buffer."""
        waiting = np.flatnonzero(self["successor"] == UNKNOWN)
        arrived = np.flatnonzero(np.isin(later["episode"], self["episode"][waiting]))
        order = np.argsort(self["episode"][waiting])
        found = np.searchsorted(self["episode"][waiting], later["episode"][arrived], sorter=order)
        rows = waiting[order[found]]
        self["successor"][rows] = arrived
        self._count(rows)

    def keep(self, rows: Bools, later_rows: Bools) -> None:
        """Drop the other rows, given which rows the next stage keeps."""
        linked = self["successor"] >= 0
        self["successor"][linked] = (np.cumsum(later_rows) - 1)[self["successor"][linked]]
        self._arrays = {name: self[name][rows] for name in self._arrays}
        self.n = int(rows.sum())
        self._recount()  # afresh, since subtracting would let rounding errors build up


def _columns(stage: Stage, episode: Ints) -> dict[str, Any]:
    design = {"states": stage.design.states, "action": stage.design.action, "episode": episode}
    return design | {name: getattr(stage, name) for name in _FIELDS}


def evict(buffers: Sequence[Buffer], episodes: Sequence[int]) -> None:
    """Drop whole episodes from every stage."""
    kept = [~np.isin(buffer["episode"], episodes) for buffer in buffers]
    for buffer, rows, later_rows in zip(buffers, kept, [*kept[1:], np.zeros(0, bool)], strict=True):
        buffer.keep(rows, later_rows)
