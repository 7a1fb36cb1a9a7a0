"""The lasso of the treatment-free part, and the method that repeats it without tuning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ...errors import TransQError
from ..base import JointModel, Method, Sample, StageFit
from .treatment_free import TreatmentFree, hidden_directions


@dataclass(repr=False, eq=False)
class FixedPenalties(Method):
    """A lasso at tuned penalties for the treatment-free part. The contrasts are learnt anew from the rows."""

    lasso: Method
    contrasts: JointModel
    names: tuple[str, ...]
    hidden: sparse.csc_array
    n_tasks: int

    def __post_init__(self) -> None:
        self.uses_sources = self.lasso.uses_sources

    @property
    def team(self) -> JointModel:
        return self.contrasts

    def check_fits(self, sample: Sample) -> None:
        has_other_tasks = self.uses_sources and self.n_tasks != sample.n_tasks
        if sample.structure.names != self.names or has_other_tasks:
            raise TransQError("These tuned penalties belong to a fit with other terms or other tasks.")

    def fit(self, sample: Sample) -> StageFit:
        """Without any contrast: it is called only if the rows have none."""
        self.check_fits(sample)
        fit = fit_treatment_free(self.lasso, TreatmentFree.of(sample, self.hidden), sample, sample.y)
        fit.tuned = self
        return fit

    def is_outgrown(self, sample: Sample) -> bool:
        if hidden_directions(sample).shape != self.hidden.shape:
            return True
        free = TreatmentFree.of(sample, self.hidden)
        return bool(free.design.n_columns) and self.lasso.is_outgrown(free.sample(sample, sample.y))

    def __repr__(self) -> str:
        return repr(self.lasso)


def fit_treatment_free(lasso: Method, free: TreatmentFree, sample: Sample, y: Floats) -> StageFit:
    """The lasso of `y` on the treatment-free columns, with its coefficients on the whole design's."""
    fit = lasso.fit(free.sample(sample, y)) if free.design.n_columns else StageFit(np.zeros(0), np.zeros(0))
    fit.pooled, fit.correction = free.to_design @ fit.pooled, free.to_design @ fit.correction
    return fit
