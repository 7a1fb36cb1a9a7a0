"""Why a row is left out of a stage's regression."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple


class Why(Enum):
    """Each kind of cause, with its wording in a summary."""

    NO_DECISION = "no decision (return carried back)"
    ZERO_WEIGHT = "zero weight"
    CENSORED = "censored (the others stand in)"
    MISSING = "missing {}"
    IMPUTED_CONFOUNDER = "missing a confounder, for which an imputed value cannot adjust"
    UNSEEN_LEVEL = "missing {} (unseen level)"
    UNSEEN_ACTION = "an action that no complete row took"
    NO_FUTURE = "next stage's value cannot be computed"


class Cause(NamedTuple):
    why: Why
    name: str = ""  # of the column or term

    @property
    def is_loss(self) -> bool:
        """Whether information is lost, which calls for a warning."""
        return self.why not in (Why.NO_DECISION, Why.ZERO_WEIGHT, Why.CENSORED)

    def __str__(self) -> str:
        return self.why.value.format(self.name)
