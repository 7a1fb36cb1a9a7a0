"""Reading one column, whatever its dtype, as numbers or as categories."""

from __future__ import annotations

import decimal
import numbers
import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, looked_up
from ..errors import TransQError, few, warn

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*|\s*[-+]?(inf|Inf|infinity|Infinity)\s*")
_NEARLY_NUMBER = re.compile(
    r"\s*[<>≤≥~$€£(]?\s*[-+−]?\d[\d.,'’\s]*(?!st$|nd$|rd$|th$)([^\W\d]|[%°/€\s]|(?<=m)[23]|[-.)]$)*"
)
_OPENS_WITH_CODE = re.compile(r"\s*\d+\s*[_.:=)-]\s*[^\W\d_].*")  # 0_no, 2. Severe
_MANY_NUMBERS = 10  # distinct values, which make a measurement and not a set of codes
_EVENT = re.compile(
    r"dead|died|death|deceased|event|yes|y|relapsed?|recurrence|success|responder", re.IGNORECASE
)
_TRUTH = {"false": 0, "true": 1}
_NOT_AVAILABLE = set(". - -- ? na n/a n.a. nan null none missing #n/a unknown".split())  # noqa: SIM905


class Complaint(NamedTuple):
    """Why a column's values should not become dummies unasked."""

    fault: str  # with its remedy, and without the full stop
    column: str

    def error(self, is_term: bool = True) -> TransQError:
        """A term, unlike a reward or a weight, has a second remedy."""
        escape = f", or write C({self.column}) if the values are categories" if is_term else ""
        return TransQError(f"{self.fault}{escape}.")


@dataclass(frozen=True)
class Column:
    """Numbers, or the positions of categories among `levels`. NaN is missing in both."""

    values: Floats
    levels: tuple[Any, ...] | None = None
    complaint: Complaint | None = None  # why it may be used only inside C()

    @property
    def missing(self) -> Bools:
        return np.isnan(self.values)

    @cached_property
    def is_finite(self) -> bool:
        """Whether no value is missing or infinite."""
        return bool(np.isfinite(self.values).all())

    @property
    def is_boolean(self) -> bool:
        return self.levels is not None and all(isinstance(level, bool) for level in self.levels)

    def take(self, positions: Any) -> Column:
        return Column(self.values[positions], self.levels, self.complaint)

    def recode(self, new: Sequence[Any]) -> Floats:
        """Replace each level by its entry in `new`."""
        return looked_up(
            np.array(new, float), np.where(self.missing, -1, self.values).astype(np.int64), np.nan
        )

    def numbers(self) -> Floats | None:
        """The values as numbers, with True as 1; None if some are text."""
        if self.levels is None:
            return self.values
        keys = [_TRUTH.get(str(level).strip().casefold(), label_key(level)) for level in self.levels]
        unreadable = [i for i, key in enumerate(keys) if isinstance(key, str)]
        if np.isin(self.values, unreadable).any():
            return None
        return self.recode([np.nan if isinstance(key, str) else key for key in keys])

    def require_numbers(self, what: str, outcome: str | None = None) -> Floats:
        """The values of a reward or a weight, which must be one number for each row. An `outcome` is named."""
        values = self.numbers()
        if values is not None and values.ndim == 1:
            return values
        if self.complaint:
            raise self.complaint.error(is_term=False)
        found = few(self.present_levels()) if self.levels else "several columns"
        remedy = ""
        if outcome and self.levels:
            labels = self.present_levels()
            label = next((x for x in labels if _EVENT.fullmatch(str(x).strip())), labels[-1])
            remedy = f" Write a condition in its place, such as {outcome} == {label!r}."
        raise TransQError(f"{what} must be numbers or True/False, but holds {found}.{remedy}")

    def categorical(self) -> Column:
        """The same column with each distinct number as a level."""
        if self.levels is not None:
            return self
        codes, uniques = pd.factorize(self.values, sort=True)
        return Column(np.where(codes < 0, np.nan, codes), tuple(plain(u) for u in uniques))

    def codes_among(self, name: str, levels: Sequence[Any], strict: bool = True) -> Floats:
        """Each value's position among the given levels. Another value is an error, or else NaN."""
        own = self.categorical()
        assert own.levels is not None
        position = {label_key(level): i for i, level in enumerate(levels)}
        position |= {level: i for i, level in enumerate(levels)}
        for level in own.levels:  # files of release 0.1.0 hold a byte string's level as "b'text'"
            if isinstance(level, str) and repr(level.encode()) in position:
                position.setdefault(level, position[repr(level.encode())])
        found = [position.get(level, position.get(label_key(level), np.nan)) for level in own.levels]
        codes = own.recode(found)
        unknown = np.isnan(codes) & ~own.missing
        if strict and unknown.any():
            raise TransQError(
                f"{name} has a level that was not seen in fitting: "
                f"{few(own.take(unknown).present_levels())}. The known levels are {few(levels, 10)}. Recode "
                "it, or set it to NaN."
            )
        return codes

    def present_levels(self) -> list[Any]:
        assert self.levels is not None
        return [self.levels[int(i)] for i in np.unique(self.values[~self.missing])]


