"""Drawing results as text, HTML and LaTeX."""

from .document import Section, Summary
from .inference import summarise_bootstrap, summarise_evaluation
from .summary import summarise

__all__ = ["Section", "Summary", "summarise", "summarise_bootstrap", "summarise_evaluation"]
