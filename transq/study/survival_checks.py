"""Warnings of times and events that `Surv()` can read, but probably not as the analyst means them.

Arrays are subjects by stages, and hold the values as they were given.
"""

from __future__ import annotations

import numpy as np

from ..arrays import FEWEST_TO_TELL, Floats
from ..errors import count, holding_warnings, warn
from ..formula import Expression
from ..formula.survival import MARKS_CENSORING
from ..trajectories import Trajectories
from .specification import Specification

_NEARLY_ALL = 0.9
_MISTYPED = 0.01  # the share of rows that may break a rule by mistake
_JUST_ABOVE = 1.5  # times the earlier stage's time


def warn_of_survival_columns(found: Trajectories, models: Specification) -> None:
    parts = [model.response.survival_parts for model in models if model.response]
    start, time, event = (
        _values(found, [each.get(role) for each in parts]) for role in ("start", "time", "event")
    )
    for each in dict.fromkeys(each["event"].name for each in parts if each["event"].is_column):
        if MARKS_CENSORING.fullmatch(each):
            warn(
                f"Surv() takes {each} = 1 for an event, but a column of that name is usually 1 for the censored, as "
                f"CDISC's CNSR is. If so, write {each} == 0 in its place. If 1 is the event, write {each} == 1."
            )
    _warn_of_blanks(time, event, parts[-1]["time"].name, parts[-1]["event"].name)
    if "start" in parts[0]:
        _warn_of_gaps(start, time, parts[-1]["start"].name)
    elif len(parts) > 1:
        _warn_of_running_times(time, [each["time"].name for each in parts], found.layout.is_long)


def _values(found: Trajectories, expressions: list[Expression | None]) -> Floats:
    values = np.full(found.positions.shape, np.nan)
    for t, expression in enumerate(expressions):
        if expression is not None and expression.variables:
            subjects, rows = found.rows(t)
            with holding_warnings():
                values[subjects, t] = expression.evaluate(rows, []).column.numbers()
    return values


def _warn_of_blanks(time: Floats, event: Floats, time_name: str, event_name: str) -> None:
    """Of a time to death, or a mark of it, that is blank for the survivors. Only a subject's last row counts."""
    is_recorded = np.isfinite(time) | np.isfinite(event)
    last = time.shape[1] - 1 - np.argmax(is_recorded[:, ::-1], axis=1)
    time, event = (values[np.arange(len(last)), last] for values in (time, event))
    lacks_time, lacks_event = np.isnan(time) & (event == 0), np.isfinite(time) & np.isnan(event)
    censored = np.isfinite(time) & (event == 0)
    for name, lacks, remedy in (
        (time_name, lacks_time, "their time to the last follow-up"),
        (event_name, lacks_event, "0, if they were alive when last seen"),
    ):
        if lacks.sum() >= max(3, _NEARLY_ALL * (lacks | censored).sum()):
            warn(
                f"{name} is missing for {count(int(lacks.sum()), 'subject')} without a recorded event. So the rows "
                f"that are left out are the censored ones, and survival is far underestimated. Fill in {remedy}."
            )


def _warn_of_gaps(start: Floats, stop: Floats, name: str) -> None:
    """A subject's rows must start at 0 and follow on from each other, since tau is counted over their lengths."""
    expected = np.column_stack([np.zeros(len(stop)), stop[:, :-1]])
    is_off = np.abs(start - expected) > 1e-6 * np.nanmax(np.abs(stop), initial=0)
    if is_off.any():
        warn(
            f"For {count(int(is_off.any(axis=1).sum()), 'subject')}, {name} is not 0 in the first row, or not the stop "
            "of the row before. Only the time within the rows counts toward tau: a late entry is not taken as left "
            "truncation, and a gap is not taken as time lived."
        )


def _warn_of_running_times(time: Floats, names: list[str], is_long: bool) -> None:
    """Of a time that is counted from entry, or that is the subject's total on every row.

    A time since entry is never below the one before. That is evidence only if some durations would have been: as
    many as shuffling the subjects gives, or as lie just above the one before.
    """
    pairs = [
        pair[np.isfinite(pair).all(axis=1)].T for pair in (time[:, t : t + 2] for t in range(len(names) - 1))
    ]
    earlier, later = np.hstack(pairs)
    if len(later) < FEWEST_TO_TELL:
        return
    name = names[1]
    if np.mean(later == earlier) >= _NEARLY_ALL and len(np.unique(later)) >= FEWEST_TO_TELL / 2:
        warn(
            f"Nearly every subject has the same {name} at each stage, so it may be the total time, which then counts "
            "more than once. Surv() needs the time spent in each stage: write Surv(start, stop, event, tau=)."
        )
    elif np.mean(later < earlier) <= _MISTYPED and sum(map(_expected_below, pairs)) >= FEWEST_TO_TELL:
        spent = f"{name} - lag({name}, fill=0)" if is_long else f"{name} - {names[0]}"
        warn(
            f"{name} is never below the earlier stage's time, so it may be the time since entry, and the earlier "
            f"stages then count more than once. Surv() needs the time spent in each stage: write {spent} in its place."
        )


def _expected_below(pair: Floats) -> float:
    """A time that many share is a scheduled one, and says nothing of those around it."""
    earlier, later = pair
    if not later.size:
        return 0.0
    shuffled = np.searchsorted(np.sort(later), earlier).sum() / len(later)
    near = later[(later > earlier) & (later <= _JUST_ABOVE * earlier)]
    return float(shuffled + len(near) - np.unique(near, return_counts=True)[1].max(initial=0))
