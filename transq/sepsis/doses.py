"""From doses of fluid and vasopressor to nine actions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import TransQError, few, show, warn
from .reward import check_interval

GRADES = ("low", "medium", "high")
ACTIONS = [f"{fluid}/{vasopressor}" for fluid in GRADES for vasopressor in GRADES]
LEVELS = (1, 2, 3, 4, 5)
LEVEL_CUTS = (2.0, 3.0)  # levels 1 and 2 are low, 3 is medium, 4 and 5 are high

Cuts = tuple[float, float]


def action_codes(fluid: Floats, vasopressor: Floats, fluid_cuts: Cuts, vasopressor_cuts: Cuts) -> Ints:
    """Positions in `ACTIONS`. A dose equal to a cut takes the lower grade."""
    grades = np.searchsorted(fluid_cuts, fluid), np.searchsorted(vasopressor_cuts, vasopressor)
    return np.asarray(len(GRADES) * grades[0] + grades[1], np.int64)


def find_cuts(name: str, values: Floats, doses: Any) -> Cuts:
    """The largest low dose and the largest medium dose of one column."""
    if (values < 0).any():
        raise TransQError(f"Column {name!r} has negative doses: {few(np.unique(values[values < 0]))}.")
    if isinstance(doses, Mapping):
        if name not in doses:
            raise TransQError(f"doses has no cuts for {name!r}. Give (largest low, largest medium) for it.")
        return check_interval(f"The cuts of {name!r}", doses[name])
    if not isinstance(doses, str) or doses not in ("raw", "levels"):
        raise TransQError(f"doses must be 'raw', 'levels' or a dict of cuts, not {show(doses)[:80]}.")
    return _quartile_cuts(name, values) if doses == "raw" else _level_cuts(name, values)


def _level_cuts(name: str, values: Floats) -> Cuts:
    others = np.setdiff1d(values, LEVELS)
    if others.size:
        remedy = (
            "Add 1 to levels that count from 0" if others.tolist() == [0] else "For amounts, use doses='raw'"
        )
        raise TransQError(f"Column {name!r} must hold the levels 1 to 5, but has {few(others)}. {remedy}.")
    return LEVEL_CUTS


def _quartile_cuts(name: str, values: Floats) -> Cuts:
    """Level 1 is no drug and levels 2 to 5 are the quarters of the other doses. Tied doses go by their mid-rank."""
    given, counts = np.unique(values[values > 0], return_counts=True)
    looks_like_levels = bool(given.size) and np.isin(given, LEVELS).all()
    hint = "If these are levels, number them 1 to 5 and pass doses='levels'."
    if len(given) < 2:
        raise TransQError(
            f"Column {name!r} has too few distinct doses above 0 to split at their quartiles. "
            + (hint if looks_like_levels else "Give its cuts in doses=.")
        )
    if looks_like_levels:
        warn(f"Column {name!r} is read as amounts, but holds only whole numbers up to 5. {hint}")
    ranks = np.cumsum(counts) - (counts - 1) / 2
    low, medium = (float(given[4 * ranks <= quarters * counts.sum()].max(initial=0)) for quarters in (1, 2))
    # Ties can leave no dose in the second quarter. Its cut then lies in the gap.
    return low, medium if medium > low else (low + float(given[given > low][0])) / 2
