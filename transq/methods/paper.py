"""Algorithm 3 of Chen, Li and Jordan, as printed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import check_number
from ..solvers import Gram
from .base import Details, Method, Sample, StageFit
from .tuning import Step


@dataclass(repr=False)
class PaperTransLasso(Method):
    """See `TransLasso.paper`."""

    c1: float = 1.0
    h: float = 0.0
    s: float = 1.0
    lambda_source: float | None = None
    lambda_target: float | None = None
    public_name = "TransLasso.paper"

    def __post_init__(self) -> None:
        check_number("c1", self.c1)
        check_number("h", self.h)
        check_number("s", self.s, strict=True)
        for name in ("lambda_source", "lambda_target"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))

    def fit(self, sample: Sample) -> StageFit:
        p = sample.design.n_columns
        target, sources = sample.gram(sample.target_share), sample.gram(1 - sample.target_share)
        rate = np.log(p) / max(target.n, 1)
        lambda_source, lambda_target = self.lambda_source, self.lambda_target
        if lambda_target is None:
            lambda_target = float(self.c1 * np.sqrt(rate))
        if lambda_source is None:
            similarity = np.sqrt(self.h / self.s) * rate**0.25
            lambda_source = float(self.c1 * (np.sqrt(np.log(p) / max(sources.n, 1)) + similarity))

        tuned = replace(self, lambda_source=lambda_source, lambda_target=lambda_target)
        fit = StageFit(details=Details(violation=0.0, used=(sample.counts[1:] > 0).tolist()), tuned=tuned)

        def lasso(name: str, gram: Gram, y: Floats, penalty: float) -> Floats:
            if not gram.n:
                return np.zeros(p)
            solution = Step(penalty, np.ones(p), np.zeros(p)).solve(gram, y, sample, name)
            fit.note(name, penalty, solution)
            return solution.coef

        pooled = lasso("pooled", sources, sample.y, lambda_source)
        correction = lasso("correction", target, sample.y - sample.design.dot(pooled), lambda_target)
        fit.pooled = np.where(np.abs(pooled) >= lambda_source, pooled, 0.0)
        fit.correction = np.where(np.abs(correction) >= lambda_target, correction, 0.0)
        return fit
