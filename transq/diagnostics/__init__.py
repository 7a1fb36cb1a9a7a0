"""How the sources differ from the target, and reweighting for transitions that do."""

from .assumptions import Assumptions, check_assumptions
from .reweighting import ImportanceWeights, MMDWeights

__all__ = ["Assumptions", "ImportanceWeights", "MMDWeights", "check_assumptions"]
