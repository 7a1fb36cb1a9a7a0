"""The model of the action contrasts, which the tuned methods fit apart from the treatment-free part.

`team` runs the backward passes, and `model` holds what they learn. `columns` and `free` split a stage's design.
`propensity`, `baseline` and `evidence` turn its rows into a likelihood, which `stage` assembles. `sources`, `prior`,
`posterior` and `hierarchy` combine the likelihoods over tasks and stages.
"""

from .team import ContrastTeam

__all__ = ["ContrastTeam"]
