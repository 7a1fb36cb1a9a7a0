"""Frames, long or wide, brought to one checked form."""

from .actions import Actions, read_actions
from .columns import Column, read_column
from .layout import Layout, per_stage
from .subjects import Trajectories, locate, locate_new
from .table import Rows, Table

__all__ = [
    "Actions",
    "Column",
    "Layout",
    "Rows",
    "Table",
    "Trajectories",
    "locate",
    "locate_new",
    "per_stage",
    "read_actions",
    "read_column",
]
