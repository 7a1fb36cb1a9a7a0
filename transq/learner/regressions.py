"""One cross-fitted regression on the formula's state columns, by boosting or by the user's regressor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import FEWEST_TO_TELL, Floats, Ints, is_constant
from ..errors import TransQError, require, show
from ..methods.logit import standardised
from ..methods.regression import residuals_on
from .boosting import boost
from .calibration import Calibration
from .terms import Function

BOOST = "boost"
FEWEST_ROWS = 50  # with fewer, no flexible fit can beat a line
# A function is kept if, in held-out rows, it adds to the formula's terms by this many standard errors. Where a line
# is right, a rough copy of it would only add noise.
CRITICAL_VALUE = 2.0
ROWS_PER_COLUMN = 3  # with fewer, that test allows only for the constant


def check_learner(learner: Any) -> None:
    if isinstance(learner, str) and learner == BOOST:
        require("lightgbm", "boost")
    elif learner is not None:
        from sklearn.base import is_classifier

        is_regressor = all(hasattr(learner, name) for name in ("fit", "predict", "get_params"))
        if isinstance(learner, type) or not is_regressor or is_classifier(learner):
            raise TransQError(
                'learner must be "boost", or a scikit-learn regressor such as RandomForestRegressor(), not '
                f"{show(learner)[:80]}."
            )


@dataclass(frozen=True)
class Average:
    """Of the folds' regressors."""

    models: list[Any]

    def predict(self, x: Floats) -> Floats:
        return np.mean([np.ravel(model.predict(x)) for model in self.models], axis=0)


class CrossFit(NamedTuple):
    function: Function  # for new subjects: the average of the folds' fits
    values: Floats  # in the regression's rows, each from the fit without its fold


@dataclass(frozen=True)
class Regression:
    """Arrays are by row. A row of weight 0 takes no part, and is predicted as a new subject."""

    x: Floats
    y: Floats  # which must be `centred` before a fit
    w: Floats
    precision: Floats  # a factor of w that the regression can do without, at some cost in noise
    task: Ints
    fold: Ints
    linear: Ints  # the columns of x that the formula already gives a slope here

    def centred(self) -> Regression:
        return replace(self, y=self.y - np.average(self.y, weights=self.w)) if self.w.any() else self

    def of_tasks(self, tasks: Sequence[int]) -> Regression:
        return replace(self, w=self.w * np.isin(self.task, tasks)).centred()

    @classmethod
    def stacked(cls, parts: Sequence[Regression]) -> Regression:
        by_row = (name for name in vars(parts[0]) if name != "linear")
        return replace(
            parts[0], **{name: np.concatenate([vars(part)[name] for part in parts]) for name in by_row}
        )

    def fit(self, learner: Any, seed: int) -> CrossFit | None:
        """None if it learns nothing beyond the linear columns."""
        x, y, w, rows = self.x, self.y, self.w, np.flatnonzero(self.w)
        fold = np.unique(self.fold[rows], return_inverse=True)[1]
        if (
            len(rows) < FEWEST_ROWS
            or is_constant(y[rows])
            or not np.ptp(x[rows], axis=0).any()
            or not fold.any()
        ):
            return None
        by_fold: list[Any]
        average: Function
        if isinstance(learner, str):
            by_fold, average = boost(x[rows], y[rows], w[rows], fold, seed)
        else:
            from ..methods.regressors import fitted, takes_weights

            learnt_from = (w > 0) & (self.fold != np.unique(self.fold[rows])[:, None])
            weights = w if takes_weights(learner) else (w / self.precision).round(12)
            by_fold = [fitted("learner's", learner, x, y, among, weights, seed) for among in learnt_from]
            average = Average(by_fold)
        values = np.zeros(len(y))
        for k, model in enumerate(by_fold):
            values[rows[fold == k]] = np.ravel(model.predict(x[rows[fold == k]]))
        if not np.isfinite(values).all():
            raise TransQError(f"The learner {learner!r} predicts NaN or infinity for some rows.")
        products = w[rows] * self._beyond_formula(values, rows).prod(axis=1)
        if products.sum() <= CRITICAL_VALUE * np.linalg.norm(products):  # a robust score test
            return None
        if len(rows) < len(y):
            values[w == 0] = average.predict(x[w == 0])
        return CrossFit(average, values)

    def error(self, values: Floats) -> float:
        return float(self.w @ (self.y - values) ** 2)

    def calibration(self, values: Floats) -> Calibration:
        """Of these values, in the target's rows."""
        rows = np.flatnonzero(self.w * (self.task == 0))
        if len(rows) < FEWEST_TO_TELL:
            return Calibration()
        (left, y), w = self._beyond_formula(values, rows).T, self.w[rows]
        score, information = float(w @ (left * y)), float(w @ left**2)
        if information <= 1e-12 * (w @ values[rows] ** 2):
            return Calibration()
        return Calibration(
            score, information, float(np.sum((w * left * (y - score / information * left)) ** 2))
        )

    def _beyond_formula(self, values: Floats, rows: Ints) -> Floats:
        """What the linear columns leave of the values and of the response in these rows, as two columns."""
        linear = self.linear if ROWS_PER_COLUMN * len(self.linear) <= len(rows) else self.linear[:0]
        columns = standardised(self.x[np.ix_(rows, linear)])
        return residuals_on(columns, np.column_stack([values, self.y])[rows], self.w[rows])[0]
