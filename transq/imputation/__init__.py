"""Filling the gaps in a stage's covariates, from what is known of the subject when the decision is made.

`inputs` reads the user's columns as numbers. `moments` fills a gap in those by a regression on the rest of its row.
`gaps` carries that over to the formula's terms, and `tasks` gives each task of a study a model of its own.
"""

from .gaps import Gaps, Imputer, Model
from .inputs import Input, inputs_of, label_of
from .moments import Moments
from .tasks import Filling

__all__ = ["Filling", "Gaps", "Imputer", "Input", "Model", "Moments", "inputs_of", "label_of"]
