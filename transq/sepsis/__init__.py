"""The sepsis study: a recipe for MIMIC-III, and simulated cohorts on which policies have exact values."""

from .cohort import Cohort, simulate
from .recipe import Study, prepare
from .reward import Reward

__all__ = ["Cohort", "Reward", "Study", "prepare", "simulate"]
