"""One stage in the final pass: its contrasts, then the lasso on what they leave of the response, and the report."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ..base import Details, JointModel, Method, Sample, StageFit
from .account import Sizes, compare_sources, worth
from .fixed_penalties import FixedPenalties, fit_treatment_free
from .gestimation import Equations
from .overlap import SCANT
from .posterior import Posterior
from .stage import UNEXPLAINED, Stage
from .treatment_free import TreatmentFree, hidden_directions

# A posterior mean is never exactly 0. One below this many standard errors is reported as 0, which keeps rules short.
NEGLIGIBLE = 0.1


@dataclass(repr=False, eq=False)
class Final(Method):
    method: Method  # the user's, or one at fixed penalties
    model: JointModel
    stage: Stage
    compared: Equations  # which also has the sources that the guard dropped

    def __post_init__(self) -> None:
        self.uses_sources, self.retarget = self.method.uses_sources, self.method.retarget

    def fit(self, sample: Sample) -> StageFit:
        stage, columns = self.stage, self.stage.columns
        posteriors = stage.final(sample)
        contrasts = {name: self._contrasts(posterior) for name, posterior in posteriors.items()}
        in_response = np.sum([coef for name, coef in contrasts.items() if name != UNEXPLAINED], axis=0)
        effects = np.where(sample.task == 0, *(columns.contrast.dot(coef) for coef in in_response))
        fit = self._treatment_free(sample, sample.y - effects)

        # The pooled contrasts are the mean over the rows in use.
        target, sources = np.sum(list(contrasts.values()), axis=0)
        correction = target
        if sample.counts[1:].any():
            correction = (target - sources) * sample.counts[1:].sum() / sample.counts.sum()
        fit.pooled = fit.pooled + columns.to_design @ (target - correction)
        fit.correction = fit.correction + columns.to_design @ correction
        fit.support = stage.support(list(posteriors.values()))
        if stage.propensities.confounders.any():
            confounders = np.flatnonzero(stage.propensities.confounders)
            fit.confounders = sparse.csc_array(columns.covariates.maps[:, confounders])
        fit.residual = self._residual(sample, fit, posteriors)
        self._report_effects(sample, contrasts, fit.details)
        if self.uses_sources and sample.n_tasks > 1:
            self._report_sources(sample, posteriors, fit.details)
        return fit

    def _contrasts(self, posterior: Posterior) -> Floats:
        """Sides by contrasts."""
        is_contrast = self.stage.equations.terms.is_contrast
        mean, information = posterior.mean[is_contrast, 0], posterior.information[is_contrast, 0]
        z = np.abs(mean).max(axis=1) * np.sqrt(information.sum(axis=1))
        return np.ascontiguousarray(np.where(z > NEGLIGIBLE, mean.T, 0.0))

    def _treatment_free(self, sample: Sample, y: Floats) -> StageFit:
        """The two L1 steps, on the sources that the guard kept."""
        fixed = self.method if isinstance(self.method, FixedPenalties) else None
        lasso, hidden = (fixed.lasso, fixed.hidden) if fixed else (self.method, hidden_directions(sample))
        pool = (sample.counts > 0) * (1 - sample.target_share)
        fit = fit_treatment_free(lasso, TreatmentFree.of(sample, hidden), replace(sample, pool=pool), y)
        fit.tuned = FixedPenalties(
            fit.tuned or lasso, self.model, sample.structure.names, hidden, sample.n_tasks
        )
        return fit

    def _residual(self, sample: Sample, fit: StageFit, posteriors: Mapping[str, Posterior]) -> Floats:
        """What each row's own task's fit leaves of its observed return."""
        assert fit.coef is not None
        observed = sample.y if sample.unexplained is None else sample.y + sample.unexplained
        coef = np.sum([posterior.mean[:, 0] for posterior in posteriors.values()], axis=0)
        if UNEXPLAINED in posteriors:  # no Q-value holds that part's baseline, so it is still unexplained
            is_baseline = ~self.stage.equations.terms.is_contrast
            coef[is_baseline] -= posteriors[UNEXPLAINED].mean[is_baseline, 0]
        in_sources = self.stage.equations.residuals(observed, coef)
        return np.where(sample.task == 0, observed - sample.design.dot(fit.coef), in_sources)

    def _report_effects(self, sample: Sample, contrasts: Mapping[str, Floats], details: Details) -> None:
        stage, sizes = self.stage, Sizes(sample, self.stage.columns)
        details.effects = {"size": sizes.of(np.sum([coef[0] for coef in contrasts.values()], axis=0))}
        if any(len(joint.pilots) > 1 for joint, _ in stage.joint.values()):
            own = np.sum([joint.stage_deviation(t) for joint, t in stage.joint.values()], axis=0)
            details.effects["by_stage"] = sizes.of(own[stage.equations.terms.is_contrast])
        if UNEXPLAINED in contrasts:
            details.effects[UNEXPLAINED] = sizes.of(contrasts[UNEXPLAINED][0])
        details.propensities = stage.propensities.kind
        details.rests_on_formula = stage.rests_on_formula
        if stage.rests_on_formula and stage.overlap < SCANT:
            details.warnings.append(
                "the covariates all but decide whether some action is taken. So the contrasts rest on the formula, "
                "and are biased if it is wrong"
            )

    def _report_sources(self, sample: Sample, posteriors: Mapping[str, Posterior], details: Details) -> None:
        details.used = (sample.counts[1:] > 0).tolist()
        in_response = [posterior for name, posterior in posteriors.items() if name != UNEXPLAINED]
        details.source_worth = worth(in_response, sample.counts)[1:].tolist()
        if sample.exact:  # the other fits are never shown
            compare_sources(self.compared, sample, details)
