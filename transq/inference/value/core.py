"""One stage of fitted Q evaluation: which columns get least squares, and how far the others are shrunk."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Bools, Floats
from ...methods import Method, Sample, StageFit
from .regression import MOST_NOISE, NEGLIGIBLE, Regressors

COLUMN_ROOM = 0.5  # the most columns per row, so that the other half estimates the error
RARE_LEVEL = 0.33  # an action with less of the variance that equal chances would give it is rare
PLAUSIBLE_DEVIANCE = 3.84  # the 95% point of chi-squared: a penalty within it of the likeliest is plausible
_PENALTIES = np.logspace(-4, 4, 81)  # from no shrinkage of a standardised column to all of it


@dataclass
class CoreFit(StageFit):
    """Least squares on a core of the columns, and what the residuals say of the others."""

    core: Bools = field(kw_only=True)
    penalty: float = field(kw_only=True)  # the lightest plausible ridge penalty for them
    size: float = field(kw_only=True)  # the standard deviation of their coefficients that it stands for


@dataclass(repr=False, eq=False)
class CoreLeastSquares(Method):
    """Least squares on every column if the rows support that under every action, and otherwise on a core.

    The core holds the constant and the common actions' own terms; the terms without the action, if the rows support
    them; and then whichever columns clearly predict the response. `Regressors.balancing_weights` adds the others.
    """

    regressors: Regressors
    policy_root: Floats  # of the rows under the policy's actions
    uses_sources = False

    def fit(self, sample: Sample) -> StageFit:
        regressors, columns = self.regressors, self.regressors.columns
        core = np.ones(columns.design.n_columns, bool)
        if not self._supports(core, regressors.action_roots):
            core = columns.constant | (columns.levels & (regressors.variances >= RARE_LEVEL))
            if self._supports(core | columns.prognostic, [self.policy_root]):
                core = core | columns.prognostic
            core = self._with_predictors(core, sample.y)
        coef = regressors.solve(core, sample.y)
        penalty, size = self._shrinkage(core, sample.y - columns.design.dot(coef))
        return CoreFit(np.zeros(len(coef)), coef, core=core, penalty=penalty, size=size)

    def _supports(self, core: Bools, roots: list[Floats]) -> bool:
        regressors = self.regressors
        has_room = regressors.whitener(core).shape[1] <= COLUMN_ROOM * regressors.n
        return has_room and all(regressors.noise(core, root) <= MOST_NOISE for root in roots)

    def _with_predictors(self, core: Bools, y: Floats) -> Bools:
        """Forward selection: add the best column while its squared t exceeds `2 log p`, as chance seldom does.

        A column is passed over if it would take the noise above MOST_NOISE.
        """
        regressors, design = self.regressors, self.regressors.columns.design
        n, shares = regressors.n, regressors.weights / regressors.weights.sum()
        whitener = regressors.whitener(core)
        rank, noise = whitener.shape[1], regressors.noise(core, self.policy_root)
        # What the core leaves of each column, in the rows as they are and under the policy; and of the response.
        on_core = (regressors.root @ whitener).T @ regressors.root
        rest = regressors.root - regressors.root @ whitener @ on_core
        policy_rest = self.policy_root - self.policy_root @ whitener @ on_core
        residual = y - design.dot(regressors.solve(core, y))
        covariance, variance = design.tdot(shares * residual), float(shares @ residual**2)
        rounding = NEGLIGIBLE**2 * float(shares @ (y - shares @ y) ** 2) + 1e-24 * float(shares @ y**2)

        core = core.copy()
        while rank + 1 <= COLUMN_ROOM * n and variance > rounding:
            squares = np.sum(rest**2, axis=0)
            is_new = squares > NEGLIGIBLE**2
            squares = np.where(is_new, squares, np.inf)
            more_noise = np.sum(policy_rest**2, axis=0) / squares / n
            gain = np.where(noise + more_noise <= MOST_NOISE, covariance**2 / squares, 0.0)
            best = int(np.argmax(gain))
            if gain[best] * (n - rank - 1) <= 2 * np.log(len(core)) * max(variance - gain[best], 0.0):
                break
            # Columns that tie, as two levels of one factor do, enter together, so that their order decides nothing.
            on_best = rest[:, best] @ rest / squares[best]
            core |= is_new & (on_best**2 * squares[best] >= (1 - 1e-10) * squares)
            rank, noise, variance = rank + 1, noise + more_noise[best], variance - gain[best]
            covariance = covariance - covariance[best] * on_best
            rest = rest - np.outer(rest[:, best], on_best)
            policy_rest = policy_rest - np.outer(policy_rest[:, best], on_best)
        return core

    def _shrinkage(self, core: Bools, residual: Floats) -> tuple[float, float]:
        """The lightest plausible penalty for the other columns, and the size of their coefficients under it.

        If those are normal with variance `sigma^2 / (n lambda)`, the residual's coordinate z along a direction of
        length l has the variance `sigma^2 (1 + l^2 / lambda)`. That gives a likelihood for lambda. Its lightest
        plausible value shrinks only as far as the rows show the coefficients to be small.
        """
        regressors = self.regressors
        n, shares = regressors.n, regressors.weights / regressors.weights.sum()
        directions, lengths = regressors.beyond(core)
        total = n * float(shares @ residual**2)
        if not lengths.size or not total:
            return 0.0, 0.0
        z = np.sqrt(n) * (regressors.columns.design.tdot(shares * residual) @ directions) / lengths
        df = max(n - regressors.whitener(core).shape[1], len(z))
        inflation = 1 + lengths**2 / _PENALTIES[:, None]
        variance = (np.sum(z**2 / inflation, axis=1) + max(total - z @ z, 0.0)) / df
        deviance = df * np.log(variance) + np.log(inflation).sum(axis=1)
        lightest = int(np.argmax(deviance <= deviance.min() + PLAUSIBLE_DEVIANCE))
        return float(_PENALTIES[lightest]), float(np.sqrt(variance[lightest] / (n * _PENALTIES[lightest])))
