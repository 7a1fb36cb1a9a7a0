"""Trajectories and formulas joined into the arrays that backward induction takes."""

from .assemble import Prepared, StageCoding, encode_stage, prepare, prepare_new
from .causes import Cause, Why
from .specification import Specification, StageModel, specify

__all__ = [
    "Cause",
    "Prepared",
    "Specification",
    "StageCoding",
    "StageModel",
    "Why",
    "encode_stage",
    "prepare",
    "prepare_new",
    "specify",
]
