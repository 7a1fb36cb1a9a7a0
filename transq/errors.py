"""The package's error and warning, and the helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any, NamedTuple

_PACKAGE = os.path.dirname(__file__) + os.sep


class TransQError(ValueError):
    """A mistake in the data, a formula or an argument. The message names the cause."""


class TransQWarning(UserWarning):
    """Something the analyst should know before trusting a result."""


def user_frame() -> tuple[FrameType, int]:
    """The nearest calling frame outside the package, and its distance from our caller."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


class Notice(NamedTuple):
    """A warning that has not been issued. Those with one topic differ only in their counts and examples."""

    text: str
    topic: str | None = None


_HELD: ContextVar[list[Notice] | None] = ContextVar("held warnings", default=None)


def warn(text: str, topic: str | None = None) -> None:
    """Issue a `TransQWarning` that points at the user's line, unless warnings are being held."""
    held = _HELD.get()
    if held is None:
        warnings.warn(text, TransQWarning, stacklevel=user_frame()[1])
    else:
        held.append(Notice(text, topic))


@contextmanager
def holding_warnings() -> Iterator[list[Notice]]:
    """Collect this thread's `TransQWarning`s in place of issuing them."""
    held: list[Notice] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn_once(notices: Iterable[Notice], warned: set[str]) -> None:
    """Issue the notices whose topics are not in `warned`, and add them to it."""
    for text, topic in notices:
        if (topic or text) not in warned:
            warned.add(topic or text)
            warn(text, topic)


def show(value: Any) -> str:
    """A label as the user would type it."""
    if isinstance(value, numbers.Number | str) or getattr(value, "shape", None) == ():
        return repr(value.item() if hasattr(value, "item") else value)
    return str(value)


def few(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, and how many more there are."""
    items = list(values)
    text = ", ".join(show(value) for value in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def count(n: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def suggestion(value: Any, options: Iterable[Any]) -> str:
    """A sentence that suggests the closest option; empty if none is close."""
    folded = {str(option).strip().casefold(): option for option in options}
    close = difflib.get_close_matches(str(value).strip().casefold(), folded, n=1)
    return f"Did you mean {show(folded[close[0]])}?" if close else ""


def nearest(value: Any, options: Iterable[Any]) -> str:
    """A sentence that suggests the closest option, or lists them."""
    known = list(options)
    return suggestion(value, known) or f"Choose from {few(known, 10)}."


def check_number(
    name: str, value: Any, low: float = 0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return `value` if it is a finite number in the range, whose ends `strict` excludes."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or not (low < value < high if strict else low <= value <= high):
        if high == math.inf:
            bounds = f"above {low:g}" if strict else f"of at least {low:g}"
        else:
            bounds = f"{'strictly ' if strict else ''}between {low:g} and {high:g}"
        raise TransQError(f"{name} must be a number {bounds}, not {show(value)}.")
    return float(value)


def check_flag(name: str, value: Any) -> None:
    if type(value).__name__ not in ("bool", "bool_"):  # NumPy's too
        raise TransQError(f"{name} must be True or False, not {show(value)[:80]}.")


def check_integer(name: str, value: Any, low: int = 0) -> int:
    """Return `value` if it is a whole number of at least `low`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < low:
        raise TransQError(f"{name} must be a whole number of at least {low}, not {show(value)}.")
    return int(value)


def check_optional_integer(name: str, value: Any, low: int) -> int | None:
    return None if value is None else check_integer(name, value, low)


def check_choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of the options."""
    known = list(options)
    if not isinstance(value, str) or value not in known:
        raise TransQError(f"{name} must be one of {few(known, 10)}, not {show(value)}.")
    return value


def missing_extra(module: str, extra: str) -> TransQError:
    """The error for an optional dependency that is not installed."""
    return TransQError(
        f"This needs the package {module}, which comes with transq's '{extra}' extra. "
        f'Install it with: pip install {module}  (or, in a clone of transq: pip install ".[{extra}]")'
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module.partition(".")[0], extra) from error
