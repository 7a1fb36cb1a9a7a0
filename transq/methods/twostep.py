"""Algorithm 1 of Chen, Li and Jordan, with any scikit-learn regressors."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..arrays import Bools, Floats
from ..errors import TransQError, show
from .base import Details, Method, Reweighting, Sample, StageFit


@dataclass(repr=False)
class TwoStep(Method):
    """Fit one regressor to the pooled rows and another to the target's residuals; Q is their sum.

    The fit has Q-values and advice but no coefficients.

    Parameters
    ----------
    pooled, correction : scikit-learn regressors
        They are cloned at each stage and given the formula's design matrix. One whose `random_state` is
        None gets `qlearn`'s seed.
    pool_target : bool
        Include the target's rows in the pooled step. Algorithm 1 leaves them out.
    retarget, shift
        As for `TransLasso`.

    References
    ----------
    Chen, Li and Jordan, "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Algorithm 1.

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
        for name in ("pooled", "correction"):
            model = getattr(self, name)
            if isinstance(model, type) or not all(
                hasattr(model, a) for a in ("fit", "predict", "get_params")
            ):
                raise TransQError(
                    f"{name} must be a scikit-learn regressor such as Ridge(), not {show(model)}."
                )

    def fit(self, sample: Sample) -> StageFit:
        x, used = sample.design.dense(), sample.weights > 0
        target = used & (sample.task == 0)
        pool = used if self.pool_target or not (used & ~target).any() else used & ~target
        models = [_fitted("pooled", self.pooled, x, sample.y, pool, sample)]
        if target.any():
            models.append(
                _fitted("correction", self.correction, x, sample.y - _Sum(models)(x), target, sample)
            )
        return StageFit(details=Details(used=(sample.counts[1:] > 0).tolist()), function=_Sum(models))


@dataclass
class _Sum:
    models: list[Any]

    def __call__(self, x: Floats) -> Floats:
        if not len(x):
            return np.zeros(0)
        return np.sum([np.ravel(model.predict(x)) for model in self.models], axis=0)


def _fitted(name: str, template: Any, x: Floats, y: Floats, rows: Bools, sample: Sample) -> Any:
    from sklearn.base import clone
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    model = clone(template)
    unseeded = [k for k, v in model.get_params().items() if k.endswith("random_state") and v is None]
    model.set_params(**dict.fromkeys(unseeded, sample.seed))
    # Rows arrive sorted by reward, which would defeat a regressor that validates on unshuffled folds.
    order = np.random.default_rng(sample.seed).permutation(np.flatnonzero(rows))
    weights, options = sample.weights[order], {}
    if np.ptp(weights) > 0:
        last, prefix = model, ""
        while isinstance(last, Pipeline):
            prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
        if not has_fit_parameter(last, "sample_weight"):
            raise TransQError(
                f"The rows are weighted, but the {name} regressor {last!r} takes no sample_weight."
            )
        options[prefix + "sample_weight"] = weights / weights.mean()
    try:
        return model.fit(x[order], y[order], **options)
    except (ValueError, TypeError) as error:
        raise TransQError(
            f"The {name} regressor {template!r} failed on {len(order)} rows: {error}"
        ) from error
