"""The largest design that will be built."""

from __future__ import annotations

import math
import os

from ..errors import TransQError

MOST_COLUMNS = 12_000
MOST_GIGABYTES = 4.0  # of one stage's dense design
MOST_SPLINE_COLUMNS = 1000  # patsy's splines take time cubic in this
MOST_SETTING_LENGTH = 1_000_000  # of a list or a text that a formula builds
_VARIABLE = "TRANSQ_DESIGN_LIMIT"
_REMEDY = f"Setting the environment variable {_VARIABLE}=2 doubles the limits."


def _scale() -> float:
    try:
        scale = float(os.environ.get(_VARIABLE, "1"))
    except ValueError:
        scale = math.nan
    if not scale > 0:
        raise TransQError(f"The environment variable {_VARIABLE} must be a positive number.")
    return scale


def check_design(n_rows: int, n_columns: int, cause: str) -> None:
    """Refuse a design beyond the limits. `cause` is a sentence on what makes it large."""
    scale, gigabytes = _scale(), 8e-9 * n_rows * n_columns
    if n_columns > MOST_COLUMNS * scale or gigabytes > MOST_GIGABYTES * scale:
        raise TransQError(
            f"The design is too large: {n_rows:,} rows by {n_columns:,} columns ({gigabytes:,.1f} GB of "
            f"memory), where the limits are {MOST_COLUMNS * scale:,.0f} columns and "
            f"{MOST_GIGABYTES * scale:g} GB. {cause} {_REMEDY}"
        )


def check_expansion(n_terms: int) -> None:
    """Refuse a formula that would take long to expand. The count includes repeats, hence the margin."""
    most = MOST_COLUMNS * _scale()
    if n_terms > 4 * most:
        raise TransQError(
            f"The design is too large: the formula expands to about {n_terms:,} terms, where the limit is "
            f"{most:,.0f} columns. Cross fewer terms. {_REMEDY}"
        )


def check_margins(cost: float) -> None:
    """Refuse interactions of so high an order that centring them on their margins would take minutes.

    A term of k variables has 2^k margins, and costs the square of that. The limit is what the most columns
    would cost if each were a five-way interaction.
    """
    if cost > MOST_COLUMNS * 4**5 * _scale():
        raise TransQError(
            "The design is too large: its interactions are of too high an order. Cross fewer variables, or "
            f"write a product as one term, as in I(x * z * w). {_REMEDY}"
        )


def check_spline(n_rows: int, n_columns: int) -> None:
    if n_columns > MOST_SPLINE_COLUMNS * _scale():
        raise TransQError(
            f"The design is too large: a spline or polynomial has {n_columns:,} columns, where the limit is "
            f"{MOST_SPLINE_COLUMNS * _scale():,.0f}. Lower its df or degree. {_REMEDY}"
        )
    check_design(n_rows, n_columns, "A spline's df is its number of columns.")


def check_length(length: float) -> int:
    if length > MOST_SETTING_LENGTH:
        raise ValueError(f"it builds a list or a text of over {MOST_SETTING_LENGTH:,} items")
    return int(length)
