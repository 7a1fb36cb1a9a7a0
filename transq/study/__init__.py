"""Trajectories and formulas joined into the arrays that backward induction takes."""

from .assemble import encode_stage, prepare, prepare_new
from .causes import Cause, Why
from .prepared import Prepared, StageCoding
from .propensities import Propensities, with_propensities
from .specification import Specification, StageModel, specify

__all__ = [
    "Cause",
    "Prepared",
    "Propensities",
    "Specification",
    "StageCoding",
    "StageModel",
    "Why",
    "encode_stage",
    "prepare",
    "prepare_new",
    "specify",
    "with_propensities",
]
