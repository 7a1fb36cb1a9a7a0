"""An agent's checkpoint, to and from the file. docs/saving.md gives the format."""

from .state import read_agent, write_agent

__all__ = ["read_agent", "write_agent"]
