"""The backward passes of a lasso whose contrasts are modelled apart.

Stages borrow from each other, yet a stage's response needs the later stages' fits. So rough passes survey the stages
first, and the model learns from each. The final pass takes each stage's contrasts from the model, and gives the lasso
what they leave of the response.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ...errors import TransQError
from ...solvers import Design
from ..base import Details, Method, Sample, StageFit
from .free import TreatmentFree, hidden_directions
from .model import UNEXPLAINED, Estimate, Model
from .settings import Settings

# The first has no contrasts, so it values the care that was given, free of the noise of a maximum. The second
# values the advice. A third changes nothing that can be measured.
SURVEYS = 2


@dataclass(frozen=True)
class ContrastTeam(Settings):
    def lead(
        self, methods: Sequence[Method], samples: Mapping[int, Sample], run: Callable[[Sequence[Method]], Any]
    ) -> list[Method]:
        lassos = [method.lasso if isinstance(method, Settled) else method for method in methods]
        members = {t: sample for t, sample in samples.items() if _has_contrasts(sample)}
        obstacles = {
            t: why
            for t, sample in members.items()
            if (why := _obstacle(sample)) and not isinstance(methods[t], Settled)
        }
        members = {t: sample for t, sample in members.items() if t not in obstacles}
        methods = [
            _Plain(method, obstacles[t]) if t in obstacles else method for t, method in enumerate(methods)
        ]
        if not members:
            return methods
        hidden = {t: _hidden(methods[t], sample) for t, sample in members.items()}
        model = Model(members, hidden, self)
        model.screened = {
            t: method.screened for t, method in enumerate(methods) if isinstance(method, Settled)
        }
        for _ in range(SURVEYS if model.stages else 0):
            run(
                [
                    _Survey(lassos[t], model, t, method.retarget) if t in model.stages else method
                    for t, method in enumerate(methods)
                ]
            )
            model.learn()
        return [
            _Final(lassos[t], model, t, method.retarget) if t in model.stages else method
            for t, method in enumerate(methods)
        ]


def _has_contrasts(sample: Sample) -> bool:
    return sample.design.n_actions > 1 and any(block.uses_action for block in sample.structure.blocks)


def _obstacle(sample: Sample) -> str | None:
    """What keeps a stage's contrasts from being modelled apart."""
    if sample.structure.constant is None:
        return "the formula has no intercept"
    used = sample.weights > 0
    arms = np.unique(sample.task[used] * sample.design.n_actions + sample.design.action[used])
    if len(arms) == np.count_nonzero(sample.counts) and np.ptp(arms % sample.design.n_actions):
        return "each task took one action, whose effect cannot be told from the tasks' differences"
    return None


@dataclass(repr=False, eq=False)
class _Plain(Method):
    """One lasso on all the columns, with a warning of why."""

    lasso: Method
    reason: str

    def __post_init__(self) -> None:
        self.uses_sources, self.retarget = self.lasso.uses_sources, self.lasso.retarget

    def fit(self, sample: Sample) -> StageFit:
        fit = self.lasso.fit(sample)
        fit.details.warnings.append(
            f"{self.reason}. So one lasso fits all the terms, with no guard against confounding"
        )
        return fit


def _hidden(method: Method, sample: Sample) -> sparse.csc_array:
    if not isinstance(method, Settled):
        return hidden_directions(sample)
    method.check_fits(sample)
    return method.hidden


@dataclass(repr=False, eq=False)
class Settled(Method):
    """A lasso at tuned penalties for the treatment-free part. The contrasts are learnt anew from the rows."""

    lasso: Method
    contrasts: ContrastTeam
    names: tuple[str, ...]
    hidden: sparse.csc_array
    screened: Floats | None

    def __post_init__(self) -> None:
        self.uses_sources = self.lasso.uses_sources

    @property
    def team(self) -> ContrastTeam:
        return self.contrasts

    def check_fits(self, sample: Sample) -> None:
        has_other_tasks = self.screened is not None and len(self.screened) != sample.n_tasks
        if sample.structure.names != self.names or has_other_tasks:
            raise TransQError("These tuned penalties belong to a fit with other terms or other tasks.")

    def fit(self, sample: Sample) -> StageFit:
        """Without any contrast: the team calls this only if the rows have none."""
        self.check_fits(sample)
        fit = _fit_free(self.lasso, TreatmentFree.of(sample, self.hidden), sample, sample.y)
        fit.tuned = self
        return fit

    def is_outgrown(self, sample: Sample) -> bool:
        if hidden_directions(sample).shape != self.hidden.shape:
            return True
        free = TreatmentFree.of(sample, self.hidden)
        return bool(free.design.n_columns) and self.lasso.is_outgrown(free.sample(sample, sample.y))

    def __repr__(self) -> str:
        return repr(self.lasso)


def _fit_free(lasso: Method, free: TreatmentFree, sample: Sample, y: Floats) -> StageFit:
    """The lasso of `y` on the treatment-free columns, with its coefficients on the whole design's."""
    fit = lasso.fit(free.sample(sample, y)) if free.design.n_columns else StageFit(np.zeros(0), np.zeros(0))
    fit.pooled, fit.correction = free.to_design @ fit.pooled, free.to_design @ fit.correction
    return fit


@dataclass(repr=False, eq=False)
class _Bound(Method):
    """One stage's part in a pass."""

    lasso: Method
    model: Model
    t: int
    retarget: bool

    def __post_init__(self) -> None:
        self.uses_sources = self.lasso.uses_sources


@dataclass
class _Rough(StageFit):
    """Q-values for the stage's own rows, which is all that a survey needs."""

    q: Floats = field(kw_only=True)

    def q_values(self, design: Design) -> Floats:
        return self.q.copy()


class _Survey(_Bound):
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


class _Final(_Bound):
    def fit(self, sample: Sample) -> StageFit:
        estimate, stage = self.model.estimate(self.t, sample), self.model.stages[self.t]
        columns, contrasts = stage.columns, estimate.total
        rest = sample.y - stage.effects(estimate.in_response)
        fit = _fit_free(self.lasso, columns.free, replace(sample, pool=stage.pool), rest)
        # The pooled contrasts are the mean over the rows of the target and of the sources near it.
        counts, correction = np.bincount(self.model.group, sample.counts)[:2], contrasts[0]
        if sample.counts[1:].any():
            correction = counts @ (contrasts[0] - contrasts[:2]) / max(counts.sum(), 1)
        fit.pooled = fit.pooled + columns.to_design @ (contrasts[0] - correction)
        fit.correction = fit.correction + columns.to_design @ correction

        assert isinstance(self.model.settings, ContrastTeam) and fit.coef is not None
        settled = (sample.structure.names, columns.free.hidden, self.model.screened[self.t])
        fit.tuned = Settled(fit.tuned or self.lasso, self.model.settings, *settled)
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
        if stage.rests_on_formula:
            details.warnings.append(
                "the covariates all but decide the action. Few similar subjects took different ones, so the contrasts "
                "rest on the formula, and are biased if it is wrong"
            )
        if stage.chances.is_contradicted:
            details.warnings.append(
                "the actions of some task do not follow the chances that propensity= gives, so the contrasts may "
                "be biased. Give a column with each row's chance, or a formula, or leave propensity= out"
            )
