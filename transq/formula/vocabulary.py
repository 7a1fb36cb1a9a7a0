"""The labels that formulas compare columns with, and how a fit's columns were coded.

`renal != 'yes'` is true of every row in a column of "Yes" and "No". So each label must occur in the fitted
data, and new rows must be coded as those were.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import TransQError, few, nearest, warn
from ..trajectories import Column, Table, label_key
from ..trajectories.codes import Limits, code_limits, warn_of_codes
from .comparisons import Comparison, comparisons
from .expression import Expression

_MOST_LABELS = 50  # a column with more may identify subjects, so a fit does not list them
_MOST_CODES = 12  # numbers with no more distinct values than this are taken for codes
_SYNONYMS = ({"yes", "y", "true"}, {"no", "n", "false"}, {"female", "f", "woman"}, {"male", "m", "man"})


@dataclass(frozen=True)
class Vocabulary:
    """What a fit knows of its columns' coding. It holds no subject's values, beyond the labels of categories."""

    labels: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # by the code of what is compared
    flags: tuple[str, ...] = ()  # numeric columns that held only 0 and 1
    limits: dict[str, Limits] = field(default_factory=dict)  # by numeric column

    @classmethod
    def learn(
        cls, table: Table, expressions: Collection[Expression], growing: Collection[str] = ()
    ) -> Vocabulary:
        """Refuse a label that its column never holds. In the `growing` columns it may yet come: they only warn."""
        labels: dict[str, tuple[Any, ...]] = {}
        for comparison in comparisons(expressions):
            held = _held(comparison, table)
            _check_presence(comparison, table, held, may_come=comparison.column in growing)
            if _is_coded(comparison, held) or (_has_text(held) and len(held) <= _MOST_LABELS):
                known = labels.get(comparison.subject.code, ())
                labels[comparison.subject.code] = tuple(dict.fromkeys([*known, *held, *comparison.labels]))
        columns = {v.name: table.column(v.name) for expression in expressions for v in expression.variables}
        numeric = {name: column for name, column in columns.items() if column.levels is None}
        flags = tuple(name for name, column in numeric.items() if _is_flag(column))
        return cls(labels, flags, {name: code_limits(column.values) for name, column in numeric.items()})

    def of(self, expressions: Collection[Expression]) -> Vocabulary:
        """The part that these expressions need."""
        codes = {comparison.subject.code for comparison in comparisons(expressions)}
        names = {v.name for expression in expressions for v in expression.variables}
        return Vocabulary(
            {code: labels for code, labels in self.labels.items() if code in codes},
            tuple(name for name in self.flags if name in names),
            {name: limits for name, limits in self.limits.items() if name in names},
        )

    def check(
        self,
        table: Table,
        terms: Iterable[Expression],
        conditions: Iterable[Expression],
        skip: Collection[str],
    ) -> None:
        """Refuse new rows whose compared columns are coded otherwise, and warn of numbers that may be."""
        terms, conditions = list(terms), list(conditions)
        tests = comparisons(conditions)
        every = [*comparisons(terms), *tests]
        for comparison in every:
            if comparison.column in table and comparison.column not in skip:
                self._check_labels(comparison, table, tests)
        names = {v.name for expression in (*terms, *conditions) for v in expression.variables}
        compared = {comparison.column for comparison in every}
        for name in (name for name in self.limits if name in names and name in table and name not in skip):
            column = table.column(name)
            if column.levels is None and not warn_of_codes(name, column.values, self.limits[name]):
                others = np.unique(column.values[(column.values < 0) | (column.values > 1)])
                if name in self.flags and name not in compared and others.size:
                    text = f"Column {name!r} held only 0 and 1 in fitting, but here has {few(others)}."
                    warn(f"{text} Check that it is coded in the same way.", topic=f"{name} is no flag")

    def _check_labels(self, comparison: Comparison, table: Table, conditions: list[Comparison]) -> None:
        values, known = comparison.values(table).present_levels(), self.labels.get(comparison.subject.code)
        if known is not None:
            keys = set(map(label_key, known))
            strange = [value for value in values if label_key(value) not in keys]
        else:  # the coding is not known, but a contraindication must not lapse over a spelling
            known = tuple(
                label for c in conditions if c.subject.code == comparison.subject.code for label in c.labels
            )
            strange = [value for value in values if known and _is_near_miss(value, known)]
        if not strange:
            return
        text = (
            f"Column {comparison.column!r} has {few(strange)}, which is not coded as {comparison.within} "
            f"expects. {nearest(strange[0], known)}"
        )
        # A further number may be a further count, and a pattern is meant for texts that were not foreseen.
        is_yes_or_no = len(known) <= 2 and comparison in conditions
        if comparison.pattern or not (_has_text([*known, *strange]) or is_yes_or_no):
            warn(text, topic=f"new values in {comparison.column}")
        else:
            raise TransQError(text)


def _check_presence(comparison: Comparison, table: Table, held: list[Any], may_come: bool) -> None:
    term, column = comparison.within, comparison.column
    if comparison.matches_no_row(table):
        warn(
            f"The pattern in {term} matches no row. Column {column!r} holds {few(held)}.",
            f"{term} never matches",
        )
    if absent := _never_held(comparison, held):
        text = f"{term} compares with {few(absent)}, which column {column!r} never holds. {nearest(absent[0], held)}"
        if not may_come:
            raise TransQError(f"{text} If it can occur, declare it: pandas.Categorical(..., categories=).")
        warn(text, topic=f"{term} never holds")


def _held(comparison: Comparison, table: Table) -> list[Any]:
    """The values that occur or are declared. A column of only 0s or only 1s could hold the other."""
    held = list(comparison.values(table).levels or ())
    if set(held) <= {0, 1}:
        held += [flag for flag in (0, 1) if flag not in held]
    return [*held, *(fill for fill in comparison.fills if fill not in held)]


def _never_held(comparison: Comparison, held: list[Any]) -> list[Any]:
    """The absent labels. A number may be absent by chance, so it counts only among a few codes, all absent."""
    keys = set(map(label_key, held))
    # A float32 column holds 0.1 as 0.10000000149.
    keys |= {float(str(np.float32(key))) for key in keys if isinstance(key, float) and abs(key) < 1e38}
    absent = [label for label in comparison.labels if label_key(label) not in keys]
    if _has_text([*held, *absent]):
        return absent
    return absent if _is_coded(comparison, held) and len(absent) == len(comparison.labels) else []


def _is_coded(comparison: Comparison, held: list[Any]) -> bool:
    return comparison.subject.is_column and len(held) <= _MOST_CODES


def _has_text(labels: Iterable[Any]) -> bool:
    return any(isinstance(label_key(label), str) for label in labels)


def _is_near_miss(value: Any, labels: tuple[Any, ...]) -> bool:
    """Whether it is none of the labels, but another spelling of one, or of another kind than all."""
    if label_key(value) in map(label_key, labels):
        return False
    is_other_kind = all(_has_text([label]) != _has_text([value]) for label in labels)
    return is_other_kind or any(_folded(value) == _folded(x) or are_synonyms(value, x) for x in labels)


def are_synonyms(first: Any, second: Any) -> bool:
    """Whether they are such as "Y" and "Yes"."""
    pair = {_folded(first), _folded(second)}
    return len(pair) == 2 and any(pair <= family for family in _SYNONYMS)


def _folded(label: Any) -> str:
    return str(label).strip().casefold()


def _is_flag(column: Column) -> bool:
    may_be = not {0, 1}.isdisjoint(column.values[:20].tolist())
    return may_be and set(np.unique(column.values[~column.missing])) == {0, 1}
