"""A stage's learnt terms, to and from the file. Boosted trees are four arrays, which are checked before any use."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import TransQError
from ..formula import Encoder
from ..learner import Ensemble, LearntTerms
from ..learner.boosting import LEAF
from .codecs import Codec, expect, fields, list_of, optional, pairs, typed
from .values import INTEGER, VECTOR

_MOST_NODES = 200_000  # in one function, which is several times what boosting can make
_INTEGERS = Codec(np.ndarray.tolist, lambda saved: np.array(list_of(INTEGER).read(saved), np.int64))
_ARRAYS = {"column": _INTEGERS, "value": VECTOR, "right": _INTEGERS, "roots": _INTEGERS}


def _write(function: Any) -> dict[str, Any]:
    if not isinstance(function, Ensemble):
        raise TransQError(
            'Only learner="boost" has a saved form: another regressor is code as well as numbers. Save the tree from '
            "simplify(), or use pickle and open the result only if you trust it."
        )
    return fields(Ensemble, _ARRAYS).write(function)


def _read(saved: Any) -> Ensemble:
    expect(
        all(len(typed(saved[key], list)) <= _MOST_NODES for key in _ARRAYS), "a learner has too many nodes"
    )
    found: Ensemble = fields(Ensemble, _ARRAYS).read(saved)
    n, splits = len(found.column), np.flatnonzero(found.column != LEAF)
    expect(len(found.value) == len(found.right) == n, "a learner's arrays disagree")
    # Every step leads to a later node, so each path ends at a leaf.
    leads_on = ((found.right[splits] > splits + 1) & (found.right[splits] < n)).all()
    expect(
        bool(leads_on and ((found.roots >= 0) & (found.roots < n)).all()), "a learner's trees are not trees"
    )
    expect(bool(np.isfinite(found.value).all()), "a learner's values are not numbers")
    return found


_FUNCTION = Codec(_write, _read)
LEARNT = fields(LearntTerms, {"baseline": optional(_FUNCTION), "effects": pairs(INTEGER, _FUNCTION)})


def check_terms(terms: LearntTerms, encoder: Encoder | None) -> None:
    """That the trees read the stage's state columns, and the effects are those of its actions."""
    n_states, n_actions = (encoder.n_states, len(encoder.actions)) if encoder else (0, 0)
    expect(all(0 <= a < n_actions for a in terms.effects), "a learner's effects are for other actions")
    for function in terms.functions:
        assert isinstance(function, Ensemble)
        is_known = (function.column >= LEAF) & (function.column < n_states)
        expect(bool(is_known.all()), "a learner reads a column that the stage lacks")
