"""A fit as data: what can be read from it without further analysis."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import TransQError
from ..methods import Method
from . import tables
from .imputed import imputed_table
from .policy import Policy
from .record import Record
from .training import Training


class Results:
    """A policy, the record behind its summary and, unless it was loaded, its rows. `Fit` adds the analyses."""

    def __init__(self, policy: Policy, record: Record, training: Training | None) -> None:
        self.policy, self.record, self._training = policy, record, training

    @property
    def has_rows(self) -> bool:
        """Whether it holds the rows it was fitted on. A loaded fit does not."""
        return self._training is not None

    @property
    def training(self) -> Training:
        """The rows that were fitted, as arrays."""
        if self._training is None:
            raise TransQError(
                "This needs the subjects' rows, which a saved fit does not hold. Refit with qlearn."
            )
        return self._training

    @property
    def stages(self) -> list[Any]:
        """The stage labels, in order."""
        return list(self.policy.layout.stages)

    @property
    def actions(self) -> dict[Any, list[Any]]:
        """The actions that can be recommended, by stage."""
        return {stage: rule.labels for stage, rule in zip(self.stages, self.policy.rules, strict=True)}

    @property
    def params(self) -> pd.Series:
        """The coefficients in the user's units, indexed by (stage, term)."""
        return self.coef_table()["estimate"]

    @property
    def value(self) -> float:
        """The target's mean fitted value at entry. It is in-sample, so optimistic: see `evaluate`."""
        return self.record.value

    @property
    def pseudo_responses(self) -> pd.Series | pd.DataFrame:
        """Each row's reward plus discounted future value: a Series, or for wide data a column per stage."""
        return self.training.by_row([learnt.y for learnt in self.training.learnt], "pseudo_response")

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The target's Q-value of the action that each row took, shaped like `pseudo_responses`."""
        return self.training.by_row([self.training.fitted(t) for t in range(len(self.stages))], "fitted")

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """Pseudo-responses less fitted values."""
        training = self.training
        return training.by_row([s.y - training.fitted(t) for t, s in enumerate(training.learnt)], "residual")

    @property
    def tuned_methods(self) -> list[Method]:
        """Each stage's method with its tuning settled. Pass as `method=` to refit at the same penalties."""
        return self.training.tuned_methods

    def coef_table(self) -> pd.DataFrame:
        """The coefficients by (stage, term): `estimate`, which is `pooled` plus `correction`.

        Whatever is fitted on the target alone counts as correction.

        Returns
        -------
        DataFrame
            Indexed like `params`. An aliased term is NaN.
        """
        return tables.coefficients(self.policy)

    def stage_table(self) -> pd.DataFrame:
        """By stage: the rows used, penalties, optimality check, and what transfer gained in held-out error.

        Returns
        -------
        DataFrame
            `n_target`, `n_source`, `n_terms` and `n_nonzero`; `lambda_pooled`, `lambda_correction` and
            `lambda_target`; `violation` of the optimality conditions; `transfer_share`; the held-out
            `error_target_only` and `error_transfer`, with their `gain` and `gain_se` (log losses, for a
            binomial fit); and `n_stand_ins`, the
            steps at which cvxpy failed and the homotopy's solution stood in. Then the root mean square
            difference between two actions' Q-values, `effect`; its parts `effect_by_stage`, which is how far it
            lies from the mean over the stages, and `effect_from_residuals`, which later formulas omit; and
            `unsupported`, the share of the target whose advice a lack of support changed.
        """
        return tables.stages(self.policy, self.record)

    def source_table(self) -> pd.DataFrame:
        """By (stage, source): whether it was used, what it was worth, and how far it differs from the target.

        Returns
        -------
        DataFrame
            `n`, its rows; `used`, which is False if it had no influence on that stage; `error`, that of its own fit
            on the target, and the target-only fit's `error_target_only` to compare it with. `effect_difference` is
            the root mean square gap between its own contrasts and the target's as estimated without it, and
            `effect_difference_se` the gap that the errors of estimation alone would make. `worth` is the number of
            target subjects that would have had as much influence on the contrasts. The last three need the model of
            the contrasts.
        """
        return tables.sources(self.policy, self.record)

    def predict(self, new: pd.DataFrame, stage: Any = None) -> pd.DataFrame:
        """The Q-values: `new`'s index, and a column for each action.

        Parameters
        ----------
        new : DataFrame
            Needs only the columns known before the stage's action. `lag()` reads its earlier rows.
        stage : optional
            Score every row at this stage. Without it, each row of long data is scored at its own.

        Returns
        -------
        DataFrame
            NaN for an infeasible action, and throughout a row that lacks a covariate, unless the fit imputes those.
        """
        return self.policy.predict(new, stage)

    def recommend(self, new: pd.DataFrame, stage: Any = None) -> pd.Series:
        """Each row's best action among those that are feasible and supported. The arguments are as for `predict`.

        An action that subjects like this one hardly ever took is passed over unless it is clearly the best, so the
        advice can differ from the largest Q-value: see `support` in `TransLasso`.

        Returns
        -------
        Series
            The user's own action labels, with `new`'s index. NaN where a row lacks a covariate that is not imputed,
            has no feasible action, or had no decision to make: like some fitted rows, it has a reward and no action.
        """
        return self.policy.recommend(new, stage)

    def imputed(self, new: pd.DataFrame | None = None, stage: Any = None) -> pd.DataFrame:
        """The values that `missing="impute"` fills in: in the fitted rows, or in `new` as `predict` scores it.

        Returns
        -------
        DataFrame
            A row for each value, with its row's index label: the `stage`, the `column` and the `value`. A category
            shows its most probable level, although the Q-values average over all of them.
        """
        if new is not None:
            return self.policy.imputed(new, stage)
        wanted = range(len(self.stages)) if stage is None else [self.policy.layout.position(stage)]
        fillings = self.training.prepared.fillings
        return imputed_table({self.stages[t]: fillings[t].filled for t in wanted if t in fillings})
