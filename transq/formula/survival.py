"""`Surv(time, event, tau=)` and `Surv(start, stop, event, tau=)` on a formula's left side."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import few
from ..trajectories import read_column
from ..trajectories.columns import plain

# Names for a column that is 0 for the event, such as CDISC's CNSR. "cens" is as often 1 for the event.
MARKS_CENSORING = re.compile(r"(.*[_.])?(cnsr|censor|censored|censoring)([_.].*|\d+)?", re.IGNORECASE)


def survival(time: Any, *others: Any, time2: Any = None, event: Any = None, tau: Any = None) -> Floats:
    """The columns time spent, event and tau. The study makes rewards and censoring weights of them."""
    given = [each for each in (*others, time2, event) if each is not None]
    if given and tau is None and np.ndim(given[-1 if event is None else 0]) == 0:
        tau = given.pop(-1 if event is None else 0)
    if len(given) not in (1, 2):
        raise ValueError("write Surv(time, event, tau=) or Surv(start, stop, event, tau=)")
    if not isinstance(tau, int | float) or isinstance(tau, bool) or not 0 < tau < np.inf:
        raise ValueError("it needs a positive tau=, the time since entry up to which survival is counted")
    time = _numbers(time, "The time")
    if len(given) == 2:
        time = _numbers(given[0], "The stop") - time
    if (time < 0).any():
        what = "some rows stop before they start" if len(given) == 2 else "some times are negative"
        raise ValueError(f"{what} ({few(np.unique(time[time < 0]))})")
    time, event = np.broadcast_arrays(time, _event(given[-1]))
    return np.where(np.isnan(time + event)[:, None], np.nan, np.column_stack([time, event, 0 * time + tau]))


def _numbers(values: Any, what: str, name: Any = None) -> Floats:
    return read_column("", pd.Series(values)).require_numbers(f"{what} in Surv()", name)


def _event(given: Any) -> Floats:
    name = getattr(given, "name", None) or "status"
    event = _numbers(given, "The event", name)
    codes = np.unique(event[~np.isnan(event)])
    if not np.isin(codes, (0, 1)).all():
        condition = f"{name} == 0" if MARKS_CENSORING.fullmatch(name) else f"{name} == {plain(codes[-1])}"
        raise ValueError(
            f"the event holds {few(map(plain, codes))}, but must be 1 for a death and otherwise 0. Write a "
            f"condition, such as {condition}"
        )
    return event


def arguments_of(code: str) -> dict[str, str]:
    """The code of a call's `time` and `event`, and of its `start` if it has one."""
    call = ast.parse(code, mode="eval").body
    assert isinstance(call, ast.Call)
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    given = [*call.args, *(named[name] for name in ("time", "time2", "event") if name in named)]
    if "tau" not in named and len(call.args) > 2:
        del given[len(call.args) - 1]
    roles = ("start", "time", "event")[-len(given) :]
    return dict(zip(roles, map(ast.unparse, given), strict=False))
