"""The steps that a stream has received, as the user gave them."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..trajectories import Rows, Table

Step = dict[str, Any]


@dataclass
class Episode:
    number: int  # stands in for the user's id, which may be used again once the episode is over
    task: int
    steps: list[Step] = field(default_factory=list)
    n_encoded: int = 0
    is_over: bool = False


class Log:
    """Holds open episodes, and the latest `capacity` finished ones of the target and of the sources."""

    def __init__(self, id: str, capacity: int | None) -> None:
        self.id, self.capacity = id, capacity
        self.open: dict[Hashable, Episode] = {}
        self.changed: dict[int, Episode] = {}  # episodes with steps that are not yet encoded
        self.evicted: list[int] = []  # since the last sweep
        self.n_started = 0
        self._finished: tuple[deque[int], deque[int]] = (deque(), deque())
        self._frames: list[pd.DataFrame] = []
        self._loose: dict[int, Episode] = {}  # those not yet packed into a frame

    @property
    def n_finished(self) -> tuple[int, int]:
        """Of the target, and of the sources."""
        return len(self._finished[0]), len(self._finished[1])

    def record(self, key: Hashable, task: int, step: Step, is_over: bool) -> None:
        if key not in self.open:
            self.n_started += 1
            self.open[key] = self._loose[self.n_started] = Episode(self.n_started, task)
        episode = self.open[key]
        episode.steps.append(step | {self.id: episode.number})
        self.changed[episode.number] = episode
        if is_over:
            episode.is_over = True
            del self.open[key]
            self._finish(episode.number, task)

    def record_frame(self, frame: pd.DataFrame, numbers: Ints, tasks: Ints) -> None:
        """Add finished episodes whose id column already holds these numbers."""
        self.n_started = int(numbers.max())
        self._frames.append(frame)
        for number, task in zip(numbers.tolist(), tasks.tolist(), strict=True):
            self._finish(number, task)

    def _finish(self, number: int, task: int) -> None:
        queue = self._finished[task > 0]
        queue.append(number)
        if self.capacity is not None and len(queue) > self.capacity:
            oldest = queue.popleft()
            self.changed.pop(oldest, None)
            episode = self._loose.pop(oldest, None)
            if episode is None or episode.n_encoded:
                self.evicted.append(oldest)

    def settle(self) -> None:
        """Mark every step as encoded, forget the evicted, and pack finished episodes compactly."""
        for episode in self.changed.values():
            episode.n_encoded = len(episode.steps)
        self.changed.clear()
        if self.evicted:
            kept = (frame[~frame[self.id].isin(self.evicted)] for frame in self._frames)
            self._frames, self.evicted = [frame for frame in kept if len(frame)], []
        if len(self._loose) - len(self.open) >= 2000:
            self._frames.append(_frame([e for e in self._loose.values() if e.is_over]))
            self._loose = {episode.number: episode for episode in self.open.values()}

    def frame(self, with_open: bool) -> pd.DataFrame:
        parts = [
            frame[~frame[self.id].isin(self.evicted)] if self.evicted else frame for frame in self._frames
        ]
        parts.append(_frame([e for e in self._loose.values() if with_open or e.is_over]))
        parts = [part for part in parts if len(part)]
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _frame(episodes: list[Episode]) -> pd.DataFrame:
    return pd.DataFrame([step for episode in episodes for step in episode.steps])


def as_rows(episodes: list[list[Step]], columns: list[str], labels: list[str]) -> tuple[Rows, Ints]:
    """Every step of these episodes as rows that can look back, and each row's stage from 0."""
    steps = [step for episode in episodes for step in episode]
    table = Table({name: [step.get(name) for step in steps] for name in columns}, labels)
    time = np.array([t for episode in episodes for t in range(len(episode))], dtype=np.int64)
    positions = np.arange(len(steps))
    return Rows(table, positions, np.where(time > 0, positions - 1, -1)), time
