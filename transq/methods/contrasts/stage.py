"""One stage's rows, as the model of the contrasts sees them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...solvers import Design
from ..base import Sample
from .assignment import Chances
from .baseline import Baseline, Baselines
from .columns import Columns
from .differences import Differences
from .evidence import Centred, Evidence, Information
from .overlap import Comparison
from .propensity import compact, groups_of

# A group's noise variance is drawn toward that of all rows by this many degrees of freedom, so that a handful of
# subjects cannot look precise by luck.
NOISE_DF = 10
# No part of the response is taken to have less noise than this share of the whole's variance, which keeps the
# equations well conditioned.
LEAST_NOISE = 1e-7
LEAST_PLAIN_WEIGHT = 0.01  # less is not worth the time


@dataclass(frozen=True)
class Explained:
    """A part of the response, less the current contrasts and each task's baseline."""

    contrasts: Floats  # groups by columns
    baseline: Baseline
    residual: Floats
    found: dict[int, Floats] = field(
        default_factory=dict
    )  # by task: further contrasts that a pilot fit took out


class _View(NamedTuple):
    task: int
    rows: Centred
    is_plain: bool  # centred as if the actions were randomised, which gives least squares' evidence


class StageRows:
    """`explain` works from the start. The evidence needs `weigh`, `form_groups` and `mix`, in turn."""

    def __init__(self, sample: Sample, columns: Columns, chances: Chances) -> None:
        self.columns, self.chances, self.weights = columns, chances, sample.weights
        used = np.flatnonzero(sample.weights)
        by_task = (used[rows] for rows in groups_of(sample.task[used]))
        self.rows: dict[int, Any] = {int(sample.task[rows[0]]): compact(rows) for rows in by_task}
        self.baselines = Baselines(columns.baseline(sample), sample.weights, self.rows, chances.confounders)
        self.pool: Floats | None = None  # see `Method.screen`
        self.centred: dict[int, Centred] = {}
        self.groups: list[list[int]] = []  # the tasks of each that have rows here
        self.views: list[list[_View]] = []  # by group
        self.information: list[Information] = []
        self.comparisons: dict[int, Comparison] = {}
        self.rests_on_formula = False  # no group has much overlap, and least squares stands in

    def weigh(self, residual: Floats) -> None:
        """Centre the contrast columns, and give less weight to the rows whose residuals tend to be large."""
        self._precision = 1 / self.baselines.relative_variance(residual)
        self._gaps = Differences.of(self.columns.contrast)
        self.centred = {k: self._centre(k, self.chances.by_action, self.chances.weights) for k in self.rows}

    def _centre(self, k: int, chances: Floats, weights: Floats) -> Centred:
        design, r = self.columns.contrast, self.rows[k]
        return Centred(
            design.states[r], design.action[r], chances[r], weights[r] * self._precision[r], self._gaps
        )

    def form_groups(self, group: Ints, pilot: Explained) -> None:
        """`group` numbers each task. The tasks of a group share their contrasts; group 1 is near the target."""
        if (
            self.pool is not None and (self.pool * (group == 1)).any()
        ):  # all the stages know more than this one
            self.pool = self.pool * (group == 1)
            self.baselines.form_pools(self.pool)
        self.groups = [[k for k in self.rows if group[k] == g] for g in range(group.max() + 1)]
        self.views = [[_View(k, self.centred[k], False) for k in tasks] for tasks in self.groups]
        self.information = list(map(self._information, self.views))
        if self.chances.frequencies is not None:
            self.comparisons = {
                g: self._compare(g, replace(pilot, found={})) for g, tasks in enumerate(self.groups) if tasks
            }

    def _information(self, views: list[_View]) -> Information:
        return Information.of([view.rows for view in views], self.columns.contrast.n_columns)

    def _plain_views(self, g: int) -> list[_View]:
        assert self.chances.frequencies is not None
        return [
            _View(k, self._centre(k, self.chances.frequencies, self.weights), True) for k in self.groups[g]
        ]

    def _compare(self, g: int, pilot: Explained) -> Comparison:
        views = self._plain_views(g)
        orthogonal, orthogonal_score = self._sums(self.views[g], self.information[g], pilot)
        plain, plain_score = self._sums(views, self._information(views), pilot)
        noise = np.sqrt(
            self.noise(pilot, [self.groups[g]], 1e-100, {view.task: view.rows for view in views})[0]
        )
        # Overlap can fail only for the main effects, and for those that a confounder modifies.
        at = np.flatnonzero(self.columns.is_main | (self.columns.modifiers @ self.chances.confounders > 0))
        return Comparison.of(
            orthogonal.rows(at)[:, at],
            plain.rows(at)[:, at],
            orthogonal_score[at] / noise,
            plain_score[at] / noise,
        )

    def mix(self, agreement: float) -> None:
        """Where overlap is poor, add the same rows as if they were randomised, which is least squares' evidence."""
        weights = {g: comparison.plain_weight(agreement) for g, comparison in self.comparisons.items()}
        is_scant = all(comparison.is_scant for comparison in self.comparisons.values())
        self.rests_on_formula = is_scant and min(weights.values(), default=0.0) > 0.5
        for g, weight in weights.items():
            if weight >= LEAST_PLAIN_WEIGHT:
                plain = self._plain_views(g)
                shares = [(view, weight) for view in plain] + [(view, 1 - weight) for view in self.views[g]]
                self.views[g] = [
                    view._replace(rows=view.rows.times(share)) for view, share in shares if share
                ]
                self.information[g] = self._information(self.views[g])
                if weight > 0.5:
                    self.centred |= {view.task: view.rows for view in plain}

    def _sums(
        self, views: list[_View], information: Information, part: Explained
    ) -> tuple[Information, Floats]:
        """H and the residual's score, each less what the baselines absorb."""
        absorbed, score = [information.absorbed], np.zeros(len(information.whole_diagonal))
        for k, rows, is_plain in views:
            residual, own = self._with_pilot(part, k, rows), part.baseline.own[k]
            if is_plain:  # nothing else allows for them
                own = np.union1d(own, np.flatnonzero(self.chances.confounders))
            columns, explained = rows.absorbed(self.baselines.tasks[k].design, own, residual)
            absorbed.append(columns)
            score += rows.score(residual) - explained @ columns
        return replace(information, absorbed=np.vstack(absorbed)), score

    def _with_pilot(self, part: Explained, k: int, rows: Centred) -> Floats:
        """A task's residual, with what a pilot fit found of its contrasts put back."""
        residual = part.residual[self.rows[k]]
        return residual + rows.dot(part.found[k]) if k in part.found else residual

    def effects(self, contrasts: Floats) -> Floats:
        """Each row's `z(s, a)'psi` for the action that it took, with its own group's contrasts."""
        out = np.zeros(len(self.weights))
        if contrasts.any():
            for coef, tasks in zip(contrasts, self.groups, strict=True):
                for rows in map(self.rows.__getitem__, tasks):
                    out[rows] = self.columns.contrast.take(rows).dot(coef)
        return out

    def explain(self, y: Floats, contrasts: Floats) -> Explained:
        y = y - self.effects(contrasts)
        baseline = self.baselines.fit(y)
        return Explained(contrasts, baseline, y - baseline.fitted)

    def pilot(self, parts: Mapping[str, Floats]) -> dict[str, Explained]:
        """Explain each part before anything is known of its contrasts.

        Unexplained contrasts would pass for noise, and hide the baseline's terms. So the quick fits take the contrast
        columns too.
        """
        base, contrast = self.baselines.design, self.columns.contrast
        joint = Baselines(
            _side_by_side(base, contrast),
            self.weights,
            self.rows,
            self.chances.confounders,
            contrast.n_columns,
        )
        joint.form_pools(self.pool)
        self.baselines.form_pools(self.pool)
        explained, p = {}, base.n_columns
        for name, y in parts.items():
            fit = joint.fit(y)
            coefs, own = (
                {k: coef[:p] for k, coef in fit.coefs.items()},
                {k: j[j < p] for k, j in fit.own.items()},
            )
            baseline = Baseline(fit.fitted, coefs, fit.df, own, fit.predictors[:p])
            found = {k: coef[p:] for k, coef in fit.coefs.items() if coef[p:].any()}
            explained[name] = Explained(np.zeros((1, contrast.n_columns)), baseline, y - fit.fitted, found)
        return explained

    def noise(
        self, part: Explained, groups: list[list[int]], whole: float, centred: dict[int, Centred]
    ) -> Floats:
        """For each list of tasks, the variance that makes `sum(w z~ e)` vary as `variance * H` does.

        `whole` is the variance of the whole response.
        """
        squares, df = dict.fromkeys(self.rows, 0.0), dict.fromkeys(self.rows, 0.0)
        for k, task in centred.items():
            n, room = len(task.w), task.w @ task.room
            if room > 1e-9 * task.w.sum():  # or else no row had a choice
                squares[k] = n * ((task.w * part.residual[self.rows[k]]) ** 2 @ task.room) / room
                df[k] = max(n - part.baseline.df[k], 0)
        unexplained = whole * self.weights.sum() / np.count_nonzero(self.weights)
        overall = sum(squares.values()) / sum(df.values()) if sum(df.values()) >= 1 else unexplained
        variances = [
            (sum(squares[k] for k in tasks) + NOISE_DF * overall) / (sum(df[k] for k in tasks) + NOISE_DF)
            for tasks in groups
        ]
        return np.maximum(variances, LEAST_NOISE * unexplained)

    def evidence(self, part: Explained, whole: float) -> Evidence:
        noise, information = self.noise(part, self.groups, whole, self.centred), []
        scores, squares, expected = np.zeros((3, len(self.groups), part.contrasts.shape[1]))
        for g, views in enumerate(self.views):
            left, scores[g] = self._sums(views, self.information[g], part)
            information.append(left)
            if part.contrasts.any():
                scores[g] += left.dot(part.contrasts[g])
            for k, rows, _ in views:
                squares[g] += rows.squares((rows.w * part.residual[self.rows[k]]) ** 2)
                expected[g] += noise[g] * rows.diagonal
        excess = np.divide(squares, expected, out=np.ones(squares.shape), where=expected > 0)
        return Evidence(information, 1 / noise, scores, excess)

    def by_task(self, part: Explained, n_tasks: int, whole: float) -> Floats:
        """Each task's precision, and its score, for each column taken alone. The other columns' effects are noise."""
        out, residual = np.zeros((2, n_tasks, self.columns.contrast.n_columns)), np.zeros(len(self.weights))
        for k, task in self.centred.items():
            residual[self.rows[k]] = self._with_pilot(part, k, task)
        noise = self.noise(replace(part, residual=residual), [[k] for k in self.centred], whole, self.centred)
        for (k, task), variance in zip(self.centred.items(), noise, strict=True):
            out[:, k] = task.diagonal / variance, task.score(residual[self.rows[k]]) / variance
        return out


def _side_by_side(base: Design, contrast: Design) -> Design:
    """Both designs' columns. `base` has one action, and may have further state columns."""
    n_actions, (wide, narrow) = contrast.n_actions, (base.states.shape[1], contrast.states.shape[1])
    widened = sparse.kron(sparse.eye_array(n_actions), sparse.eye_array(wide, narrow)) @ contrast.maps
    maps = sparse.hstack([sparse.vstack([base.maps] * n_actions), widened])
    return Design(base.states, contrast.action, sparse.csc_array(maps))
