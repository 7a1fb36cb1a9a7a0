"""Fitted Q evaluation: a policy's Q-functions, regressed backward on the scored subjects.

With x_t(a) a subject's columns under the action a, and pi_t the policy's choice,

    Q_t = the regression of  y_t = r_t + gamma Q_{t+1}(pi_{t+1})  on  x_t(A_t).

The value is the mean of Q(pi) at entry. An error in one response y_t moves it by that row's weight w_t, and these
weights run forward: they make the rows as they were treated stand for the rows as the policy would treat them,

    sum_i w_it x_it(A_it) = gamma sum_i w_i,t-1 x_it(pi_it),

starting from the subjects' own weights. So a subject's term in the value, whose spread is the standard error, is

    Q(pi) at entry + sum_t w_t (y_t - Q_t(A_t)).

For least squares on all columns and all subjects the second part sums to zero. Otherwise it corrects the first: for
the columns that a regression left out, and for the optimism of Q-functions fitted where the policy was learnt.
A censored row has the weight 0 in its stage's regression, and the others there have their censoring weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...induction import Learnt, StudyArrays, induce, subset
from .core import CoreFit, CoreLeastSquares
from .estimators import Estimate
from .policies import AS_OBSERVED, at_choice
from .regression import Columns, Regressors, gram_root
from .scoring import Scored

FULL_LEVERAGE = 0.99  # a row with more has been fitted exactly, so its residual says nothing of its error


@dataclass(frozen=True)
class _Terms:
    """The parts of each subject's term. All but `entry` and the last two are subjects by stages."""

    entry: Floats
    weights: Floats  # of the responses
    balancing: Floats  # the part of those weights that passes through a regression
    residuals: Floats
    errors: Floats  # the residuals, at the size of the errors behind them
    unmodelled: Floats  # what the rows without a choice add to the value
    unbalanced: Floats  # by column, the error from weights that do not balance it
    is_shrunk: bool  # some stage could not fit every column by least squares


