"""The result of a bootstrap: intervals for coefficients, contrasts and each subject's advantage."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ...arrays import Floats, Ints, looked_up
from ...errors import TransQError, check_choice, check_number, few, nearest, show, warn
from ...report import Rules, Summary
from ...results import Results
from ...results.policy import best_action, label_series
from ...trajectories import Rows, as_frame
from ..resampling import Resampling
from ..student import t_table
from .projection import Projection
from .summary import summarise_bootstrap

_CHUNK = 500  # new subjects scored at a time


class Bootstrap:
    """Inference for the target's true coefficients. Made by `Fit.bootstrap`.

    Attributes
    ----------
    debiased : Series
        The estimate that the intervals are centred on, indexed like `fit.params`.
    bse : Series
        Its standard errors.
    m, n_lost : int
        The target's resample size, and how many resamples lost an action or a level.

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial()
    >>> formulas = ["~ A1 * severity", "Y ~ A1 * severity + A2 * (response + A1)"]
    >>> fit = tq.qlearn(formulas, trial, action=["A1", "A2"], task="site", target="rural")
    >>> boot = fit.bootstrap(n_boot=100, seed=0)
    >>> list(boot.conf_int())
    ['lower', 'upper']
    >>> at_30 = boot.contrast({"A1[T.medication]": 1, "A1[T.medication]:severity": 30}, stage=1)
    >>> list(at_30)
    ['estimate', 'debiased', 'se', 'lower', 'upper', 'p_value']
    """

    def __init__(
        self,
        fit: Results,
        resampling: Resampling,
        debiased: Floats,
        errors: Floats,
        shrunken: Floats | Callable[[], Floats],
        projections: list[Projection | None],
        units: list[Ints],
    ) -> None:
        self.fit, self.resampling, self.params = fit, resampling, fit.params
        self.m, self.n_lost = resampling.m, resampling.n_lost
        self._projections, self._units = projections, units
        self._estimate, self._errors = np.nan_to_num(debiased), np.nan_to_num(errors)
        self._columns = fit.policy.columns

        unknown, self._df = np.ones(len(debiased), bool), np.full(len(debiased), np.nan)
        for t, projection in enumerate(projections):
            if projection is not None:
                unknown[self._columns[t]] = projection.unknown
                self._df[self._columns[t]] = self._degrees_of_freedom(t, projection.full)
        index = self.params.index
        self.debiased = pd.Series(np.where(unknown, np.nan, debiased), index, name="debiased")
        self.bse = pd.Series(np.where(unknown, np.nan, errors.std(axis=0, ddof=1)), index, name="se")
        self._shrunken = shrunken

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """The shrunken estimate in each resample. Where refits are slow, the first use makes them."""
        values = self._shrunken() if callable(self._shrunken) else self._shrunken
        return pd.DataFrame(values, columns=self.params.index)

    def _degrees_of_freedom(self, t: int, influence: Floats) -> Floats:
        """Satterthwaite's: `1 / sum(share^2)`, over each unit's share of an estimate's squared influence."""
        projection, unit = self._projections[t], self._units[t]
        assert projection is not None
        shares = influence**2 @ sparse.csr_array((np.ones(len(unit)), (np.arange(len(unit)), unit)))
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        most = max(min(projection.residual_df, len(np.unique(unit)) - 1), 1)
        return np.clip(1 / np.maximum((shares**2).sum(axis=1), 1e-300), 1, most)

    def coef_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates with their intervals, at level `1 - alpha`.

        Returns
        -------
        DataFrame
            By (stage, term): `estimate`, `debiased`, `se`, `lower`, `upper` and `p_value`.
        """
        debiased = self.debiased.to_numpy()
        columns = t_table(debiased, self.bse.to_numpy(), self._df, alpha)
        return pd.DataFrame(
            {"estimate": self.params.to_numpy(), "debiased": debiased, **columns}, self.params.index
        )

    def conf_int(self, alpha: float = 0.05, method: str = "debiased") -> pd.DataFrame:
        """Intervals at level `1 - alpha`.

        Parameters
        ----------
        method : {"debiased", "percentile", "basic"}
            The default covers the target's true coefficients. The others show only how the shrunken
            estimate varies at its tuned penalties. They inherit the bias from shrinkage and from the
            sources, ignore tied actions, and can cover far less often than they claim.

        Returns
        -------
        DataFrame
            Indexed like `fit.params`: `lower` and `upper`.
        """
        check_number("alpha", alpha, 0, 1, strict=True)
        if check_choice("method", method, ("debiased", "percentile", "basic")) == "debiased":
            return self.coef_table(alpha)[["lower", "upper"]]
        ends = self.replicates.quantile([alpha / 2, 1 - alpha / 2]).to_numpy()
        ends = ends if method == "percentile" else 2 * self.params.to_numpy() - ends[::-1]
        return pd.DataFrame(ends.T, self.params.index, ["lower", "upper"])

    def contrast(self, weights: Any, stage: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Inference for linear combinations of the coefficients.

        Parameters
        ----------
        weights : dict, Series, DataFrame or array
            A weight by term, or without `stage` by (stage, term). A DataFrame has a contrast in each row.
            An array has a weight for every coefficient, of the stage if one is given.

        Returns
        -------
        DataFrame
            A row for each contrast, with the columns of `coef_table`.
        """
        matrix, names = self._contrast_matrix(weights, stage)
        return pd.DataFrame(self._infer(matrix, alpha), names)

    def _contrast_matrix(self, weights: Any, stage: Any) -> tuple[Floats, pd.Index]:
        layout, index = self.fit.policy.layout, self.params.index
        stage = self.fit.stages[0] if stage is None and len(self.fit.stages) == 1 else stage
        within = slice(0, len(index)) if stage is None else self._columns[layout.position(stage)]
        values: Any
        names: Any
        if isinstance(weights, Mapping | pd.Series):
            keys, values, names = list(weights.keys()), [[v for _, v in weights.items()]], ["contrast"]
        elif isinstance(weights, pd.DataFrame):
            keys, values, names = list(weights.columns), weights.to_numpy(), weights.index
        else:
            keys, values = list(index[within]), np.atleast_2d(weights)
            names = range(len(values))
        try:
            values = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            values = np.zeros((0, 0))
        if not keys or values.shape != (len(names), len(keys)) or not np.isfinite(values).all():
            raise TransQError(
                f"A contrast is a dict from term to weight, or {len(index[within])} finite numbers."
            )
        matrix = np.zeros((len(values), len(index)))
        for key, column in zip(keys, values.T, strict=True):
            if not isinstance(key, tuple) and stage is None:
                raise TransQError(
                    f"Say which stage {show(key)} is from: stage= is one of {few(self.fit.stages)}."
                )
            at, term = key if isinstance(key, tuple) else (stage, key)
            t = layout.position(at)
            terms = self.fit.policy.rules[t].coding.structure.names
            if term not in terms:
                raise TransQError(f"Stage {show(at)} has no term {show(term)}. {nearest(term, terms)}")
            matrix[:, self._columns[t].start + terms.index(term)] += column
        return matrix, pd.Index(names)

    def _infer(self, matrix: Floats, alpha: float, within: slice = slice(None)) -> dict[str, Floats]:
        """`matrix` has a contrast in each row, over the coefficients `within`."""
        start = within.start or 0
        df, known = np.full(len(matrix), np.inf), np.ones(len(matrix), bool)
        for t, (columns, projection) in enumerate(zip(self._columns, self._projections, strict=True)):
            part = matrix[:, max(columns.start - start, 0) : max(columns.stop - start, 0)]
            involved = part.any(axis=1)
            if projection is None:
                known &= ~involved
            elif involved.any():
                known &= projection.estimable(part)
                df = np.where(
                    involved, np.minimum(df, self._degrees_of_freedom(t, part @ projection.full)), df
                )
        debiased = np.where(known, matrix @ self._estimate[within], np.nan)
        se = np.where(known, (matrix @ self._errors[:, within].T).std(axis=1, ddof=1), np.nan)
        estimate = matrix @ np.nan_to_num(self.params.to_numpy()[within])
        return {
            "estimate": estimate,
            "debiased": debiased,
            **t_table(debiased, se, np.minimum(df, 1e9), alpha),
        }

    def advantage(self, new: pd.DataFrame, stage: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """How much better each row's recommended action is than the next best.

        Returns
        -------
        DataFrame
            With `new`'s index: `recommended`, `next_best`, the columns of `coef_table` for the difference in
            their Q-values, and `plausible`: the recommended action with those that cannot be told from the
            best. That set holds the truly best action with probability at least `1 - alpha`. Under
            `minimize=True` the difference is how much lower the recommended action's Q-value is. For a binomial
            fit it is a log odds ratio.
        """
        check_number("alpha", alpha, 0, 1, strict=True)
        new = as_frame(new)
        labels = list(dict.fromkeys(label for rule in self.fit.policy.rules for label in rule.labels))
        chosen, numbers = np.full((2, len(new)), -1), np.full((len(new), 6), np.nan)
        plausible: list[tuple[Any, ...]] = [()] * len(new)
        parts = self.fit.policy.split(new, stage, deciding=True)
        self.fit.policy.warn_of_gaps(parts)
        if any((terms := self.fit.policy.rules[t].coding.terms) and terms.effects for t, _ in parts):
            warn(
                "These intervals take the learnt effects as exact, so for single subjects they are too narrow, and "
                "the plausible actions too few."
            )
        for t, rows in parts:
            own = self.fit.policy.rules[t].coding.labels
            position = [labels.index(label) if label in labels else -1 for label in own]
            for start in range(0, len(rows), _CHUNK):
                some = rows.take(slice(start, start + _CHUNK))
                top, numbers[some.positions], kept = self._advantage(t, some, alpha)
                chosen[:, some.positions] = looked_up(position, top)
                for i, row in zip(some.positions, kept, strict=True):
                    plausible[i] = tuple(own[a] for a in np.flatnonzero(row))
        table = pd.DataFrame(numbers, new.index, ["estimate", "debiased", "se", "lower", "upper", "p_value"])
        for i, name in enumerate(("recommended", "next_best")):
            table.insert(i, name, label_series(labels, chosen[i], new.index, name).array)
        return table.assign(plausible=pd.Series(plausible, dtype=object).array)

    def _advantage(self, t: int, rows: Rows, alpha: float) -> tuple[Ints, Floats, Any]:
        rule, columns, projection = self.fit.policy.rules[t], self._columns[t], self._projections[t]
        design, allowed = rule.encode(rows)
        q, n_open = rule.fit.open_q_values(design, allowed), allowed.sum(axis=1)
        sign = rule.fit.sign
        advised = best_action(rule.fit.supported_q_values(design, allowed), sign)
        order = np.argsort(
            np.where(np.arange(q.shape[1]) == advised[:, None], -np.inf, -sign * q), axis=1, kind="stable"
        )
        best, second = order[:, 0], order[:, min(1, q.shape[1] - 1)]
        reference = design.under(best).dense()
        found = self._infer(sign * (reference - design.under(second).dense()), alpha, columns)
        numbers = np.where((n_open > 1)[:, None], np.column_stack(list(found.values())), np.nan)

        # An action is ruled out when another is better at a Bonferroni level.
        kept = allowed.copy()
        if projection is not None:
            actions = range(q.shape[1])
            gaps = (design.under(a).dense() - reference for a in actions)
            comparable = allowed & np.column_stack([projection.estimable(gap) for gap in gaps])
            values = sign * design.q_values(self._estimate[columns])
            errors = np.stack([design.under(a).dot(self._errors[:, columns].T) for a in actions], axis=1)
            df = self._degrees_of_freedom(t, (reference - design.under(second).dense()) @ projection.full)
            critical = special.stdtrit(df, 1 - alpha / (2 * np.maximum(n_open - 1, 1)))
            for a in actions:
                spread = (errors - errors[:, [a]]).std(axis=2, ddof=1)
                beaten = comparable & (values - values[:, [a]] > critical[:, None] * spread)
                kept[:, a] &= ~(beaten.any(axis=1) & comparable[:, a] & (best != a))
        return np.array([np.where(n_open > 0, best, -1), np.where(n_open > 1, second, -1)]), numbers, kept

    def rules(self, alpha: float = 0.05) -> Rules:
        """The fit's rules, with intervals for their contrasts at level `1 - alpha`.

        Returns
        -------
        Rules
        """
        check_number("alpha", alpha, 0, 1, strict=True)
        return Rules(self.fit, lambda t, matrix: self._infer(matrix, alpha, self._columns[t]), alpha)

    def summary(self, alpha: float = 0.05, max_terms: int | None = None, *, details: bool = False) -> Summary:
        """The fit's summary, with debiased estimates, standard errors, intervals and p-values.

        Parameters
        ----------
        alpha : float
            The coefficients' intervals have level `1 - alpha`.
        max_terms : int, optional
            The most coefficients to show for each stage.
        details : bool
            Whether to append the details that `Fit.summary` lists, and the size of the resamples.

        Returns
        -------
        Summary
        """
        return summarise_bootstrap(
            self.fit, self.coef_table(alpha), self.resampling, alpha, max_terms, details
        )

    def __repr__(self) -> str:
        return f"<transq bootstrap: {self.resampling.n_boot:,} resamples, m = {self.m:,}; see .summary()>"
