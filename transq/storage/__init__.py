"""Fits and agents as versioned JSON files. docs/saving.md gives the format."""

from .files import load, save_fit

__all__ = ["load", "save_fit"]
