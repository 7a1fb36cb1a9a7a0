"""What one stage does in a survey, and in the final pass."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ...solvers import Design
from ..base import Details, Method, Sample, StageFit, Team
from .model import UNEXPLAINED, Estimate, Model
from .settled import Settled, fit_free


@dataclass(repr=False, eq=False)
class _Bound(Method):
    """One stage's part in a pass."""

    lasso: Method
    model: Model
    t: int
    contrasts: Team
    retarget: bool

    def __post_init__(self) -> None:
        self.uses_sources = self.lasso.uses_sources


@dataclass
class _Rough(StageFit):
    """Predictors for the stage's own rows, which is all that a survey needs."""

    q: Floats = field(kw_only=True)

    def predictors(self, design: Design) -> Floats:
        return self.q.copy()


class Survey(_Bound):
    def fit(self, sample: Sample) -> StageFit:
        model, stage = self.model, self.model.stages[self.t]
        if not model.hierarchies:
            if self.t not in model.screened:
                model.screened[self.t] = self.lasso.screen(sample)
            stage.pool = model.screened[self.t]
        estimate = model.survey(self.t, sample)
        coef = np.sum(
            [part.baseline.coefs[0] for name, part in estimate.parts.items() if name != UNEXPLAINED], axis=0
        )
        q = stage.baselines.design.dot(coef)[:, None] + stage.columns.contrast.q_values(estimate.total[0])
        return _Rough(support=estimate.support, residual=estimate.residual, q=q)


class Final(_Bound):
    def fit(self, sample: Sample) -> StageFit:
        estimate, stage = self.model.estimate(self.t, sample), self.model.stages[self.t]
        columns, contrasts = stage.columns, estimate.total
        rest = sample.y - stage.effects(estimate.in_response)
        fit = fit_free(self.lasso, columns.free, replace(sample, pool=stage.pool), rest)
        # The pooled contrasts are the mean over the rows of the target and of the sources near it.
        counts, correction = np.bincount(self.model.group, sample.counts)[:2], contrasts[0]
        if sample.counts[1:].any():
            correction = counts @ (contrasts[0] - contrasts[:2]) / max(counts.sum(), 1)
        fit.pooled = fit.pooled + columns.to_design @ (contrasts[0] - correction)
        fit.correction = fit.correction + columns.to_design @ correction

        assert fit.coef is not None
        settled = (sample.structure.names, columns.free.hidden, self.model.screened[self.t])
        fit.tuned = Settled(fit.tuned or self.lasso, self.contrasts, *settled)
        fit.support = estimate.support
        if stage.chances.confounders.any():
            fit.confounders = sparse.csc_array(
                columns.covariates.maps[:, np.flatnonzero(stage.chances.confounders)]
            )
        observed = sample.y if sample.unexplained is None else sample.y + sample.unexplained
        fit.residual = np.where(sample.task == 0, observed - sample.design.dot(fit.coef), estimate.residual)
        self._report(sample, estimate, fit.details)
        return fit

    def _report(self, sample: Sample, estimate: Estimate, details: Details) -> None:
        model, stage, contrasts = self.model, self.model.stages[self.t], estimate.total
        rows = np.flatnonzero(sample.weights * (sample.task == 0) if sample.counts[0] else sample.weights)
        design, weights = stage.columns.contrast.take(rows), sample.weights[rows]

        def size(coef: Floats) -> float:
            """The root mean square difference between two actions."""
            return float(np.sqrt(2 * np.average(design.q_values(coef).var(axis=1, ddof=1), weights=weights)))

        details.effects = {"size": size(contrasts[0])}
        if any((model.hierarchies[name].link[self.t] >= 0).any() for name in estimate.parts):
            own = [model.hierarchies[name].own_contrasts(self.t) for name in estimate.parts]
            details.effects["by_stage"] = size(np.sum(own, axis=0))
        if UNEXPLAINED in estimate.contrasts:
            details.effects[UNEXPLAINED] = size(estimate.contrasts[UNEXPLAINED][0])
        if len(contrasts) > 1:
            gaps = np.array([size(coef - contrasts[0]) for coef in contrasts])
            details.source_effects = np.where(sample.counts > 0, gaps[model.group], np.nan)[1:].tolist()
            if details.source_errors:  # the lasso measured those of the treatment-free part alone
                squares = np.array(
                    [np.average(design.dot(coef - contrasts[0]) ** 2, weights=weights) for coef in contrasts]
                )
                details.source_errors = (details.source_errors + squares[model.group[1:]]).tolist()
        details.propensities = stage.chances.kind
        if model.weighings[self.t].rests_on_formula:
            details.warnings.append(
                "the covariates all but decide whether some action is taken. So the contrasts rest on the formula, "
                "and are biased if it is wrong"
            )
        if any(steadier.has_overshot for steadier in model.steadiers[self.t].values()):
            details.warnings.append(
                "too few subjects had each action for the contrasts to settle. They were held to what fits those "
                "subjects, and are rough: use fewer terms with the action"
            )
        if stage.chances.is_contradicted:
            details.warnings.append(
                "the actions of some task do not follow the chances that propensity= gives, so the contrasts may "
                "be biased. Give a column with each row's chance, or a formula, or leave propensity= out"
            )
