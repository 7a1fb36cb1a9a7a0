"""Weighing one stage's rows: from what is left of their responses to the evidence on the contrasts."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from .differences import Differences
from .evidence import Centred, Evidence, Information
from .overlap import Comparison
from .stage import Explained, StageRows

# A group's noise variance is drawn toward that of all rows by this many degrees of freedom, so that a handful of
# subjects cannot look precise by luck.
NOISE_DF = 10
# No part of the response is taken to have less noise than this share of the whole's variance, which keeps the
# equations well conditioned.
LEAST_NOISE = 1e-7
LEAST_PLAIN_WEIGHT = 0.01  # less is not worth the time


class _View(NamedTuple):
    task: int
    rows: Centred
    is_plain: bool  # centred as if the actions were randomised, which gives least squares' evidence


class Weighing:
    """Once the stage has its groups, call `compare` and then `mix`. After that it gives `evidence`."""

    def __init__(self, stage: StageRows, pilot: Explained) -> None:
        """Centre the contrast columns, and give less weight to the rows whose residuals tend to be large."""
        self.stage = stage
        self.rests_on_formula = False  # no group has much overlap, and least squares stands in
        self._precision = 1 / stage.baselines.relative_variance(pilot.residual, pilot.baseline.fitted)
        self._gaps = Differences.of(stage.columns.contrast)
        self._centred = {
            k: self._centre(k, stage.chances.by_action, stage.chances.weights) for k in stage.rows
        }
        self._views: list[list[_View]] = []  # by group
        self._information: list[Information] = []
        self._comparisons: dict[int, Comparison] = {}

    def by_task(self, part: Explained, n_tasks: int, whole: float) -> Floats:
        """Each task's precision, and its score, for each column taken alone. The other columns' effects are noise."""
        stage = self.stage
        out, residual = np.zeros((2, n_tasks, stage.columns.contrast.n_columns)), np.zeros(len(stage.weights))
        for k, task in self._centred.items():
            residual[stage.rows[k]] = self._with_pilot(part, k, task)
        noise = self._noise(replace(part, residual=residual), [[k] for k in stage.rows], whole, self._centred)
        for (k, task), variance in zip(self._centred.items(), noise, strict=True):
            out[:, k] = task.diagonal / variance, task.score(residual[stage.rows[k]]) / variance
        return out

    def compare(self, pilot: Explained) -> list[Comparison]:
        """Form each group's orthogonal evidence and, if it may be confounded, set it beside least squares'."""
        groups = self.stage.groups
        self._views = [[_View(k, self._centred[k], is_plain=False) for k in tasks] for tasks in groups]
        self._information = list(map(self._summed, self._views))
        if self.stage.chances.frequencies is not None:
            pilot = replace(pilot, found={})
            self._comparisons = {g: self._comparison(g, pilot) for g, tasks in enumerate(groups) if tasks}
        return list(self._comparisons.values())

    def mix(self, agreement: float) -> None:
        """Where overlap is poor, add the same rows as if they were randomised, which is least squares' evidence."""
        weights = {g: comparison.plain_weight(agreement) for g, comparison in self._comparisons.items()}
        is_scant = all(comparison.is_scant for comparison in self._comparisons.values())
        self.rests_on_formula = is_scant and min(weights.values(), default=0.0) > 0.5
        for g, weight in weights.items():
            if weight >= LEAST_PLAIN_WEIGHT:
                plain = self._plain_views(g)
                shares = [(view, weight) for view in plain] + [(view, 1 - weight) for view in self._views[g]]
                self._views[g] = [v._replace(rows=v.rows.times(share)) for v, share in shares if share]
                self._information[g] = self._summed(self._views[g])
                if weight > 0.5:  # these rows then measure the noise
                    self._centred |= {view.task: view.rows for view in plain}

    def evidence(self, part: Explained, whole: float) -> Evidence:
        """`whole` is the variance of the whole response."""
        noise, information = (
            self._noise(self._with_discord(part), self.stage.groups, whole, self._centred),
            [],
        )
        scores, squares, expected = np.zeros((3, len(self._views), part.contrasts.shape[1]))
        for g, views in enumerate(self._views):
            left, scores[g] = self._less_absorbed(views, self._information[g], part)
            information.append(left)
            if part.contrasts.any():
                scores[g] += left.dot(part.contrasts[g])
            for k, rows, _ in views:
                squares[g] += rows.squares((rows.w * part.residual[self.stage.rows[k]]) ** 2)
                expected[g] += noise[g] * rows.diagonal
        excess = np.divide(squares, expected, out=np.ones(squares.shape), where=expected > 0)
        sizes = np.array([sum(len(self._centred[k].w) for k in tasks) for tasks in self.stage.groups], float)
        return Evidence(information, 1 / noise, scores, excess, sizes)

    def _centre(self, k: int, chances: Floats, weights: Floats) -> Centred:
        design, rows = self.stage.columns.contrast, self.stage.rows[k]
        w = weights[rows] * self._precision[rows]
        return Centred(design.states[rows], design.action[rows], chances[rows], w, self._gaps)

    def _summed(self, views: list[_View]) -> Information:
        return Information.of([view.rows for view in views], self.stage.columns.contrast.n_columns)

    def _plain_views(self, g: int) -> list[_View]:
        frequencies, weights = self.stage.chances.frequencies, self.stage.weights
        assert frequencies is not None
        return [_View(k, self._centre(k, frequencies, weights), is_plain=True) for k in self.stage.groups[g]]

    def _comparison(self, g: int, pilot: Explained) -> Comparison:
        views, columns = self._plain_views(g), self.stage.columns
        orthogonal, orthogonal_score = self._less_absorbed(self._views[g], self._information[g], pilot)
        plain, plain_score = self._less_absorbed(views, self._summed(views), pilot)
        if plain.whole_diagonal[columns.is_main].any() and not plain.diagonal[columns.is_main].any():
            # The action is a line in the covariates: there is no overlap.
            return Comparison(np.zeros(1), np.zeros(1))
        (variance,) = self._noise(pilot, [self.stage.groups[g]], 1e-100, {v.task: v.rows for v in views})
        # Overlap can fail only for the main effects, and for those that a confounder modifies.
        at = np.flatnonzero(columns.is_main | (columns.modifiers @ self.stage.chances.confounders > 0))
        scores = (score[at] / np.sqrt(variance) for score in (orthogonal_score, plain_score))
        return Comparison.of(orthogonal.rows(at)[:, at], plain.rows(at)[:, at], *scores)

    def _less_absorbed(
        self, views: list[_View], information: Information, part: Explained
    ) -> tuple[Information, Floats]:
        """H and the residual's score, each less what the baselines absorb."""
        absorbed, score = [information.absorbed], np.zeros(len(information.whole_diagonal))
        for k, rows, is_plain in views:
            residual, own = self._with_pilot(part, k, rows), part.baseline.own[k]
            if is_plain:  # nothing else allows for them
                own = np.union1d(own, np.flatnonzero(self.stage.chances.confounders))
            columns, explained = rows.absorbed(self.stage.baselines.tasks[k].design, own, residual)
            absorbed.append(columns)
            score += rows.score(residual) - explained @ columns
        return replace(information, absorbed=np.vstack(absorbed)), score

    def _with_discord(self, part: Explained) -> Explained:
        """A pilot's residual, with how far each task's contrasts lie from the mean of all counted as noise.

        The first round of learning knows of no difference between tasks. With little other noise, it would explain
        one by giving every modifier a large variance, and never recover.
        """
        if not part.found or len(self._centred) == 1:
            return part
        sizes, residual = {k: len(rows.w) for k, rows in self._centred.items()}, part.residual.copy()
        mean = np.sum([sizes.get(k, 0) * found for k, found in part.found.items()], axis=0) / sum(
            sizes.values()
        )
        for k, rows in self._centred.items():
            residual[self.stage.rows[k]] += rows.dot(part.found.get(k, 0) - mean)
        return replace(part, residual=residual)

    def _with_pilot(self, part: Explained, k: int, rows: Centred) -> Floats:
        """A task's residual, with what a pilot fit found of its contrasts put back."""
        residual = part.residual[self.stage.rows[k]]
        return residual + rows.dot(part.found[k]) if k in part.found else residual

    def _noise(
        self, part: Explained, groups: list[list[int]], whole: float, centred: dict[int, Centred]
    ) -> Floats:
        """For each list of tasks, the variance that makes `sum(w z~ e)` vary as `variance * H` does."""
        squares, df = dict.fromkeys(self.stage.rows, 0.0), dict.fromkeys(self.stage.rows, 0.0)
        for k, task in centred.items():
            n, room = len(task.w), task.w @ task.room
            if room > 1e-9 * task.w.sum():  # or else no row had a choice
                # The rows that took an unlikely action carry this estimate, and may be far fewer than n.
                share = task.room.sum() ** 2 / (n * task.room @ task.room)
                squares[k] = (
                    share * n * ((task.w * part.residual[self.stage.rows[k]]) ** 2 @ task.room) / room
                )
                df[k] = share * max(n - part.baseline.df[k], 0)
        unexplained = whole * self.stage.weights.sum() / np.count_nonzero(self.stage.weights)
        overall = sum(squares.values()) / sum(df.values()) if sum(df.values()) >= 1 else unexplained
        variances = [
            (sum(squares[k] for k in tasks) + NOISE_DF * overall) / (sum(df[k] for k in tasks) + NOISE_DF)
            for tasks in groups
        ]
        return np.maximum(variances, LEAST_NOISE * unexplained)
