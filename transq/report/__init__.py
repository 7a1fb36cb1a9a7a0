"""Drawing results as text, HTML and LaTeX."""

from .assumptions import summarise_assumptions
from .document import Section, Summary
from .inference import summarise_bootstrap, summarise_evaluation
from .summary import summarise

__all__ = [
    "Section",
    "Summary",
    "summarise",
    "summarise_assumptions",
    "summarise_bootstrap",
    "summarise_evaluation",
]
