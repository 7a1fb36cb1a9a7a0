"""The estimators that the default is measured against, each written as a transq method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

from transq.methods import Method, Sample, StageFit
from transq.solvers import Problem, solve


class AuthorsRecipe(Method):
    """The paper's helper code: the target pooled in, no thresholds, and lambda = sqrt(log p / n)."""

    def fit(self, sample: Sample) -> StageFit:
        def lasso(shares: np.ndarray, y: np.ndarray) -> np.ndarray:
            gram = sample.gram(shares)
            penalty = np.sqrt(np.log(sample.design.n_columns) / max(gram.n, 1))
            return solve(Problem.plain(gram, y), penalty, exact=sample.exact).coef if gram.n else 0 * pooled

        pooled = lasso(np.ones(sample.n_tasks), sample.y)
        return StageFit(pooled, lasso(sample.target_share, sample.y - sample.design.dot(pooled)))


class TwoStepLassoCV(Method):
    """scikit-learn's LassoCV (5 folds) on all rows, and again on the target's residuals."""

    def fit(self, sample: Sample) -> StageFit:
        x, used = sample.design.dense(), sample.weights > 0

        def lasso(rows: np.ndarray, y: np.ndarray) -> np.ndarray:
            model = LassoCV(cv=KFold(5, shuffle=True, random_state=0)).fit(x[rows, 1:], y[rows])
            return np.append(model.intercept_, model.coef_)

        pooled = lasso(used, sample.y)
        return StageFit(pooled, lasso(used & (sample.task == 0), sample.y - x @ pooled))


@dataclass
class Oracle(Method):
    """Least squares on the true terms, over all tasks' rows."""

    terms: frozenset[str]

    @classmethod
    def by_stage(cls, truth: pd.Series) -> list[Oracle]:
        return [cls(frozenset(truth[stage].index)) for stage in truth.index.unique("stage")]

    def fit(self, sample: Sample) -> StageFit:
        true = np.isin(sample.structure.names, list(self.terms))
        coef, used = np.zeros(len(true)), sample.weights > 0
        coef[true] = np.linalg.lstsq(sample.design.dense()[used][:, true], sample.y[used], rcond=None)[0]
        return StageFit(coef, 0 * coef)
