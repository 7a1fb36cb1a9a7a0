"""Drawing results as text, HTML and LaTeX."""

from .document import Section, Summary
from .summary import summarise

__all__ = ["Section", "Summary", "summarise"]
