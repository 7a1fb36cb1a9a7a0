"""Shallow trees that stand in for a fit: `features` to split on, `merits` to keep, the `search`, and `growing` them."""

from .growing import grow_trees, simplified
from .tree import Tree

__all__ = ["Tree", "grow_trees", "simplified"]
