"""The episodes that an agent or a stream has seen."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .frames import stacked

Row = dict[str, Any]
_PACK_AFTER = 2000  # finished episodes, which take far less memory as a frame than as dicts


@dataclass
class Log:
    """Each episode's rows, by the value in its id column."""

    finished: dict[Hashable, list[Row]] = field(default_factory=dict)  # in the order in which they finished
    open: dict[Hashable, list[Row]] = field(default_factory=dict)

    def record(self, id: Hashable, rows: list[Row], is_over: bool) -> None:
        """Keep an episode's rows so far."""
        self.open[id] = rows
        if is_over:
            self.finished[id] = self.open.pop(id)

    def rows(self, with_open: bool = False) -> list[Row]:
        episodes = self.finished | self.open if with_open else self.finished
        return [row for rows in episodes.values() for row in rows]


class RollingLog(Log):
    """A stream's log, whose ids are numbers. It knows what has changed since the last sweep.

    It keeps the latest `capacity` finished episodes of the target, and as many of the sources'.
    """

    def __init__(self, id_column: str, capacity: int | None) -> None:
        super().__init__()
        self.id_column, self.capacity = id_column, capacity
        self.changed: dict[int, int] = {}  # by episode with new rows, how many of its rows are not new
        self.evicted: list[int] = []  # episodes to drop from the frames and the buffers
        self.target: deque[int] = deque()  # the finished episodes that are kept, oldest first
        self.sources: deque[int] = deque()
        self._frames: list[pd.DataFrame] = []  # of finished episodes

    def add(self, id: int, rows: list[Row], is_over: bool, is_target: bool) -> None:
        self.changed.setdefault(id, len(rows) - 1)
        self.record(id, rows, is_over)
        if is_over:
            self._make_room(id, is_target)

    def add_frame(self, frame: pd.DataFrame, is_target: dict[int, bool]) -> None:
        """Add finished episodes, given in order by their ids."""
        self._frames.append(frame)
        for id, in_target in is_target.items():
            self._make_room(id, in_target)

    def _make_room(self, id: int, is_target: bool) -> None:
        queue = self.target if is_target else self.sources
        queue.append(id)
        if self.capacity is not None and len(queue) > self.capacity:
            oldest = queue.popleft()
            self.finished.pop(oldest, None)
            if self.changed.pop(oldest, None) != 0:  # otherwise no sweep has seen it
                self.evicted.append(oldest)

    def settle(self) -> None:
        """Mark every row as swept, forget the evicted, and pack finished episodes."""
        self._frames, self.changed, self.evicted = self._kept_frames(), {}, []
        if len(self.finished) >= _PACK_AFTER:
            self._frames.append(self._unpacked(with_open=False))
            self.finished = {}

    def _kept_frames(self) -> list[pd.DataFrame]:
        kept = (f[~f[self.id_column].isin(self.evicted)] if self.evicted else f for f in self._frames)
        return [frame for frame in kept if len(frame)]

    def frame(self, with_open: bool) -> pd.DataFrame:
        """The episodes as long data."""
        return stacked([*self._kept_frames(), self._unpacked(with_open)])

    def _unpacked(self, with_open: bool) -> pd.DataFrame:
        return pd.DataFrame(sorted(self.rows(with_open), key=lambda row: row[self.id_column]))
