"""Trajectories and formulas joined into the arrays that backward induction takes."""

from .assemble import encode_stage, prepare, prepare_new
from .by_stage import ByStage
from .by_task import ByTask, by_task
from .causes import Cause, Why
from .censoring import with_censoring
from .imputing import refilled
from .prepared import Prepared, StageCoding
from .propensities import with_propensities
from .recording import recording_notices
from .specification import Specification, StageModel, specify

__all__ = [
    "ByStage",
    "ByTask",
    "Cause",
    "Prepared",
    "Specification",
    "StageCoding",
    "StageModel",
    "Why",
    "by_task",
    "encode_stage",
    "prepare",
    "prepare_new",
    "recording_notices",
    "refilled",
    "specify",
    "with_censoring",
    "with_propensities",
]
