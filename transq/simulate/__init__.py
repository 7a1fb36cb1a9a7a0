"""Simulated studies whose true Q-functions are known."""

from .chain import Chain
from .model import Model, cohorts
from .two_stage import TwoStage

__all__ = ["Chain", "Model", "TwoStage", "cohorts"]
