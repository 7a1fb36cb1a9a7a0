"""What changes while an agent runs."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..fit import Fit
from .log import Log


@dataclass
class Progress:
    rng: np.random.Generator
    due: int | None  # the number of finished episodes at which to fit next
    log: Log = field(default_factory=Log)
    waiting: set[Hashable] = field(default_factory=set)  # open episodes whose last action has no reward yet
    kinds: dict[str, str] = field(default_factory=dict)  # what each column holds
    warned: set[str] = field(default_factory=set)  # topics
    fit: Fit | None = None
    draws: list[Floats] | None = None  # by stage, for Thompson sampling with that fit
