"""The result of evaluating policies."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...report import Summarised, Summary
from ..student import t_table
from .summary import summarise_evaluation


class Evaluation(Summarised):
    """Estimated policy values. Made by `Fit.evaluate` and `Fit.compare`; it prints as a table.

    Attributes
    ----------
    value, se, ess : float
        The first policy's value, its standard error, and its effective sample size.
    n : int
        The subjects it was estimated on.
    minimize : bool
        Whether lower values are better.

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial()
    >>> formulas = ["~ A1 * severity", "Y ~ A1 * severity + A2 * (response + A1)"]
    >>> fit = tq.qlearn(formulas, trial, action=["A1", "A2"], task="site", target="city")
    >>> result = fit.evaluate(propensity=0.5)
    >>> bool(result.conf_int().loc["transfer", "lower"] < result.value)
    True
    """

    def __init__(
        self,
        names: list[str],
        values: Floats,
        influence: Floats,
        ess: Floats,
        n: int,
        n_units: int,
        notes: list[str],
        has_events: bool,
        minimize: bool = False,
        largest: float | None = None,
    ) -> None:
        self._range = (-np.inf, np.inf) if largest is None else (0.0, largest)  # of a risk or a survival time
        values = np.clip(values, *self._range)
        self._names, self._values, self._ess = pd.Index(names, name="policy"), values, ess
        # A column for each policy, whose length is its standard error. A lone subject says nothing of that.
        self._influence = np.where(ess < 2, np.nan, influence)
        self.n, self._n_units, self.notes, self._has_events = n, n_units, notes, has_events
        self.minimize = minimize
        self.value, self.ess = float(values[0]), float(ess[0])
        self.se = float(np.linalg.norm(self._influence[:, 0]))

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The values with their intervals, at level `1 - alpha`.

        Returns
        -------
        DataFrame
            By policy: `value`, `se`, `lower`, `upper` and `ess`. With several policies, also the first one's
            paired `difference` from each, with `difference_se`, `difference_lower`, `difference_upper` and
            `p_value`. Values and intervals are cut off at 0 and 1 for a binomial fit, and at 0 and tau for `Surv()`.
        """
        influence, values = self._influence, self._values
        df = np.clip(self._ess, 2, self._n_units) - 1
        own = t_table(values, np.linalg.norm(influence, axis=0), df, alpha)
        table = pd.DataFrame({"value": values, **own, "ess": self._ess}, self._names).drop(columns="p_value")
        table[["lower", "upper"]] = table[["lower", "upper"]].clip(*self._range)
        if len(values) > 1:
            gap = np.append(np.nan, values[0] - values[1:])
            se = np.append(np.nan, np.linalg.norm(influence[:, :1] - influence[:, 1:], axis=0))
            table["difference"] = gap
            for name, column in t_table(gap, se, np.minimum(df, df[0]), alpha).items():
                table[name if name == "p_value" else f"difference_{name}"] = column
            ends, width = ["difference_lower", "difference_upper"], self._range[1] - self._range[0]
            table[ends] = table[ends].clip(-width, width)
            if not self._has_events:  # every subject earned the same, so nothing tells the policies apart
                table["p_value"] = np.nan
        return table

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level `1 - alpha`.

        Returns
        -------
        DataFrame
            By policy: `lower` and `upper`.
        """
        return self.table(alpha)[["lower", "upper"]]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The values and differences, with the assumptions behind them.

        Returns
        -------
        Summary
        """
        return summarise_evaluation(self.table(alpha), self.notes, alpha, self.minimize)
