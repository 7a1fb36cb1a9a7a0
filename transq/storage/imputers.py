"""A stage's imputation, to and from the file. It is means and correlations, and no subject's row."""

from __future__ import annotations

import numpy as np

from ..imputation import Imputer, Input, Moments
from ..imputation.moments import N_SLICES
from .codecs import Codec, expect, fields, list_of, optional
from .values import FLAG, INTEGER, LABELS, MATRIX, TEXT, VECTOR

_DEEPEST_LAG = 10_000  # beyond any horizon, and few enough steps to take
# JSON cannot tell the shape of a matrix without rows.
_SQUARE = Codec(MATRIX.write, lambda saved: MATRIX.read(saved) if saved != [] else np.zeros((0, 0)))
_INPUT = fields(Input, {"name": TEXT, "lag": INTEGER, "levels": optional(LABELS), "is_filled": FLAG})
_MOMENTS = fields(
    Moments,
    dict.fromkeys(("mean", "spread", "low", "high"), VECTOR)
    | {"deviations": MATRIX, "correlation": _SQUARE, "pairs": _SQUARE, "n_variables": INTEGER},
)


def _checked(inputs: list[Input], models: list[Moments]) -> Imputer:
    """The imputer, if its arrays fit its inputs and hold numbers that such arrays can."""
    expect(1 <= len(models) <= 2, "an imputation has no model, or too many")
    expect(all(0 <= each.lag <= _DEEPEST_LAG for each in inputs), "an imputation's lag is not valid")
    expect(all(each.width or not each.is_filled for each in inputs), "an imputation's input has no levels")
    width = sum(each.width for each in inputs)
    for model in models:
        vectors = (model.mean, model.spread, model.low, model.high)
        shapes = [each.shape for each in (*vectors, model.deviations, model.correlation, model.pairs)]
        expected = [*[(width,)] * len(vectors), (N_SLICES, width), (width, width), (width, width)]
        expect(shapes == expected, "an imputation does not match its columns")
        mean, spread, low, high = (each[~np.isnan(model.mean)] for each in vectors)
        holds = [
            all(np.isfinite(each).all() for each in (mean, spread, low, high, model.deviations, model.pairs)),
            (spread > 0).all() and (low <= high).all(),
            (np.abs(model.correlation) <= 1).all() and (model.pairs >= 0).all(),
            0 <= model.n_variables < 2**31,
        ]
        expect(all(holds), "an imputation's moments are not valid")
    return Imputer(inputs, models)


IMPUTER = fields(_checked, {"inputs": list_of(_INPUT), "models": list_of(_MOMENTS)})
