"""One stage's rows, as the model of the contrasts sees them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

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
from .propensity import compact, groups_of

# A group's noise variance is drawn toward that of all rows by this many degrees of freedom, so that a handful of
# subjects cannot look precise by luck.
NOISE_DF = 10
# No part of the response is taken to have less noise than this share of the whole's variance, which keeps the
# equations well conditioned.
LEAST_NOISE = 1e-7


@dataclass(frozen=True)
class Explained:
    """A part of the response, less the current contrasts and each task's baseline."""

    contrasts: Floats  # groups by columns
    baseline: Baseline
    residual: Floats
    noise: Floats  # the residual, less what a pilot fit found of the contrasts


class StageRows:
    """`explain` works from the start. The evidence needs `weigh` and then `form_groups`."""

    def __init__(self, sample: Sample, columns: Columns, chances: Chances) -> None:
        self.columns, self.chances, self.weights = columns, chances, sample.weights
        used = np.flatnonzero(sample.weights)
        by_task = (used[rows] for rows in groups_of(sample.task[used]))
        self.rows: dict[int, Any] = {int(sample.task[rows[0]]): compact(rows) for rows in by_task}
        self.baselines = Baselines(columns.baseline(sample), sample.weights, self.rows, chances.confounders)
        self.pool: Floats | None = None  # see `Method.screen`
        self.centred: dict[int, Centred] = {}
        self.groups: list[list[int]] = []  # the tasks of each that have rows here
        self.information: list[Information] = []

    def weigh(self, residual: Floats) -> None:
        """Centre the contrast columns, and give less weight to the rows whose residuals tend to be large."""
        design, gaps = self.columns.contrast, Differences.of(self.columns.contrast)
        w = self.chances.weights / self.baselines.relative_variance(residual)
        self.centred = {
            k: Centred(design.states[r], design.action[r], self.chances.by_action[r], w[r], gaps)
            for k, r in self.rows.items()
        }

    def form_groups(self, group: Ints) -> None:
        """`group` numbers each task. The tasks of a group share their contrasts; group 1 is near the target."""
        self.groups = [[k for k in self.rows if group[k] == g] for g in range(group.max() + 1)]
        if (
            self.pool is not None and (self.pool * (group == 1)).any()
        ):  # all the stages know more than this one
            self.pool = self.pool * (group == 1)
            self.baselines.form_pools(self.pool)
        p = self.columns.contrast.n_columns
        self.information = [Information.of([self.centred[k] for k in tasks], p) for tasks in self.groups]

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
        return Explained(contrasts, baseline, y - baseline.fitted, y - baseline.fitted)

    def pilot(self, parts: Mapping[str, Floats]) -> dict[str, Explained]:
        """Explain each part before anything is known of its contrasts.

        Unexplained contrasts would pass for noise, and hide the baseline's terms. So the quick fits take the contrast
        columns too, and what they find there, less its mean under the propensities, goes back into the residual.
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
        found, p = {}, base.n_columns
        for name, y in parts.items():
            fit, centred = joint.fit(y), np.zeros(len(y))
            for k, rows in self.rows.items():
                if fit.coefs[k][p:].any():
                    design = contrast.take(rows)
                    mean = np.einsum(
                        "ij,ij->i", design.q_values(fit.coefs[k][p:]), self.chances.by_action[rows]
                    )
                    centred[rows] = design.dot(fit.coefs[k][p:]) - mean
            coefs = {k: coef[:p] for k, coef in fit.coefs.items()}
            own = {k: columns[columns < p] for k, columns in fit.own.items()}
            baseline = Baseline(fit.fitted - centred, coefs, fit.df, own, fit.predictors[:p])
            found[name] = Explained(
                np.zeros((1, contrast.n_columns)), baseline, y - baseline.fitted, y - fit.fitted
            )
        return found

    def noise(self, part: Explained, groups: list[list[int]], whole: float) -> Floats:
        """For each list of tasks, the variance that makes `sum(w z~ e)` vary as `variance * H` does.

        `whole` is the variance of the whole response.
        """
        squares, df = dict.fromkeys(self.rows, 0.0), dict.fromkeys(self.rows, 0.0)
        for k, task in self.centred.items():
            n, room = len(task.w), task.w @ task.room
            if room > 1e-9 * task.w.sum():  # or else no row had a choice
                squares[k] = n * ((task.w * part.noise[self.rows[k]]) ** 2 @ task.room) / room
                df[k] = max(n - part.baseline.df[k], 0)
        unexplained = whole * self.weights.sum() / np.count_nonzero(self.weights)
        overall = sum(squares.values()) / sum(df.values()) if sum(df.values()) >= 1 else unexplained
        variances = [
            (sum(squares[k] for k in tasks) + NOISE_DF * overall) / (sum(df[k] for k in tasks) + NOISE_DF)
            for tasks in groups
        ]
        return np.maximum(variances, LEAST_NOISE * unexplained)

    def evidence(self, part: Explained, whole: float) -> Evidence:
        noise = self.noise(part, self.groups, whole)
        scores, squares, expected = np.zeros((3, len(self.groups), part.contrasts.shape[1]))
        information = []
        for g, tasks in enumerate(self.groups):
            absorbed = [self.information[g].absorbed]
            for k in tasks:
                task, rows = self.centred[k], self.rows[k]
                columns, residual = task.absorbed(
                    self.baselines.tasks[k].design, part.baseline.own[k], part.residual[rows]
                )
                absorbed.append(columns)
                scores[g] += task.score(part.residual[rows]) - residual @ columns
                squares[g] += task.squares((task.w * part.noise[rows]) ** 2)
                expected[g] += noise[g] * task.diagonal
            information.append(replace(self.information[g], absorbed=np.vstack(absorbed)))
            if part.contrasts.any():
                scores[g] += information[g].dot(part.contrasts[g])
        excess = np.divide(squares, expected, out=np.ones(squares.shape), where=expected > 0)
        return Evidence(information, 1 / noise, scores, excess)

    def by_task(self, part: Explained, n_tasks: int, whole: float) -> Floats:
        """Each task's precision, and its score, for each column taken alone."""
        out = np.zeros((2, n_tasks, self.columns.contrast.n_columns))
        # To one column, the other columns' effects are noise.
        noise = self.noise(replace(part, noise=part.residual), [[k] for k in self.centred], whole)
        for (k, task), variance in zip(self.centred.items(), noise, strict=True):
            out[:, k] = task.diagonal / variance, task.score(part.residual[self.rows[k]]) / variance
        return out


def _side_by_side(base: Design, contrast: Design) -> Design:
    """Both designs' columns. `base` has one action, and may have further state columns."""
    n_actions, (wide, narrow) = contrast.n_actions, (base.states.shape[1], contrast.states.shape[1])
    widened = sparse.kron(sparse.eye_array(n_actions), sparse.eye_array(wide, narrow)) @ contrast.maps
    maps = sparse.hstack([sparse.vstack([base.maps] * n_actions), widened])
    return Design(base.states, contrast.action, sparse.csc_array(maps))
