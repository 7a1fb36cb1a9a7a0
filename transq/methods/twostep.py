"""Algorithm 1 of Chen, Li and Jordan, with any scikit-learn regressors."""

from __future__ import annotations

import inspect
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, one_thread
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
        with one_thread():
            values = np.sum([np.ravel(model.predict(x)) for model in self.models], axis=0)
        if values.shape != (len(x),) or not np.isfinite(values).all():
            raise TransQError(
                f"The regressors {self.models!r:.200} do not predict one finite number for each row."
            )
        return values


def _fitted(name: str, template: Any, x: Floats, y: Floats, rows: Bools, sample: Sample) -> Any:
    from sklearn.base import clone

    model = clone(template)
    _seed(model, sample.seed % 2**32)  # scikit-learn takes no larger seed
    # Rows arrive sorted by reward, which would defeat a regressor that validates on unshuffled folds.
    order = np.random.default_rng(sample.seed).permutation(np.flatnonzero(rows))
    weights, options = sample.weights[order], {}
    if np.ptp(weights) > 0:
        options[_weight_argument(name, model)] = weights / weights.mean()
    try:
        model.fit(x[order], y[order], **options)
        model.predict(x[order[:1]])
        return model
    except (ValueError, TypeError, AttributeError) as error:
        raise TransQError(
            f"The {name} regressor {template!r} failed on {len(order)} rows: {error}"
        ) from error


def _seed(part: Any, seed: int) -> None:
    """Seed whatever is random and has no seed: an estimator, a splitter, or those in a list or a grid."""
    if isinstance(part, type):
        return
    if hasattr(part, "split") and getattr(part, "random_state", 0) is None:
        part.random_state = seed
    elif hasattr(part, "get_params"):
        settings = part.get_params(deep=False)
        if settings.get("random_state", 0) is None:
            part.set_params(random_state=seed)
        _seed(settings, seed)
    elif isinstance(part, list | tuple | dict):
        for inner in part.values() if isinstance(part, dict) else part:
            _seed(inner, seed)


def _weight_argument(name: str, model: Any) -> str:
    """The keyword under which `model.fit` takes the rows' weights, or passes them on."""
    from sklearn import get_config
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if has_fit_parameter(model, "sample_weight") or get_config()["enable_metadata_routing"]:
        return "sample_weight"
    if isinstance(model, Pipeline):
        step, last = model.steps[-1]
        return f"{step}__{_weight_argument(name, last)}"
    if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(model.fit).parameters.values()):
        raise TransQError(
            f"The rows are weighted, but the {name} regressor {model!r} takes no sample_weight."
        )
    wrapped = [
        inner for key in ("estimator", "regressor") if (inner := getattr(model, key, None)) is not None
    ]
    return _weight_argument(name, wrapped[0]) if wrapped else "sample_weight"
