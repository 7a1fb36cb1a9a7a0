"""The object that `Fit.effects` returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import one_thread
from ...errors import TransQError, check_number, few, warn
from ...formula import caller_scope
from ...report import Summarised, Summary
from ...results import Results
from ...results.policy import label_index
from ..resampling import Units
from .borrowing import Interval, TaskEffects
from .estimates import estimates
from .groups import Groups, estimands
from .heterogeneity import heterogeneity
from .regression import regressions
from .study import Study
from .summary import notes_on, summarise_effects

# The probability of a false alarm that some source breaks the bound, if all are exactly on it.
BOUND_LEVEL = 0.01


class Effects(Summarised):
    """Average and subgroup effects of the actions in the target. Made by `Fit.effects`; it prints as a report.

    Attributes
    ----------
    bias : float or None
        The bound on each source's bias. With None, the intervals rest on the target alone.
    notes : list of str
        What the estimates assume, and what was left out.

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial()
    >>> fit = tq.qlearn("Y ~ A1 * severity", trial, action="A1", task="site", target="rural")
    >>> fit.effects(by="female").table().index.get_level_values("group").tolist()
    ['all', 'female = 0', 'female = 1']
    """

    def __init__(
        self, fit: Results, by: Any, bias: float | None, reference: Any, cluster: str | None
    ) -> None:
        if not fit.has_rows:
            raise TransQError(
                "effects() needs each subject's covariates, actions and outcomes, which a saved fit does not hold. "
                "Refit with qlearn on the data. A fit that this release saved has the average effects in its summary."
            )
        if bias is not None and not (isinstance(bias, float) and bias == np.inf):
            bias = check_number("bias", bias)
        self.fit, self.bias, self._study = fit, bias, Study.of(fit)
        self._units = Units.read(self._study.prepared.trajectories, cluster).of_subject
        groups = Groups(self._study, by, caller_scope())
        self._wanted = estimands(self._study, groups.by_stage, reference)
        if not self._wanted:
            raise TransQError("No stage has two actions to compare.")
        with one_thread():
            self._target = regressions(self._study, 0)
            self._own = estimates(self._study, 0, self._target, self._wanted)
        self._target_alone = [TaskEffects([self._own], j, self._units) for j in range(len(self._wanted))]
        broken = self._broken_bounds()
        for message in broken:
            warn(message)
        self.notes = [*broken, *notes_on(fit, self._target, self.table(), bias, cluster), *groups.notes]

    @cached_property
    def _by_estimand(self) -> list[TaskEffects]:
        """With every task. The sources are fitted only when something needs them."""
        study, tasks = self._study, [self._own]
        with one_thread():
            for k in range(1, study.prepared.arrays.n_tasks):
                tasks.append(estimates(study, k, regressions(study, k), self._wanted))
        return [TaskEffects(tasks, j, self._units) for j in range(len(self._wanted))]

    @cached_property
    def _index(self) -> pd.MultiIndex:
        codings, stages = self._study.prepared.codings, self.fit.stages
        levels = (
            label_index([stages[each.t] for each in self._wanted]),
            label_index([codings[each.t].labels[each.action] for each in self._wanted]),
            [each.group for each in self._wanted],
        )
        return pd.MultiIndex.from_arrays(levels, names=["stage", "action", "group"])

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, with intervals at level `1 - alpha`.

        Returns
        -------
        DataFrame
            By (stage, action, group): the action that it is `against`, the target's `n`, and `estimate`, `se`,
            `lower`, `upper` and `p_value`. With `bias=`, the last three allow for the sources' bias; each source has
            its weight, as in `weight_city`; and `borrowed` is the number of further target subjects that would have
            narrowed the interval as much.
        """
        return self._table(self.bias, alpha)

    def _table(self, bias: float | None, alpha: float) -> pd.DataFrame:
        check_number("alpha", alpha, 0, 1, strict=True)
        alone = [each.alone(0, alpha) for each in self._target_alone]
        table, codings = self._frame(alone), self._study.prepared.codings
        if bias is not None:
            weights = np.array([each.weights(bias, alpha) for each in self._by_estimand])
            own_width = table["upper"] - table["lower"]
            table = self._frame(
                [e.interval(w, bias, alpha) for e, w in zip(self._by_estimand, weights, strict=True)]
            )
            table["borrowed"] = self._own.n * ((own_width / (table["upper"] - table["lower"])) ** 2 - 1).clip(
                lower=0
            )
            names = [f"weight_{name}" for name in self.fit.policy.layout.tasks[1:]]
            table = pd.concat([table, pd.DataFrame(weights[:, 1:], self._index, names)], axis=1)
        table.insert(0, "n", self._own.n)
        table.insert(
            0, "against", label_index([codings[each.t].labels[each.reference] for each in self._wanted])
        )
        return table

    def _frame(self, intervals: list[Interval]) -> pd.DataFrame:
        return pd.DataFrame(np.array(intervals), self._index, list(Interval._fields))

    def by_task(self, alpha: float = 0.05) -> pd.DataFrame:
        """The same effects from each task's own rows, standardised to the target's subjects.

        Returns
        -------
        DataFrame
            By (stage, action, group, task): the task's `n`, `estimate`, `se`, `lower`, `upper` and `p_value`, and its
            `weight` in `table()`. An estimate is NaN where the task lacks an action, the group, or a kind of subject.
        """
        check_number("alpha", alpha, 0, 1, strict=True)
        tasks, rows = self.fit.policy.layout.tasks, []
        for each in self._by_estimand:
            weights = each.weights(self.bias, alpha)
            rows += [(own.n[each.j], *each.alone(k, alpha), weights[k]) for k, own in enumerate(each.tasks)]
        index = self._index.repeat(len(tasks))
        levels = [*map(index.get_level_values, range(3)), label_index(list(tasks) * len(self._index))]
        index = pd.MultiIndex.from_arrays(levels, names=[*index.names, "task"])
        return pd.DataFrame(rows, index, ["n", *Interval._fields, "weight"])

    def sensitivity(self, bounds: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The intervals under each of these bounds on the sources' bias. By default they run from 0 to well past use.

        Returns
        -------
        DataFrame
            By (stage, action, group, bias), with the columns of `table()`.
        """
        if bounds is None:
            errors = [np.sqrt(each.variances[0]) for each in self._by_estimand]
            scales = [
                se if np.isfinite(se) else each.scale
                for se, each in zip(errors, self._by_estimand, strict=True)
            ]
            bounds = np.linspace(0, 4 * np.nanmax([0, *scales]), 41)
        tables = {
            bound: self._table(bound, alpha)
            for bound in (check_number("bounds", b) for b in np.ravel(bounds))
        }
        table = pd.concat([each.assign(bias=bound) for bound, each in tables.items()])
        by_estimand = np.arange(len(table)).reshape(len(tables), -1).T.ravel()
        return table.iloc[by_estimand].set_index("bias", append=True)

    def tipping_point(self, alpha: float = 0.05) -> pd.Series:
        """The least bound on the sources' bias at which each interval includes 0.

        Returns
        -------
        Series
            Indexed like `table()`. It is 0 if even pooling leaves 0 in the interval, and infinite if no bound does, as
            when the target shows the effect by itself.
        """
        check_number("alpha", alpha, 0, 1, strict=True)
        return pd.Series(
            [each.tipping_point(alpha) for each in self._by_estimand], self._index, name="tipping_point"
        )

    @cached_property
    def heterogeneity(self) -> pd.DataFrame:
        """By stage, a test that the target's effects do not vary with the formula's modifiers.

        It has the `p_value`, `n_modifiers` and the target's `n`. The sources only suggest where to look, so the test
        holds whatever they are like. For a binomial fit the effects are log odds ratios.
        """
        with one_thread():
            tests = [
                heterogeneity(regression, self.fit.record.uses_sources, self._units)
                for regression in self._target
            ]
        return pd.DataFrame(tests, label_index(self.fit.stages).rename("stage"))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects, what was borrowed, the test of effect modification, and the assumptions.

        Returns
        -------
        Summary
        """
        borrows = self.bias is not None and self._study.prepared.arrays.n_tasks > 1
        by_task = self.by_task(alpha) if borrows else None
        tipping = self.tipping_point(alpha) if borrows else None
        return summarise_effects(
            self.fit, self.table(alpha), by_task, tipping, self.heterogeneity, self.notes, alpha
        )

    def _broken_bounds(self) -> list[str]:
        """A source whose estimate lies further from the target's than the bound and both errors explain."""
        if self.bias is None or np.isinf(self.bias):
            return []
        z = np.zeros((len(self._wanted), self._study.prepared.arrays.n_tasks - 1))
        p_values, gaps = np.ones(z.shape), np.zeros(z.shape)
        for j, each in enumerate(self._by_estimand):
            gaps[j], se = (
                np.abs(each.estimates[1:] - each.estimates[0]),
                np.sqrt(each.variances[1:] + each.variances[0]),
            )
            z[j] = (gaps[j] - self.bias) / np.maximum(se, 1e-300)
            p_values[j] = special.stdtr(np.maximum(np.minimum(each.dfs[1:], each.dfs[0]), 1), -z[j])
        is_broken = 2 * p_values * np.isfinite(z).sum() < BOUND_LEVEL
        if not is_broken.any():
            return []
        names = [self.fit.policy.layout.tasks[1 + k] for k in np.flatnonzero(is_broken.any(axis=0))]
        return [
            f"Source {few(names)} plainly breaks the bound: its effect differs from the target's by up to "
            f"{gaps[is_broken].max():.3g}, against bias={self.bias:g}. The intervals may then not cover. See "
            "by_task(), and raise bias= or leave the source out."
        ]