def plain(value: Any) -> Any:
    """A label as a plain Python value, with 1.0 as 1."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple):
        return tuple(plain(part) for part in value)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def label_key(label: Any) -> Any:
    """What two labels must share to be the same: 1, 1.0, "1" and True do."""
    if isinstance(label, tuple | list):
        return tuple(label_key(part) for part in label)
    if isinstance(label, numbers.Real | decimal.Decimal | np.bool_):
        return int(label) if isinstance(label, numbers.Integral) else float(label)
    text = _text(label) if isinstance(label, bytes) else str(label)
    return float(text) if _NUMBER.fullmatch(text) else text


def _text(value: bytes) -> str:
    """SAS files hold UTF-8 or, if older, Latin-1."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def decoded_cell(value: Any) -> Any:
    """A byte string as text, and one of Stata's missing values .a to .z as NaN."""
    if isinstance(value, bytes):
        return _text(value)
    return np.nan if isinstance(value, pd.io.stata.StataMissingValue) else value


def decoded(values: pd.Series) -> pd.Series:
    """The column with each cell decoded. One that needs no decoding is returned as it is."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = [decoded_cell(level) for level in values.cat.categories]
        if levels == values.cat.categories.tolist():
            return values
        kept = pd.Index(levels, tupleize_cols=False).dropna().unique()
        cells = values.astype(object).map(decoded_cell)
        return pd.Series(pd.Categorical(cells, kept, values.cat.ordered), values.index)
    if pd.api.types.infer_dtype(values) not in ("bytes", "mixed", "mixed-integer"):
        return values
    return pd.Series(np.fromiter(map(decoded_cell, values), object, len(values)), values.index, object)


def natural_key(label: Any) -> tuple[Any, ...]:
    """Sorts numbers by value, and "site 2" before "site 10"."""
    key = label_key(label)
    if isinstance(key, int | float):
        return (0, key, str(label))
    return (
        1,
        [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(label)))],
        str(label),
    )


def factorize(name: str, values: Any) -> tuple[Ints, list[Any]]:
    """Each row's position among the distinct values, or -1 where it is missing or blank."""
    values = from_dictionary(values)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        codes, uniques = categorical.codes, categorical.categories
    else:
        try:
            codes, uniques = pd.factorize(values)
        except (TypeError, NotImplementedError) as error:
            raise TransQError(
                f"Column {name!r} holds lists or other containers, not single values."
            ) from error
    if uniques.dtype.kind in "iu":
        return codes.astype(np.int64), uniques.tolist()
    labels = [plain(u) for u in uniques.tolist()]
    if len(set(map(type, labels))) > 1:  # 7 from one file and "7" from another are one label
        spelt = {str(label): label for label in labels if type(label) in (int, float)}
        labels = [spelt.get(label, label) if isinstance(label, str) else label for label in labels]
    kept: dict[Any, int] = {}
    positions = [-1 if is_blank(label) else kept.setdefault(label, len(kept)) for label in labels]
    return looked_up(positions, codes), list(kept)


