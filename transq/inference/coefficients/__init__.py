"""The bootstrap of a debiased estimate."""

from .bootstrap import bootstrap
from .intervals import Bootstrap

__all__ = ["Bootstrap", "bootstrap"]
