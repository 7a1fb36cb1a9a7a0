"""Whether a source codes its actions or categories as the target does."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Bools, Ints
from ..formula.vocabulary import are_synonyms
from ..trajectories import label_key
from .units import Summary

MOST_LABELS = 12  # in a task; a column with more names places or people, which differ between cohorts
_LEAST_SHARE = 0.1  # of a task's rows, that hold labels which the other lacks; fewer are rare levels
_BINARY_CODINGS = ({0, 1}, {1, 2}, {-1, 1})
_GRADES = "0123456789iv+-abc "  # what sets "stage II" apart from "stage I", or "T1a" from "T1"


def coded_otherwise(counts: Ints, labels: Sequence[Any], is_action: bool, level: float) -> list[int]:
    """The sources whose labels stand in place of the target's. `counts` are tasks by labels.

    Each of the two tasks must have labels that the other lacks. So one action, or an extra level, is no fault.
    """
    is_held, n = counts > 0, counts.sum(axis=1)
    only_source, only_target = counts @ ~is_held[0], ~is_held @ counts[0]
    differs = (only_source > _LEAST_SHARE * n) & (only_target > _LEAST_SHARE * n[0])
    if not differs.any() or is_held[0].sum() > MOST_LABELS:
        return []
    # As clinics are within countries: several tasks, and no label in more than one.
    is_nested = bool(np.count_nonzero(n) > 2 and is_held.sum(axis=0).max() == 1)
    ours = set(map(label_key, itertools.compress(labels, is_held[0])))
    found = []
    for k in np.flatnonzero(differs & (is_held.sum(axis=1) <= MOST_LABELS)):
        # The probability that each task would miss the other's labels, if they were one population.
        total = n[0] + n[k]
        log_probability = n[0] * math.log1p(-only_source[k] / total) + n[k] * math.log1p(
            -only_target[k] / total
        )
        theirs = set(map(label_key, itertools.compress(labels, is_held[k])))
        if log_probability < math.log(level) and _is_recoding(ours, theirs, is_action, is_nested):
            found.append(int(k))
    return found


def _is_recoding(ours: set[Any], theirs: set[Any], is_action: bool, is_nested: bool) -> bool:
    if any(_are_alike(first, second) for first in ours - theirs for second in theirs - ours):
        return True
    if min(len(ours), len(theirs)) < 2:
        return False
    if ours.isdisjoint(theirs):
        return is_action or (len(ours) == len(theirs) and not is_nested)
    if all(isinstance(label, int | float) for label in ours | theirs):
        is_renumbered = {min(ours), min(theirs)} == {0, 1}
        return is_renumbered or (ours in _BINARY_CODINGS and theirs in _BINARY_CODINGS)
    return is_action and len(ours) == len(theirs)


def _are_alike(first: Any, second: Any) -> bool:
    """Whether they are such as "Post" and "postmeno", or "Y" and "yes"."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    short, long = sorted((first.strip().casefold(), second.strip().casefold()), key=len)
    is_abbreviation = long.startswith(short) and bool(long.removeprefix(short).strip(_GRADES))
    return short == long or is_abbreviation or are_synonyms(first, second)


def mixes_binary_codings(summary: Summary) -> Bools:
    """By numeric column: whether every task has two values at most, and some are coded in different ways."""
    uses = [
        ((summary.lowest == min(coding)) & (summary.highest == max(coding))).any(axis=1)
        for coding in _BINARY_CODINGS
    ]
    return (summary.n_distinct <= 2).all(axis=1) & (np.sum(uses, axis=0) > 1)
