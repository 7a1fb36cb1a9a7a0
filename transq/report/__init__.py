"""Drawing results as text, HTML and LaTeX."""

from .document import Section, Summarised, Summary
from .rules import Rules
from .summary import summarise

__all__ = ["Rules", "Section", "Summarised", "Summary", "summarise"]
