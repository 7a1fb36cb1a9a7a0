"""Drawing results as text, HTML and LaTeX."""

from .document import Section, Summarised, Summary
from .summary import summarise

__all__ = ["Section", "Summarised", "Summary", "summarise"]
