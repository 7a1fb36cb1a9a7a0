"""What a fit holds: a policy, a record for its summary, and the data it came from."""

from .account import draw_up
from .base import Results
from .policy import Policy, Rule
from .record import Record, StageRecord
from .training import Training

__all__ = ["Policy", "Record", "Results", "Rule", "StageRecord", "Training", "draw_up"]
