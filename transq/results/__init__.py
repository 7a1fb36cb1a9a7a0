"""What a fit holds: a policy, a record for its summary, and the data it came from."""

from .account import make_fit
from .fit import Fit
from .policy import Policy, Rule
from .record import Record, StageRecord
from .training import Training

__all__ = ["Fit", "Policy", "Record", "Rule", "StageRecord", "Training", "make_fit"]
