"""One stage's rows, and what the baselines and the current contrasts explain of their responses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...solvers import Design
from ..base import Sample
from .assignment import Chances
from .baseline import Baseline, Baselines
from .columns import Columns
from .propensity import compact, groups_of


@dataclass(frozen=True)
class Explained:
    """A part of the response, less the current contrasts and each task's baseline."""

    contrasts: Floats  # groups by columns
    baseline: Baseline
    residual: Floats
    # By task, further contrasts that a pilot fit took out of the residual.
    found: dict[int, Floats] = field(default_factory=dict)


class StageRows:
    def __init__(self, sample: Sample, columns: Columns, chances: Chances) -> None:
        self.columns, self.chances, self.weights = columns, chances, sample.weights
        used = np.flatnonzero(sample.weights)
        by_task = (used[rows] for rows in groups_of(sample.task[used]))
        self.rows: dict[int, Any] = {int(sample.task[rows[0]]): compact(rows) for rows in by_task}
        self.baselines = Baselines(columns.baseline(sample), sample.weights, self.rows, chances.confounders)
        self.pool: Floats | None = None  # see `Method.screen`
        self.groups: list[list[int]] = []  # the tasks of each that have rows here

    def form_groups(self, group: Ints) -> None:
        """`group` numbers each task. The tasks of a group share their contrasts; group 1 is near the target."""
        self.groups = [[k for k in self.rows if group[k] == g] for g in range(group.max() + 1)]
        # All the stages together know more of the sources than this one's guard did.
        if self.pool is not None and (self.pool * (group == 1)).any():
            self.pool = self.pool * (group == 1)
            self.baselines.form_pools(self.pool)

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
        contrast, p = self.columns.contrast, self.baselines.design.n_columns
        both = _side_by_side(self.baselines.design, contrast)
        joint = Baselines(both, self.weights, self.rows, self.chances.confounders, contrast.n_columns)
        joint.form_pools(self.pool)
        self.baselines.form_pools(self.pool)
        explained = {}
        for name, y in parts.items():
            fit = joint.fit(y)
            coefs = {k: coef[:p] for k, coef in fit.coefs.items()}
            own = {k: columns[columns < p] for k, columns in fit.own.items()}
            baseline = Baseline(fit.fitted, coefs, fit.df, own, fit.predictors[:p])
            found = {k: coef[p:] for k, coef in fit.coefs.items() if coef[p:].any()}
            explained[name] = Explained(np.zeros((1, contrast.n_columns)), baseline, y - fit.fitted, found)
        return explained


def _side_by_side(base: Design, contrast: Design) -> Design:
    """Both designs' columns. `base` has one action, and may have further state columns."""
    n_actions, (wide, narrow) = contrast.n_actions, (base.states.shape[1], contrast.states.shape[1])
    widened = sparse.kron(sparse.eye_array(n_actions), sparse.eye_array(wide, narrow)) @ contrast.maps
    maps = sparse.hstack([sparse.vstack([base.maps] * n_actions), widened])
    return Design(base.states, contrast.action, sparse.csc_array(maps))
