"""The model of the action contrasts, which the tuned methods fit apart from the treatment-free part.

`docs/contrasts.md` states the model. The modules follow it in four steps.

1. Nuisance. `columns` and `treatment_free` split a stage's design, `propensities` gives each row's probabilities of
   the actions, and `weights` turns them into row weights.
2. Task summaries. `gestimation` reduces each task's estimating equations to the sufficient statistics of `summaries`.
3. Pooling, which reads only those. `prior` is the hierarchical prior, `terms` one term's exact posterior, and
   `posterior` the coordinate ascent over all terms. `pooling` has the pilot, joint and final fits, and `guard`
   decides which sources to use.
4. The estimator. `estimator` runs the backward passes, `stage` is one stage's part in them, and `account` reports
   what each source contributed. `fixed_penalties` repeats a fit without tuning its lasso again.
"""

from .estimator import ContrastModel
from .propensities import balancing_weights

__all__ = ["ContrastModel", "balancing_weights"]
