"""The model of the action contrasts, which the tuned methods fit apart from the treatment-free part.

`team` runs the backward `passes`, `model` holds what they learn, and `settled` repeats a fit. `columns` and `free`
split a stage's design. `assignment` and `propensity` give its rows' chances, and `stage` and `baseline` their
residuals. `weighing` turns those into `evidence`, minding `overlap`, and `steadying` keeps the steps from running away.
`sources`, `prior`, `posterior` and `hierarchy` combine the evidence over tasks and stages. `balance` lends the chances
to regressions outside this model.
"""

from .balance import balancing_weights
from .team import ContrastTeam

__all__ = ["ContrastTeam", "balancing_weights"]
