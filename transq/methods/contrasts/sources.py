"""Telling the sources whose contrasts resemble the target's from the rest."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Bools, Floats

_ROUNDS, _STEP = 20, 0.3  # small steps, so that the set grows outward from the target


def near_sources(precision: Floats, score: Floats) -> Bools:
    """By task, whether it is more likely to share the target's contrasts than to have unrelated ones.

    The arrays are tasks by columns, over all stages, and the columns are taken as independent. A source's Bayes
    factor compares its scores with those of the target and of the other near sources:

        log factor = evidence(others + source) - evidence(others) - evidence(source)
    """
    squares = np.maximum((precision**2).sum(axis=0), 1e-300)
    # Each column's variance by the method of moments, less two standard errors so that noise columns drop out.
    variance = np.maximum((score**2 - precision).sum(axis=0) - 2 * np.sqrt(2 * squares), 0) / squares

    def evidence(precision: Floats, score: Floats) -> Floats:
        return (variance * score**2 / (1 + variance * precision) - np.log1p(variance * precision)).sum(
            axis=1
        ) / 2

    chance, share = np.zeros(len(score)), 0.5
    chance[0] = 1
    for round_ in range(_ROUNDS):
        others = [chance @ values - chance[:, None] * values for values in (precision, score)]
        factor = (
            evidence(others[0] + precision, others[1] + score)
            - evidence(*others)
            - evidence(precision, score)
        )
        chance[1:] += _STEP * (special.expit(factor + special.logit(share)) - chance)[1:]
        if round_ >= _ROUNDS // 2:
            share = chance.sum() / (len(chance) + 1)
    return chance > 0.49  # a source that nothing is known about counts as near