def is_blank(value: Any) -> bool:
    """Whether a single value is missing, or text with nothing in it."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or value is pd.NA or bool(value != value)


def from_dictionary(values: Any) -> Any:
    """An Arrow dictionary column as a pandas categorical; any other column as it is."""
    arrow_type = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
    if not hasattr(arrow_type, "ordered"):
        return values
    categorical = pd.Categorical(values.array.__arrow_array__().to_pandas())
    if not categorical.ordered:  # its order is that of first appearance, which depends on the rows' order
        categorical = categorical.reorder_categories(categorical.categories.sort_values())
    return pd.Series(categorical)


def read_column(name: str, values: Any, *, labels: bool = False) -> Column:
    """Read a Series, array or list. With `labels`, text such as "10 mg" is taken to be a category."""
    if isinstance(values, list):
        simple = all(type(v) in (float, int, np.float64, np.int64) and not _overflows(v) for v in values)
        values = np.array(values, dtype=float) if simple else pd.Series(values, dtype=object)
    values = from_dictionary(values)
    dtype = values.dtype
    is_category = isinstance(dtype, pd.CategoricalDtype)
    if not is_category and dtype.kind in "iuf":
        if isinstance(dtype, np.dtype):
            return Column(np.asarray(values.values if isinstance(values, pd.Series) else values, dtype=float))
        return Column(values.to_numpy(dtype=float, na_value=np.nan))
    if dtype.kind == "c":
        raise TransQError(f"Column {name!r} holds complex numbers. Use their real part or modulus.")

    codes, uniques = factorize(name, values)
    found = Column(np.where(codes < 0, np.nan, codes), tuple(uniques))
    is_binary = all(isinstance(u, int) and u in (0, 1) for u in uniques)
    if uniques and is_binary and any(isinstance(value, bool | np.bool_) for value in values):
        return Column(found.recode(uniques), (False, True))
    levels = [u if isinstance(u, str | int | float) else str(u) for u in uniques]
    counts = np.bincount(codes[codes >= 0], minlength=len(uniques))
    if is_category:
        warn_of_near_duplicates(name, levels)
        if dtype.ordered:
            _warn_of_spelling_order(name, levels)
        is_doubtful = not labels and _are_partly_numbers(levels)
        complaint = _complaint(name, levels, counts, labels) if is_doubtful else None
        return Column(found.values, tuple(levels), complaint)
    keys = [label_key(u) for u in uniques]
    if all(isinstance(key, int | float) for key in keys):
        if any(map(_overflows, keys)):
            raise TransQError(f"Column {name!r} holds a whole number that is too large to compute with.")
        _warn_of_merged_codes(name, uniques, keys)
        return Column(found.recode(keys))

    order = sorted(range(len(levels)), key=lambda i: (isinstance(levels[i], str), levels[i]))
    complaint = _complaint(name, uniques, counts, labels)
    warn_of_near_duplicates(name, levels)
    return Column(found.recode(np.argsort(order).tolist()), tuple(levels[i] for i in order), complaint)


def _overflows(number: Any) -> bool:
    return isinstance(number, int) and abs(number) > sys.float_info.max


def _are_partly_numbers(levels: list[Any]) -> bool:
    """Whether categories are numbers with a label here and there, as Stata and SPSS give for 999 = "Refused".

    A few numbers written as text, such as "1", "2" and "3+", are ordinary categories.
    """
    n_numbers = sum(not isinstance(label_key(level), str) for level in levels)
    are_typed = any(not isinstance(level, str) for level in levels)
    return n_numbers < len(levels) and (are_typed or n_numbers >= _MANY_NUMBERS)


def _nearly_numbers(uniques: list[Any]) -> Bools:
    """Which are text such as "1,5" or "12 kg". Not so "0_no", nor "1 mild" and "2 severe", whose words differ."""
    nearly = [
        isinstance(u, str) and _NEARLY_NUMBER.fullmatch(u) and not _OPENS_WITH_CODE.fullmatch(u)
        for u in uniques
    ]
    parts = [
        re.fullmatch(r"\s*\d+ +([^\W\d_]{2}.*)", u)
        for u, is_near in zip(uniques, nearly, strict=True)
        if is_near
    ]
    are_named_codes = len(parts) > 1 and all(parts) and len({part[1] for part in parts if part}) == len(parts)
    return np.array([bool(is_near) and not are_named_codes for is_near in nearly])


def _warn_of_spelling_order(name: str, levels: list[Any]) -> None:
    """Warn of ordered categories that were sorted as text, as SPSS files and Stata's encode leave them."""
    are_alike = len({re.sub(r"\d+", "", str(level)) for level in levels}) == 1
    if are_alike and levels == sorted(levels, key=str) and levels != sorted(levels, key=natural_key):
        warn_of_order(name, levels)


