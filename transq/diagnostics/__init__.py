"""How the sources differ from the target, and corrections for transitions that do."""

from .alignment import AlignedFeatures, MMDWeights
from .assumptions import Assumptions, check_assumptions
from .reweighting import ImportanceWeights

__all__ = ["AlignedFeatures", "Assumptions", "ImportanceWeights", "MMDWeights", "check_assumptions"]
