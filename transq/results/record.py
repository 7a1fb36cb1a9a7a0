"""The counts and figures behind a summary. They hold no subject's rows."""

from __future__ import annotations

from dataclasses import dataclass

from ..study import ByStage


@dataclass(frozen=True)
class Profile:
    """The target's values of the terms in a stage's scores."""

    means: list[float]
    spreads: list[float]
    agreement: float  # the share of the target for whom the shortened scores pick the same action


@dataclass(frozen=True)
class StageRecord:
    method: str
    present: list[int]  # subjects by task
    used: list[int]  # those that entered the regression
    left_out: dict[str, int]  # rows by cause; a row may have several
    recommended: list[float]  # the share of the target advised each action
    tied: float  # the share of the target whose best action is not unique
    spread: list[float]  # each column's standard deviation, to rank the coefficients
    unsupported: float = 0.0  # the share of the target whose advice a lack of support changed
    profile: Profile | None = None


@dataclass(frozen=True)
class Record:
    arguments: dict[str, str]
    gamma: float
    stages: list[StageRecord]
    value: float  # in-sample
    n_valued: int
    uses_sources: bool
    notes: list[str]
    is_weighted: bool
    weights_column: str | list[str] | None  # None if the weights were an array, or there were none
    propensities: ByStage | None = None
    censoring: ByStage | None = None
