"""The result of evaluating policies."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Floats
from .intervals import t_table

if TYPE_CHECKING:
    from ..report import Summary


class Evaluation:
    """Estimated policy values. Made by `Fit.evaluate` and `Fit.compare`; it prints as a table.

    Attributes
    ----------
    value, se, ess : float
        The first policy's value, its standard error, and its effective sample size.
    n : int
        The subjects it was estimated on.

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
    ) -> None:
        self._names, self._values, self._ess = pd.Index(names, name="policy"), values, ess
        influence = np.where(ess < 2, np.nan, influence)  # a lone subject's weight says nothing of the error
        self._influence = influence  # a column for each policy, whose length is its standard error
        self.n, self._n_units, self.notes = n, n_units, notes
        self.value, self.se, self.ess = (
            float(values[0]),
            float(np.linalg.norm(influence[:, 0])),
            float(ess[0]),
        )

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """By policy: `value`, `se`, `lower`, `upper` and `ess`.

        With several policies, also the first one's paired `difference` from each, with `difference_se`,
        `difference_lower`, `difference_upper` and `p_value`.
        """
        influence, values = self._influence, self._values
        df = np.clip(self._ess, 2, self._n_units) - 1
        own = t_table(values, np.linalg.norm(influence, axis=0), df, alpha)
        columns = {
            "value": values,
            **{name: own[name] for name in ("se", "lower", "upper")},
            "ess": self._ess,
        }
        if len(values) > 1:
            gap = np.append(np.nan, values[0] - values[1:])
            se = np.append(np.nan, np.linalg.norm(influence[:, :1] - influence[:, 1:], axis=0))
            paired = t_table(gap, se, np.minimum(df, df[0]), alpha)
            columns |= {"difference": gap} | {
                k if k == "p_value" else f"difference_{k}": v for k, v in paired.items()
            }
        return pd.DataFrame(columns, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """By policy: `lower` and `upper`."""
        return self.table(alpha)[["lower", "upper"]]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The values and differences, with the assumptions behind them."""
        from ..report import summarise_evaluation

        return summarise_evaluation(self, alpha)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
