"""The average effects and the tests of effect modification with which a fit's summary opens.

They are worked out when a summary or a saved file first needs them, so that fitting does not wait for them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import one_thread
from ...results import Results
from ...results.record import AverageEffect, Headline
from .borrowing import TaskEffects
from .estimates import estimates
from .groups import Groups, estimands
from .heterogeneity import heterogeneity
from .regression import regressions
from .study import Study

ALPHA = 0.05  # the summary's intervals are at 95%


def add_headline(fit: Results) -> None:
    """Put them in the fit's record, if it has rows and they are not there yet. They rest on the target's rows."""
    if not fit.has_rows or fit.record.headline is not None:
        return
    with one_thread():
        study = Study.of(fit, with_sources=False)
        wanted, fitted = estimands(study, Groups(study, None, {}).by_stage), regressions(study, 0)
        target, units = estimates(study, 0, fitted, wanted), np.arange(len(study.prepared.weights))
        effects = []
        for j, each in enumerate(wanted):
            found = TaskEffects([target], j, units).alone(0, ALPHA)
            effects.append(
                AverageEffect(each.t, each.action, each.reference, found.estimate, found.lower, found.upper)
            )
        p_values = [
            heterogeneity(regression, fit.record.uses_sources, units).p_value for regression in fitted
        ]
    fit.record = replace(fit.record, headline=Headline(effects, p_values))
