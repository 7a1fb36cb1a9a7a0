"""A stage's imputation, to and from the file. It is means, correlations and slopes, and no subject's row."""

from __future__ import annotations

import numpy as np

from ..formula import Encoder
from ..imputation import Imputer, Input, Model, Moments
from ..imputation.gaps import inputs_read
from .codecs import Codec, expect, fields, list_of, optional
from .values import FLAG, INTEGER, LABELS, MATRIX, TEXT, VECTOR

_DEEPEST_LAG = 10_000  # beyond any horizon, and few enough steps to take
# JSON cannot tell the shape of a matrix without rows.
_SQUARE = Codec(MATRIX.write, lambda saved: MATRIX.read(saved) if saved != [] else np.zeros((0, 0)))
_INPUT = fields(Input, {"name": TEXT, "lag": INTEGER, "levels": optional(LABELS), "is_filled": FLAG})
_MOMENTS = fields(
    Moments,
    dict.fromkeys(("mean", "spread", "low", "high"), VECTOR)
    | {"correlation": _SQUARE, "pairs": _SQUARE, "n_variables": INTEGER},
)
_MODEL = fields(Model, {"moments": _MOMENTS, "projections": list_of(MATRIX)})
IMPUTER = fields(Imputer, {"inputs": list_of(_INPUT), "models": list_of(_MODEL)})


def check_imputer(imputer: Imputer, encoder: Encoder | None) -> None:
    """That its arrays fit its inputs and the stage's terms, and hold numbers that such arrays can."""
    if encoder is None:
        raise ValueError("an imputation has no terms")
    inputs = imputer.inputs
    expect(1 <= len(imputer.models) <= 2, "an imputation has no model, or too many")
    expect(all(0 <= each.lag <= _DEEPEST_LAG for each in inputs), "an imputation's lag is not valid")
    factors = [encoder.factors[f] for f, _ in encoder.keys]
    shapes = [
        (
            1 + sum(inputs[i].width for i in read),
            len(factor.origin if factor.levels is None else factor.levels),
        )
        for factor, read in zip(factors, inputs_read(encoder, inputs), strict=True)
    ]
    for model in imputer.models:
        _check_moments(model.moments, sum(each.width for each in inputs))
        expect([coef.shape for coef in model.projections] == shapes, "an imputation does not match the terms")
        expect(
            not any(np.isinf(coef).any() for coef in model.projections), "an imputation's slope is infinite"
        )


def _check_moments(moments: Moments, width: int) -> None:
    vectors = (moments.mean, moments.spread, moments.low, moments.high)
    has_shape = {each.shape for each in vectors} == {(width,)}
    has_shape &= moments.correlation.shape == moments.pairs.shape == (width, width)
    expect(has_shape, "an imputation does not match its columns")
    mean, spread, low, high = (each[~np.isnan(moments.mean)] for each in vectors)
    is_valid = np.isfinite([mean, spread, low, high]).all() and (spread > 0).all() and (low <= high).all()
    is_valid &= (np.abs(moments.correlation) <= 1).all() and (
        np.isfinite(moments.pairs) & (moments.pairs >= 0)
    ).all()
    expect(bool(is_valid) and 0 <= moments.n_variables < 2**31, "an imputation's moments are not valid")
