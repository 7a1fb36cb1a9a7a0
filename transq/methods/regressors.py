"""Fitting a user's scikit-learn regressor: seeded, and with weights wherever it nests other estimators."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ..arrays import Bools, Floats
from ..errors import TransQError


class _WeightedPipeline(Pipeline):
    """A pipeline that takes `sample_weight` for its last step, so that a search or an ensemble can pass it on."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return super().fit(X, y, **params)


def fitted(name: str, template: Any, x: Floats, y: Floats, rows: Bools, w: Floats, seed: int) -> Any:
    """A clone of the regressor, fitted to these rows."""
    model = clone(template)
    _seed(model, seed % 2**32)  # scikit-learn takes no larger seed
    # Rows arrive sorted by reward, which would defeat a regressor that validates on unshuffled folds.
    order = np.random.default_rng(seed).permutation(np.flatnonzero(rows))
    weights, options = w[order], {}
    if np.ptp(weights) > 0:
        options[_weight_argument(name, model)] = weights / weights.mean()
    try:
        model.fit(x[order], y[order], **options)
        model.predict(x[order[:1]])
    except (ValueError, TypeError, AttributeError) as error:
        raise TransQError(
            f"The {name} regressor {template!r} failed on {len(order)} rows: {error}"
        ) from error
    return model


def _parts(whole: Any) -> Iterator[Any]:
    """It, and every setting within it: estimators, splitters, and those in a list or a grid."""
    if not isinstance(whole, type):
        yield whole
        inner = whole.get_params(deep=False) if hasattr(whole, "get_params") else whole
        for part in (
            inner.values() if isinstance(inner, dict) else inner if isinstance(inner, list | tuple) else ()
        ):
            yield from _parts(part)


def _seed(model: Any, seed: int) -> None:
    """Seed whatever is random and has no seed."""
    for part in _parts(model):
        if hasattr(part, "get_params") and part.get_params(deep=False).get("random_state", 0) is None:
            part.set_params(random_state=seed)
        elif hasattr(part, "split") and getattr(part, "random_state", 0) is None:
            part.random_state = seed


def _last(model: Any) -> Any:
    while isinstance(model, Pipeline):
        model = model.steps[-1][1]
    return model


def takes_weights(model: Any) -> bool:
    last = _last(model)
    passes_on = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(last.fit).parameters.values())
    return bool(passes_on or has_fit_parameter(last, "sample_weight"))


def _weight_argument(name: str, model: Any) -> str:
    """Make the model ready for weights, and return the keyword under which `fit` takes them."""
    if get_config()["enable_metadata_routing"]:  # the user has said where they go
        return "sample_weight"
    for part in _parts(model):
        if type(part) is Pipeline:
            part.__class__ = _WeightedPipeline
    if not takes_weights(model):
        raise TransQError(
            f"The rows are weighted, but the {name} regressor {_last(model)!r} takes no sample_weight."
        )
    is_own_pipeline = isinstance(model, Pipeline) and not isinstance(model, _WeightedPipeline)
    return f"{model.steps[-1][0]}__sample_weight" if is_own_pipeline else "sample_weight"
