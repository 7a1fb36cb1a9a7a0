"""Results as versioned JSON files. docs/saving.md gives the format."""

from .files import reading, save, save_fit
from .fits import read_fit, write_fit
from .functions import Functions

__all__ = ["Functions", "read_fit", "reading", "save", "save_fit", "write_fit"]
