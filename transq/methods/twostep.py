"""Algorithm 1 of Chen, Li and Jordan, with any scikit-learn regressors."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, one_thread
from ..errors import TransQError, show
from .base import Details, Method, Reweighting, Sample, StageFit, check_shift


@dataclass(repr=False)
class TwoStep(Method):
    """Fit one regressor to the pooled rows and another to the target's residuals; Q is their sum.

    The fit has Q-values and advice but no coefficients.

    Parameters
    ----------
    pooled, correction : scikit-learn regressors
        They are cloned at each stage and given the formula's design matrix. Any `random_state` within
        them that is None gets `qlearn`'s seed. Pipelines, searches and ensembles work too, also with
        weights. A classifier is refused.
    pool_target : bool
        Include the target's rows in the pooled step. Algorithm 1 leaves them out.
    retarget, shift
        As for `TransLasso`.

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459, Algorithm 1.

    Examples
    --------
    >>> import transq as tq
    >>> from sklearn.ensemble import RandomForestRegressor
    >>> from sklearn.linear_model import HuberRegressor
    >>> tq.TwoStep(RandomForestRegressor(), HuberRegressor())
    TwoStep(pooled=RandomForestRegressor(), correction=HuberRegressor())
    """

    pooled: Any
    correction: Any
    _: KW_ONLY
    pool_target: bool = False
    retarget: bool = True
    shift: Reweighting | None = None

    def __post_init__(self) -> None:
        from sklearn.base import BaseEstimator, is_classifier

        check_shift(self.shift)
        for name in ("pooled", "correction"):
            model = getattr(self, name)
            # Its class is asked, since some ensembles hide `predict` until they are fitted.
            if not all(hasattr(type(model), method) for method in ("fit", "predict", "get_params")):
                raise TransQError(
                    f"{name} must be a scikit-learn regressor such as Ridge(), not {show(model)}."
                )
            if isinstance(model, BaseEstimator) and is_classifier(model):
                raise TransQError(
                    f"{name} is a classifier, which predicts labels, but a Q-value is a mean, and the responses "
                    "of earlier stages are not classes. Use its regressor, such as RandomForestRegressor(): on a "
                    "0/1 reward that estimates the probability."
                )

    def fit(self, sample: Sample) -> StageFit:
        from .regressors import fitted

        x, used = sample.design.dense(), sample.weights > 0
        target = used & (sample.task == 0)
        pool = used if self.pool_target or not (used & ~target).any() else used & ~target
        models = [fitted("pooled", self.pooled, x, sample.y, pool, sample.weights, sample.seed)]
        if target.any():
            models.append(
                fitted(
                    "correction",
                    self.correction,
                    x,
                    sample.y - _Sum(models)(x),
                    target,
                    sample.weights,
                    sample.seed,
                )
            )
        return StageFit(details=Details(used=(sample.counts[1:] > 0).tolist()), function=_Sum(models))


@dataclass
class _Sum:
    models: list[Any]

    def __call__(self, x: Floats) -> Floats:
        if not len(x):
            return np.zeros(0)
        with one_thread():
            values = np.sum([np.ravel(model.predict(x)) for model in self.models], axis=0)
        if values.shape != (len(x),) or not np.isfinite(values).all():
            raise TransQError(
                f"The regressors {self.models!r:.200} do not predict one finite number for each row."
            )
        return values
