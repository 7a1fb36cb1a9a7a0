"""Off-policy evaluation."""

from .evaluate import evaluate
from .evaluation import Evaluation
from .policies import standard_policies

__all__ = ["Evaluation", "evaluate", "standard_policies"]
