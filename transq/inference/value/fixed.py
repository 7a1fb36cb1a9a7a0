"""The fixed regimes that `compare` lists by default: those that can be followed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import Bools
from ...results import Results
from .policies import OBSERVED
from .scoring import Scored

_MOST_LISTED = 12
_MOST_BESIDE_CONSTANTS = 4  # where one action can be kept to throughout, more sequences than this are clutter


def fixed_regimes(fit: Results, scored: Scored) -> tuple[list[Any], bool]:
    """Every sequence of actions if they are few, and otherwise each constant action.

    Only those that can be followed are listed. Also returns whether any cannot.
    """
    choices = [labels or [OBSERVED] for labels in fit.actions.values()]
    shared = [
        a for a in max(choices, key=len) if all(a in labels or labels == [OBSERVED] for labels in choices)
    ]
    sequences = _followed(scored, choices, _MOST_BESIDE_CONSTANTS if shared else _MOST_LISTED)
    if sequences is not None:
        return sequences, len(sequences) < math.prod(map(len, choices))
    alone = {a: [labels if labels == [OBSERVED] else [a] for labels in choices] for a in shared}
    constants = [a for a in shared if _followed(scored, alone[a], 1)]
    return constants[:_MOST_LISTED], len(constants) < len(shared)


def _followed(scored: Scored, choices: list[list[Any]], most: int) -> list[list[Any]] | None:
    """The sequences of these choices that can be followed, or None if there are over `most`."""
    paths: list[tuple[list[Any], Bools]] = [([], scored.kept)]  # each with the subjects who have kept to it
    for t, labels in enumerate(choices):
        steps = (
            (path, label, _going_on(scored, t, label, on_it)) for path, on_it in paths for label in labels
        )
        paths = [([*path, label], on_it) for path, label, on_it in steps if on_it is not None]
        if len(paths) > most:
            return None
    return [path for path, _ in paths]


def _going_on(scored: Scored, t: int, label: Any, on_it: Bools) -> Bools | None:
    """Who is still on a regime after it calls for this action; None if it cannot be followed.

    It cannot if nobody who had a decision to make took the action, or if the action is ruled out for someone
    who has several others, since the regime does not say which. A subject with one feasible action takes that.
    """
    prepared, made = scored.prepared, scored.made[t]
    subjects, encoder = prepared.subjects[t][made.rows], prepared.codings[t].encoder
    here = on_it[subjects]
    if encoder is None or not here.any():
        return on_it
    action, allowed = encoder.actions.index(label), prepared.arrays.stages[t].allowed[made.rows]
    has_choice = here & (allowed.sum(axis=1) > 1)
    if not (made.action[here] == action).any() or not allowed[has_choice, action].all():
        return None
    return on_it & ~np.isin(np.arange(len(on_it)), subjects[has_choice & (made.action != action)])
