"""Filling the gaps in a stage's covariates, from what is known of the subject when the decision is made.

`inputs` reads the user's columns as numbers. `moments` fills a gap in those by a regression on the rest of its row.
`terms` carries that over to the formula's terms. `gaps` does all this for some rows, and `tasks` for a whole study,
in which each task has a model of its own.
"""

from .gaps import Gaps, Imputer
from .inputs import Input, inputs_of, label_of
from .moments import Moments
from .tasks import Filling

__all__ = ["Filling", "Gaps", "Imputer", "Input", "Moments", "inputs_of", "label_of"]
