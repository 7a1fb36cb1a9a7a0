"""The counts and figures behind a summary. They hold no subject's rows."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..study import ByStage


@dataclass(frozen=True)
class Profile:
    """The target's values of the terms in a stage's scores."""

    means: list[float]
    spreads: list[float]
    agreement: float  # the share of the target for whom the shortened scores pick the same action
    pairs: list[list[float]] = field(default_factory=list)  # by term, its values if it has only two


@dataclass(frozen=True)
class LearnerShare:
    """What the learnt effects do for the target's advice."""

    variation: float  # their share of the contrasts' variance between subjects
    advice: float  # the share of subjects whose advice would change if they were held at their means
    drivers: dict[str, float]  # by covariate, its share of the change that shuffling each one makes in them
    slope: float  # of the target's own effects on them, without shrinkage
    slope_se: float
    refuted: list[int]  # the sources that were left out because the target did not confirm their effects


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
    filled: dict[str, list[int]] = field(default_factory=dict)  # by column and task, the values imputed
    learner: LearnerShare | None = None


@dataclass(frozen=True)
class AverageEffect:
    """Of one action against another, with its 95% interval. The stage and the actions are positions."""

    t: int
    action: int
    reference: int
    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Headline:
    effects: list[AverageEffect]
    p_values: list[float]  # by stage, of the test of effect modification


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
    headline: Headline | None = None  # None until a summary or a file needs it
