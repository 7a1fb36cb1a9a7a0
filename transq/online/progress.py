"""What changes while an agent runs."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import user_frame
from ..results import Fit


@dataclass
class Progress:
    rng: np.random.Generator
    due: int | None  # the number of finished episodes at which to fit next
    finished: dict[Hashable, list[dict[str, Any]]] = field(default_factory=dict)
    open: dict[Hashable, list[dict[str, Any]]] = field(default_factory=dict)
    waiting: set[Hashable] = field(default_factory=set)  # open episodes whose last action has no reward yet
    kinds: dict[str, str] = field(
        default_factory=dict
    )  # "number" or "text", for columns that no source settles
    warned: set[str] = field(default_factory=set)
    fit: Fit | None = None

    def warn_once(self, held: Iterable[Warning]) -> None:
        """Issue the warnings, but not those that repeat an earlier one with other numbers."""
        for warning in held:
            key = re.sub(r"\d[\d,.]*|s\b", "", str(warning))[:100]
            if key not in self.warned:
                self.warned.add(key)
                warnings.warn(warning, stacklevel=user_frame()[1])


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Collect warnings, in a list that is filled on leaving."""
    held: list[Warning] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield held
    held += [entry.message for entry in caught if isinstance(entry.message, Warning)]
