"""Off-policy evaluation."""

from .evaluate import Options, compare, evaluate
from .evaluation import Evaluation

__all__ = ["Evaluation", "Options", "compare", "evaluate"]