class FittedQ:
    """The scored subjects' stages, ready for any policy. Choices come by stage, one for each of `scored.made`."""

    def __init__(self, scored: Scored) -> None:
        prepared = self._prepared = scored.prepared
        self._scored = scored
        rows = [np.flatnonzero(scored.kept[subjects]) for subjects in prepared.subjects]
        number = np.cumsum(scored.kept) - 1
        self._subjects = [number[subjects[r]] for subjects, r in zip(prepared.subjects, rows, strict=True)]
        self._rows, self._regressors, stages = rows, [], []
        for t, stage in enumerate(subset(prepared.arrays.stages, rows)):
            weights = (scored.weights * scored.attrition.ratios[:, t])[self._subjects[t]] * ~stage.passive
            columns = Columns.of(stage.design, stage.structure, weights)
            self._regressors.append(Regressors(columns, weights, stage.allowed))
            # `_terms` itself gives the pseudo-outcome of a row without a decision.
            stage = replace(stage, reward=np.nan_to_num(stage.reward), passive=np.zeros(len(weights), bool))
            stages.append(replace(stage, design=columns.design, weights=weights))
        self._arrays = StudyArrays(stages, 1, prepared.arrays.gamma, prepared.arrays.seed)

    def estimate(self, chosen: Sequence[Ints]) -> Estimate:
        """The value of a policy that was not learnt from these subjects."""
        return self._summed(self._terms(chosen, held=None))

    def cross_fitted(
        self, by_fold: Sequence[Sequence[Ints]], folds: Sequence[Bools]
    ) -> tuple[Estimate, list[Floats]]:
        """The value when each fold has a policy learnt without it; and the influences under each of those.

        A subject's Q-values come from regressions without its fold, as its choices do.
        """
        held = [fold[self._scored.kept] for fold in folds]
        parts = [self._terms(chosen, own) for chosen, own in zip(by_fold, held, strict=True)]
        fold, everyone = np.argmax(held, axis=0), np.arange(len(self._scored.weights))
        residuals = np.array([part.residuals for part in parts])[fold, everyone]
        terms = _Terms(
            entry=np.array([part.entry for part in parts])[fold, everyone],
            weights=np.array([part.weights for part in parts])[fold, everyone],
            balancing=np.array([part.balancing for part in parts])[fold, everyone],
            residuals=residuals,
            errors=residuals,
            unmodelled=np.array([part.unmodelled for part in parts])[fold, everyone],
            unbalanced=np.mean([part.unbalanced for part in parts], axis=0),
            is_shrunk=any(part.is_shrunk for part in parts),
        )
        others = [self._summed(replace(terms, balancing=part.balancing)).influence for part in parts]
        return self._summed(terms), others

    def _summed(self, terms: _Terms) -> Estimate:
        shares = self._scored.weights
        value = float(shares @ terms.entry + np.sum(terms.balancing * terms.residuals))
        each = shares * (terms.entry - value) + np.sum(terms.balancing * terms.errors, axis=1)
        each += self._scored.attrition.influence(terms.balancing * terms.residuals + terms.unmodelled)
        # The observed policy's weights are the subjects' own, discounted, and rest on every subject.
        observed = shares[:, None] * self._scored.discount * self._scored.is_present
        efficiency = min(float(np.sum(observed**2) / max(np.sum(terms.weights**2), 1e-300)), 1.0)
        return Estimate(
            value,
            each - shares * each.sum(),
            efficiency * self._scored.ess,
            terms.unbalanced,
            terms.is_shrunk,
        )

    def _terms(self, choices: Sequence[Ints], held: Bools | None) -> _Terms:
        """Fit backward without the `held` subjects, and then weight all subjects forward."""
        stages, shares, ratios = self._arrays.stages, self._scored.weights, self._scored.attrition.ratios
        chosen = [self._by_row(t, made) for t, made in enumerate(choices)]
        methods = [self._method(t, chosen[t], held) for t in range(len(stages))]

        def value(t: int, learnt: Learnt) -> Floats:
            q = self._core_fit(t, learnt).q_values(learnt.stage.design)  # of every action, taken or not
            return at_choice(q, chosen[t], otherwise=ratios[self._subjects[t], t] * learnt.y)

        used = [(method.regressors.weights > 0).astype(float) for method in methods]
        learnt = induce(self._arrays, methods, weights=used, value=value, exact=False)

        entry, gaps, is_shrunk = np.zeros(len(shares)), [], False
        weights, balancing, residuals, errors, unmodelled = np.zeros((5, len(shares), len(stages)))
        carried, has_entered = shares.copy(), np.zeros(len(shares), bool)
        for t, (stage, subjects) in enumerate(zip(stages, self._subjects, strict=True)):
            enters = ~has_entered[subjects]
            entry[subjects[enters]] = value(t, learnt[t])[enters]
            has_entered[subjects] = True

            chooses, gap = chosen[t] != AS_OBSERVED, np.zeros(stage.design.n_columns)
            if chooses.any():
                fit, regressors = self._core_fit(t, learnt[t]), self._regressors[t]
                totals = stage.design.under(np.maximum(chosen[t], 0)).tdot(carried[subjects] * chooses)
                found = regressors.balancing_weights(fit.core, fit.penalty, methods[t].policy_root, totals)
                gap = (totals - stage.design.tdot(found)) * self._coefficient_sizes(t, fit)
                is_shrunk |= not fit.core.all()
                balancing[subjects, t] = found
                residuals[subjects, t] = learnt[t].y - at_choice(
                    fit.q_values(stage.design), stage.design.action, 0.0
                )
                if held is None:
                    errors[subjects, t] = self._errors(regressors, fit.core, residuals[subjects, t])
            gaps.append(gap)
            # Without a choice, a row's pseudo-outcome is its own response, so it keeps the weight that it came with.
            passed = carried[subjects] * ratios[subjects, t] * ~chooses
            weights[subjects, t], unmodelled[subjects, t] = (
                balancing[subjects, t] + passed,
                passed * learnt[t].y,
            )
            carried[subjects] = self._arrays.gamma * weights[subjects, t]
        return _Terms(
            entry, weights, balancing, residuals, errors, unmodelled, self._unbalanced(gaps), is_shrunk
        )

    def _unbalanced(self, gaps: Sequence[Floats]) -> Floats:
        """Independent errors, from each stage's gaps in balance times the sizes of their coefficients.

        A shrunk term is likely to have much the same effect at every stage with those columns, so its errors add
        up. Those of the actions' own terms stand for sampling errors, which are independent between stages.
        """
        own: list[Floats] = []
        shared: dict[object, list[Floats]] = {}
        for gap, stage, regressors in zip(gaps, self._arrays.stages, self._regressors, strict=True):
            levels = regressors.columns.levels
            own.append(gap[levels])
            shared.setdefault((stage.structure.names, levels.tobytes()), []).append(gap[~levels])
        return np.concatenate([*own, *(np.sum(alike, axis=0) for alike in shared.values())])

    def _core_fit(self, t: int, learnt: Learnt) -> CoreFit:
        """The stage's fit. With no rows to fit Q is 0, and the weighted residuals do all the work."""
        if isinstance(learnt.fit, CoreFit):
            return learnt.fit
        columns, zeros = self._regressors[t].columns, np.zeros(learnt.stage.design.n_columns)
        return CoreFit(zeros, zeros, core=columns.constant | columns.levels, penalty=np.inf, size=0.0)

    def _coefficient_sizes(self, t: int, fit: CoreFit) -> Floats:
        """How large a coefficient may be, if its column is not balanced.

        An action's own effect may be as large as the standard error with which the rows could have measured it.
        For one that nobody took, that is about the spread of the returns.
        """
        regressors = self._regressors[t]
        information = np.maximum(regressors.n * regressors.variances, regressors.columns.design.n_actions)
        return np.where(regressors.columns.levels, self._spread / np.sqrt(information), fit.size)

    def _by_row(self, t: int, choices: Ints) -> Ints:
        chosen = np.full(len(self._prepared.subjects[t]), AS_OBSERVED)
        chosen[self._scored.made[t].rows] = choices
        return chosen[self._rows[t]]

    def _method(self, t: int, chosen: Ints, held: Bools | None) -> CoreLeastSquares:
        regressors, stage = self._regressors[t], self._arrays.stages[t]
        if held is not None:
            weights = np.where(held[self._subjects[t]], 0.0, stage.weights)
            regressors = Regressors(regressors.columns, weights, stage.allowed)
        choosing = np.where(chosen == AS_OBSERVED, 0.0, stage.weights)
        return CoreLeastSquares(regressors, gram_root(stage.design.under(np.maximum(chosen, 0)), choosing))

    @cached_property
    def _spread(self) -> float:
        """The standard deviation of the returns: the size of an error of which the rows say nothing."""
        returns, shares = self._scored.rewards.sum(axis=1), self._scored.weights * self._scored.is_seen
        shares /= shares.sum()
        return float(np.sqrt(shares @ (returns - shares @ returns) ** 2))

    def _errors(self, regressors: Regressors, core: Bools, residuals: Floats) -> Floats:
        """Residuals over `sqrt(1 - leverage)` (HC2). A row that was fitted exactly gets the others' size."""
        leverage = regressors.leverage(core)
        tells = (regressors.weights > 0) & (leverage < FULL_LEVERAGE)
        errors = residuals / np.sqrt(np.where(tells, 1 - leverage, 1.0))
        typical = np.sqrt(np.mean(errors[tells] ** 2)) if tells.any() else self._spread
        return np.where(tells, errors, typical)
