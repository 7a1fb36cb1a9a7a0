"""Trajectories and formulas joined into the arrays that backward induction takes."""

from .assemble import Prepared, StageCoding, encode_stage, prepare, prepare_new
from .specification import Specification, StageModel, specify

__all__ = [
    "Prepared",
    "Specification",
    "StageCoding",
    "StageModel",
    "encode_stage",
    "prepare",
    "prepare_new",
    "specify",
]
