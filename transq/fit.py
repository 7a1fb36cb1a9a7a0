"""The object that `qlearn` returns: the results, with every analysis and report that they offer."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from .errors import count
from .results import Results

if TYPE_CHECKING:  # each is imported on first use, since some load statsmodels
    from .diagnostics import Assumptions
    from .inference import Bootstrap, Effects, Evaluation
    from .report import Rules, Summary
    from .trees import Tree


class Fit(Results):
    """A learnt regime: Q-functions by stage, and what is known about them. Made by `qlearn` and `load`.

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

    def summary(self, max_terms: int | None = None, *, details: bool = False) -> Summary:
        """The model, the rule, the average effects, the sources, any warnings and the coefficients.

        It prints as text, and shows as HTML in a notebook.

        Parameters
        ----------
        max_terms : int, optional
            The most coefficients to show for each stage.
        details : bool
            Whether to append the subjects by task and stage, the size of the contrasts, any held-out errors, each
            coefficient's pooled part and correction, the penalties and the solver's optimality check.

        Returns
        -------
        Summary
        """
        from .inference import add_headline
        from .report import summarise

        add_headline(self)
        return summarise(self, max_terms, details)

    def effects(
        self,
        by: str | Sequence[str] | None = None,
        bias: float | None = None,
        *,
        reference: Any = None,
        cluster: str | None = None,
    ) -> Effects:
        """Each action's average effect in the target, overall and in subgroups, with intervals.

        An effect is the mean, over the target's subjects at a stage, of the action's Q-value less the reference
        action's, with the learnt rule followed afterwards. It is in the outcome's units: a difference in risk for an
        event, and in restricted mean survival for `Surv()`. It is estimated without shrinkage, by augmented inverse
        probability weighting, and so is right if either the propensities or the treatment-free part is.

        Parameters
        ----------
        by : str or list of str, optional
            Columns, or conditions such as `"age > 65"`, whose values make the subgroups.
        bias : float, optional
            The most by which a source's effect, for the target's subjects, may differ from the target's. The interval
            is then the shortest that covers under that bound, and 0 pools the tasks. By default it rests on the target
            alone.
        reference : optional
            The action that the others are compared with. By default each stage's first.
        cluster : str, optional
            A column whose groups of subjects make the standard errors cluster-robust.

        Returns
        -------
        Effects
            With `table()`, `by_task()`, `tipping_point()` and `heterogeneity`. It prints as a report.

        References
        ----------
        Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89, 846-866. Armstrong and
        Kolesár (2018), "Optimal Inference in a Class of Regression Models", Econometrica 86, 655-683.
        """
        from .inference import Effects

        return Effects(self, by, bias, reference, cluster)

    def rules(self) -> Rules:
        """Each stage's decision in words and in the data's units, with a table of the contrasts behind it.

        Returns
        -------
        Rules
            It prints as a report. `Bootstrap.rules` adds intervals.
        """
        from .report import Rules

        return Rules(self)

    def simplify(self, depth: int = 2) -> Tree:
        """A shallow decision tree for each stage that keeps as much of the value as it can.

        From the last stage to the first, the tree maximises the target's mean Q-value of its action, given the
        later trees. It asks about the columns that the stage's formula reads, and advises only feasible actions.
        Where the observed outcomes clearly show a better tree than the formula can, it follows them instead.

        Parameters
        ----------
        depth : int
            The most questions asked of a subject at a stage, from 0 to 5. A question that gains little is left out.

        Returns
        -------
        Tree

        References
        ----------
        Zhou, Athey and Wager (2023), "Offline Multi-Action Policy Learning: Generalization and Optimization",
        Operations Research 71, 148-183.
        """
        from .trees import Tree, simplified

        return Tree(simplified(self, depth))

    def check_assumptions(
        self, n_permutations: int = 199, seed: int = 0, *, cluster: str | None = None
    ) -> Assumptions:
        """How far each source is from the target, how well each action is covered, and whether the contrasts fit.

        Parameters
        ----------
        n_permutations, seed : int
            For the permutation tests, whose smallest p-value is `1 / (n_permutations + 1)`.
        cluster : str, optional
            A column whose groups of subjects make the test of lack of fit cluster-robust. The others ignore it.

        Returns
        -------
        Assumptions
            With the tables `sources`, `coverage` and `lack_of_fit`; printing it explains them.

        References
        ----------
        Chow (1960), Econometrica 28, 591-605, for the test of the rewards. Gretton, Borgwardt, Rasch,
        Schölkopf and Smola (2012), Journal of Machine Learning Research 13, 723-773, for the MMD.
        """
        from .diagnostics import check_assumptions
        from .inference.effects.lack_of_fit import lack_of_fit

        return check_assumptions(self, n_permutations, seed, lambda: lack_of_fit(self, cluster))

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

        Returns
        -------
        Bootstrap

        References
        ----------
        Zhang and Zhang (2014), Journal of the Royal Statistical Society B 76, 217-242, for the debiased
        estimate. Chakraborty, Laber and Zhao (2013), Biometrics 69, 714-723, for the choice of `m`.
        """
        from .inference import bootstrap

        return bootstrap(self, n_boot, seed, n_jobs, cluster, m, exact, progress)

    def evaluate(
        self,
        data: pd.DataFrame | None = None,
        policy: Any = None,
        *,
        propensity: Any = None,
        estimator: str = "dr",
        n_folds: int = 5,
        n_repeats: int | None = None,
        cluster: str | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Evaluation:
        """Estimate a policy's value in the target, on subjects that it was not learnt from.

        Parameters
        ----------
        data : DataFrame, optional
            Held-out target subjects. By default the fit's own are cross-fitted: each fold is scored by a
            policy learnt without it.
        policy : optional
            By default the learnt one. Otherwise an action, always taken; a function `f(rows, stage)` that
            returns actions; a list of these by stage; another fit; "target-only"; "observed"; or a
            tree from `simplify`, which is cross-fitted like the fit that it came from.
        propensity : optional
            The probability of the action taken: a number, a dict by action, a column, a formula to fit
            such as `"~ age + lag(a)"`, or a list of these by stage. By default those given to `qlearn`;
            without any, the actions' frequencies, which is right only if they were randomised.
        estimator : {"dr", "ipw", "wipw", "fqe"}
            Sequential doubly robust, inverse weighting, normalised inverse weighting, or fitted Q evaluation.
            The last is for long horizons, over which few subjects follow any one policy. It uses no
            propensities, and assumes instead that the formulas are right for the policy's Q-functions.
        n_folds, seed : int
            For cross-fitting.
        n_repeats : int, optional
            How many random splits into folds to average over. By default a learnt policy gets up to 5, fewer
            in a large study, and a given policy 1. A fit by `OLS()`, `DWOLS()` or `TransLasso.paper()` also
            gets 1, unless the estimator is "fqe", and so does one with a `learner=`.
        cluster : str, optional
            A column whose groups of subjects share a fold, and make the standard errors cluster-robust.
        n_jobs, progress : optional
            As for `bootstrap`. The workers share the folds, and the results do not depend on their number.

        Returns
        -------
        Evaluation
            A value far outside what the observed rewards allow is NaN, with a warning.

        References
        ----------
        Jiang and Li (2016), "Doubly Robust Off-policy Value Evaluation for Reinforcement Learning",
        International Conference on Machine Learning.
        """
        from .inference import Options, evaluate

        options = Options(propensity, estimator, n_folds, n_repeats, cluster, seed, n_jobs, progress)
        return evaluate(self, data, policy, options)

    def compare(
        self,
        data: pd.DataFrame | None = None,
        policies: Mapping[str, Any] | Sequence[Any] | None = None,
        *,
        propensity: Any = None,
        estimator: str = "dr",
        n_folds: int = 5,
        n_repeats: int | None = None,
        cluster: str | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Evaluation:
        """Evaluate the learnt, target-only, fixed and observed policies, with paired differences.

        The fixed ones are those that can be followed: some subject did, and `feasible=` never leaves it open
        what to do instead. `policies`, a dict from name to policy, replaces them. The rest is as for `evaluate`.

        Returns
        -------
        Evaluation
            With the learnt policy first.
        """
        from .inference import Options, compare

        options = Options(propensity, estimator, n_folds, n_repeats, cluster, seed, n_jobs, progress)
        return compare(self, data, policies, options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any subject's rows, to a file that `transq.load` reads."""
        from .inference import add_headline
        from .storage import save_fit

        add_headline(self)
        save_fit(self, path)

    def __repr__(self) -> str:
        methods = ", ".join(dict.fromkeys(stage.method for stage in self.record.stages))
        subjects = count(max(stage.present[0] for stage in self.record.stages), "target subject")
        return f"<transq fit: {methods}, {count(len(self.stages), 'stage')}, {subjects}; see .summary()>"