def warn_of_order(name: str, levels: list[Any]) -> None:
    warn(
        f"The categories of column {name!r} are ordered {few(levels, 8)}, against the numbers in them. That order "
        "is used. To follow the numbers, make the column plain text with .astype(str), or reorder its categories."
    )


def _complaint(name: str, uniques: list[Any], counts: Ints, labels: bool) -> Complaint | None:
    """Why these values should not become dummies unasked, if there is a reason."""
    if not all(isinstance(u, str | numbers.Number) for u in uniques):
        kinds = {type(u).__name__ for u in uniques if not isinstance(u, str | numbers.Number)}
        fault = f"Column {name!r} holds {' and '.join(sorted(kinds))} values such as {few(uniques, 2)}"
        example = "days since entry, say"
        if kinds & {"Timedelta", "timedelta"}:
            example = f"data[{name!r}] = data[{name!r}] / pd.Timedelta(days=1)"
        elif kinds & {"Timestamp", "datetime"}:
            example = f"days since entry, as in (data[{name!r}] - data['entry']).dt.days"
        return Complaint(f"{fault}. Turn them into numbers ({example})", name)
    number = np.array([not isinstance(label_key(u), str) for u in uniques])
    nearly = np.zeros(len(uniques), bool) if labels else _nearly_numbers(uniques)
    absent = np.array([str(u).strip().casefold() in _NOT_AVAILABLE for u in uniques])
    numeric = number | nearly
    most_rows = 2 * counts[numeric].sum() > counts[~absent].sum()
    # An assay that is often "<LOD" has text in most rows, and numbers for most of its values.
    most_values = numeric.sum() >= _MANY_NUMBERS and 2 * numeric.sum() > len(uniques)
    if not most_rows and not most_values:
        return None
    odd = [u for u, is_number in zip(uniques, number, strict=True) if not is_number]
    fault = f"Column {name!r} is mostly numbers but holds text: {few(odd)}"
    return Complaint(f"{fault}. Convert it to numbers (pandas.read_csv takes na_values= and decimal=)", name)


def _warn_of_merged_codes(name: str, labels: list[Any], keys: list[Any]) -> None:
    """Warn of text such as "1.1" and "1.10", which is one number but may be two codes."""
    spellings = defaultdict(set)
    for label, key in zip(labels, keys, strict=True):
        if isinstance(label, str):
            spellings[key].add(label.strip().removesuffix(".0"))
    merged = [label for label, key in zip(labels, keys, strict=True) if len(spellings[key]) > 1]
    if merged:
        warn(
            f"Column {name!r} is read as numbers, so some of these count as the same: {few(merged, 6)}. If "
            "they are different codes, put a letter before each.",
            topic=f"merged codes in {name}",
        )


def warn_of_near_duplicates(name: str, labels: Iterable[Any]) -> None:
    """Warn of labels that differ only in case or outer spaces."""
    groups = defaultdict(list)
    for label in labels:
        text = str(label)
        if not (text.isascii() and text.isprintable()):
            text = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", text)))
        groups[text.strip().casefold()].append(label)
    alike = [label for group in groups.values() if len(group) > 1 for label in group]
    if alike:
        warn(
            f"Column {name!r} has labels that differ only in case, outer spaces or encoding: "
            f"{few(alike, 6)}. They are treated as different; use .str.strip().str.lower() if they are the "
            "same.",
            topic=f"similar labels in {name}",
        )
