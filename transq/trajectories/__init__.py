"""Frames, long or wide, brought to one checked form."""

from .actions import Actions, read_actions
from .choices import choose
from .columns import Column, label_key, read_column
from .foreign import as_column, as_frame, explaining
from .layout import Layout, find_label, per_stage
from .subjects import Trajectories, locate, locate_new
from .table import Rows, Table

__all__ = [
    "Actions",
    "Column",
    "Layout",
    "Rows",
    "Table",
    "Trajectories",
    "as_column",
    "as_frame",
    "choose",
    "explaining",
    "find_label",
    "label_key",
    "locate",
    "locate_new",
    "per_stage",
    "read_actions",
    "read_column",
]
