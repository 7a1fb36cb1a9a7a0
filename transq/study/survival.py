"""`Surv(time, event, tau=)`: each stage's part of the time lived before tau, and who is censored."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats
from ..errors import TransQError, count, few
from ..trajectories import Trajectories
from .specification import Specification

_ROUNDING = 1e-9  # of tau, within which a sum of times has reached it


class Survival(NamedTuple):
    """Arrays are subjects by stages."""

    time: Floats  # the part before tau; NaN where unknown
    is_censored: Bools
    is_beyond: Bools  # the row begins at or after tau
    elapsed: Floats  # before the row
    tau: float


def is_survival(models: Specification) -> bool:
    return any(model.response and model.response.is_survival for model in models)


def read_survival(found: Trajectories, models: Specification) -> Survival:
    """With e the time spent in earlier rows, a row's reward is `min(time, tau - e)`.

    It is censored if the subject has not died, has no later row, and has not reached tau.
    """
    values, present = np.full((3, *found.positions.shape), np.nan), found.positions >= 0
    for t, model in enumerate(models):
        subjects, rows = found.rows(t)
        assert model.response is not None
        values[:, subjects, t] = model.response.evaluate(rows, []).column.values.T
    time, died, taus = values
    limits = np.unique(taus[np.isfinite(taus)])
    if len(limits) > 1:
        raise TransQError(f"tau is counted from entry, so every stage needs the same one, not {few(limits)}.")
    tau = float(limits[0]) if limits.size else np.nan
    goes_on = np.column_stack([present[:, 1:], np.zeros(len(present), bool)])
    _check_deaths(found, died, goes_on)

    spent = np.where(present, time, 0.0)
    elapsed = np.column_stack([np.zeros(len(spent)), np.cumsum(spent, axis=1)[:, :-1]])
    reaches_tau = elapsed + time >= tau * (1 - _ROUNDING)
    is_beyond = present & np.logical_or.accumulate(elapsed >= tau * (1 - _ROUNDING), axis=1)
    is_censored = (died == 0) & ~goes_on & ~reaches_tau & np.isfinite(elapsed)
    return Survival(np.minimum(time, tau - elapsed), is_censored, is_beyond, elapsed, tau)


def _check_deaths(found: Trajectories, died: Floats, goes_on: Bools) -> None:
    """A subject's last row says whether it died. Earlier rows may repeat that only if everyone's do."""
    revived = (died == 1) & goes_on
    varies = np.fmin.reduce(died, axis=1) < np.fmax.reduce(died, axis=1)
    if revived.any() and varies.any():
        raise TransQError(
            f"In Surv(), {count(int(revived.any(axis=1).sum()), 'subject')} died and yet went on to a later stage "
            f"({found.table.describe(found.positions[revived])}). The event is 1 only for a death, not for a "
            "response or the end of a stage."
        )
