"""Telling a subject whose trajectory has ended from one who has dropped out. Arrays are subjects by stages."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats
from ..errors import TransQError, count, show, warn
from .prepared import Prepared

_FEWEST_GOING_ON = 8  # rows; with fewer, that they all have one reward may be chance
_LEVEL = 0.001  # the chance of a false alarm that drop-outs are endings


def ends_by_event(prepared: Prepared, t: int, stays: Bools) -> Bools:
    """By subject. If all rows that go on have one and the same outcome, another is an event that ends a trajectory.

    So is whatever `final()` reads. `stays` marks the rows with an action or a reward.
    """
    found, (outcomes, is_recorded) = prepared.trajectories, _outcomes(prepared, t)
    stages = np.arange(stays.shape[1] - 1) if found.layout.is_long else np.array([t])
    going_on = outcomes[:, stages][stays[:, stages + 1]]
    going_on, is_event = going_on[np.isfinite(going_on)], np.zeros(len(outcomes), bool)
    if len(going_on) >= _FEWEST_GOING_ON and not np.ptp(going_on):
        is_event = is_recorded[:, t] & (outcomes[:, t] != going_on[0])
    has_next = found.positions[:, t + 1] >= 0
    if (is_padded := is_event & has_next).any():
        raise TransQError(
            f"At stage {show(found.layout.stages[t + 1])}, {count(int(is_padded.sum()), 'subject')} with no action "
            f"and no reward ({found.table.describe(found.positions[is_padded, t + 1])}) would count as dropped out, "
            "but had an outcome before that nobody who went on had. If that is an ending, such as a death, remove "
            "their rows after it."
        )
    reward = prepared.codings[t].model.response
    return ~has_next if reward and reward.is_final else is_event


def _outcomes(prepared: Prepared, t: int) -> tuple[Floats, Bools]:
    """The rewards, and which are recorded. For `final(y)`, a code for each row's y, in which a blank has one too."""
    found, reward = prepared.trajectories, prepared.codings[t].model.response
    names = {variable.name for variable in reward.variables if variable.is_final} if reward else set()
    if len(names) == 1:
        codes, _ = found.table.codes(*names)
        codes = np.where(found.positions >= 0, codes[found.positions], -1)
        return codes.astype(float), codes >= 0
    rewards = prepared.by_subject([stage.reward for stage in prepared.arrays.stages], np.nan)
    return rewards, np.isfinite(rewards)


def warn_of_endings(prepared: Prepared, t: int, goes_on: Bools, stops: Bools) -> None:
    """If a share s stop at random, the k outermost rewards are all theirs with a chance below `(k + 1) s^k`."""
    reward, subjects = prepared.arrays.stages[t].reward, prepared.subjects[t]
    usual, last = reward[goes_on[subjects]], reward[stops[subjects]]
    if len(usual) >= _FEWEST_GOING_ON:
        n_apart = int(((last < usual.min()) | (last > usual.max())).sum())
        if (n_apart + 1) * (len(last) / (len(last) + len(usual))) ** n_apart < _LEVEL:
            warn(
                f"At stage {show(prepared.trajectories.layout.stages[t])}, {count(n_apart, 'subject')} stopped after a "
                "reward unlike that of anyone who went on, and count as drop-outs. If that is an ending, such as a "
                "death, give each a last row with no action and a reward of 0."
            )
