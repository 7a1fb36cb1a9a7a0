"""The object that `qlearn` returns."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import TransQError
from . import tables
from .policy import Policy
from .record import Record
from .training import Training

if TYPE_CHECKING:
    from ..diagnostics import Assumptions
    from ..inference import Bootstrap, Evaluation
    from ..methods import Method
    from ..report import Summary


class Fit:
    """A learnt regime: Q-functions by stage, and what is known about them. Made by `qlearn`.

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial()
    >>> formulas = ["~ A1 * severity", "Y ~ A1 * severity + A2 * (response + A1)"]
    >>> fit = tq.qlearn(formulas, trial, action=["A1", "A2"], task="site", target="rural")
    >>> list(fit.coef_table())
    ['estimate', 'pooled', 'correction']
    >>> fit.predict(trial, stage=2).shape == (len(trial), 2)
    True
    """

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
        """
        return tables.coefficients(self.policy)

    def stage_table(self) -> pd.DataFrame:
        """By stage: the rows used, penalties, optimality check, and what transfer gained in held-out error."""
        return tables.stages(self.policy, self.record)

    def source_table(self) -> pd.DataFrame:
        """By (stage, source): its rows, whether it was used, and its own fit's error on the target."""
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
            NaN for an infeasible action, and throughout a row that lacks a covariate.
        """
        return self.policy.predict(new, stage)

    def recommend(self, new: pd.DataFrame, stage: Any = None) -> pd.Series:
        """Each row's best feasible action, or NaN where it lacks a covariate. Arguments as for `predict`."""
        return self.policy.recommend(new, stage)

    def summary(self, max_terms: int | None = None) -> Summary:
        """The fit as text, or as HTML in a notebook. `max_terms` limits the coefficients shown per stage."""
        from ..report import summarise

        return summarise(self, max_terms)

    def check_assumptions(self, n_permutations: int = 199, seed: int = 0) -> Assumptions:
        """How far each source is from the target, by stage, and how well the target covers each action.

        Returns
        -------
        Assumptions
            With the tables `sources` and `coverage`; printing it explains them.
        """
        from ..diagnostics import check_assumptions

        return check_assumptions(self, n_permutations, seed)

    def bootstrap(
        self,
        n_boot: int = 500,
        seed: int = 0,
        n_jobs: int | None = None,
        *,
        cluster: str | None = None,
        m: int | str = "adaptive",
        exact: bool = False,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Resample whole subjects within each task, and rerun the backward pass at the tuned penalties.

        Parameters
        ----------
        n_boot, seed : int
            The results depend on these, and not on `n_jobs`.
        n_jobs : int, optional
            joblib's workers; -1 uses every core. By default one, or as `joblib.parallel_config` says.
        cluster : str, optional
            A column whose groups of subjects are resampled whole.
        m : "adaptive", "n" or int
            How many target subjects (or clusters) a resample holds. "adaptive" takes fewer when later
            actions tie, where the ordinary bootstrap fails.
        exact : bool
            Solve each replicate through cvxpy. The default solver passes the same optimality check.
        progress : bool, optional
            Show a progress bar. By default one appears in a terminal or notebook if the job takes a while.
        """
        from ..inference import bootstrap

        return bootstrap(self, n_boot, seed, n_jobs, cluster, m, exact, progress)

    def evaluate(
        self,
        data: pd.DataFrame | None = None,
        policy: Any = None,
        *,
        propensity: Any = None,
        estimator: str = "dr",
        n_folds: int = 5,
        cluster: str | None = None,
        seed: int = 0,
    ) -> Evaluation:
        """Estimate a policy's value in the target, on subjects that it was not learnt from.

        Parameters
        ----------
        data : DataFrame, optional
            Held-out target subjects. By default the fit's own are cross-fitted: each fold is scored by a
            policy learnt without it.
        policy : optional
            By default the learnt one. Otherwise an action, always taken; a function `f(rows, stage)` that
            returns actions; a list of these by stage; another fit; "target-only"; or "observed".
        propensity : optional
            The probability of the action taken: a number, a dict by action, a column, a formula to fit
            such as `"~ age + lag(a)"`, or a list of these by stage. By default the actions' frequencies,
            which is right only if they were randomised.
        estimator : {"dr", "ipw", "wipw"}
            Sequential doubly robust, inverse weighting, or normalised inverse weighting.
        n_folds, seed : int
            For cross-fitting.
        cluster : str, optional
            A column whose groups of subjects share a fold, and make the standard errors cluster-robust.
        """
        from ..inference import evaluate

        return evaluate(self, data, [policy], propensity, estimator, n_folds, cluster, seed)

    def compare(
        self,
        data: pd.DataFrame | None = None,
        policies: Mapping[str, Any] | Sequence[Any] | None = None,
        *,
        propensity: Any = None,
        estimator: str = "dr",
        n_folds: int = 5,
        cluster: str | None = None,
        seed: int = 0,
    ) -> Evaluation:
        """Evaluate the learnt, target-only, fixed and observed policies, with paired differences.

        `policies`, a dict from name to policy, replaces the fixed ones. The rest is as for `evaluate`.
        """
        from ..inference import evaluate, standard_policies

        return evaluate(
            self, data, standard_policies(self, policies), propensity, estimator, n_folds, cluster, seed
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any subject's rows, to a file that `transq.load` reads."""
        from ..storage import save_fit

        save_fit(self, path)

    def __repr__(self) -> str:
        methods = ", ".join(dict.fromkeys(stage.method for stage in self.record.stages))
        subjects = int(np.max([stage.present[0] for stage in self.record.stages]))
        return f"<transq fit: {methods}, {len(self.stages)} stages, {subjects:,} target subjects; see .summary()>"
