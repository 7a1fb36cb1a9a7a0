"""Codecs: a writer paired with its reader, so that each field of the format is described once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]  # raises ValueError or TypeError if the JSON has the wrong shape


def typed(value: Any, *kinds: type | None) -> Any:
    """The value, which must be of one of these JSON types."""
    expect((None if value is None else type(value)) in kinds, f"{value!r:.40} has the wrong type")
    return value


def expect(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda v: None if v is None else codec.write(v), lambda s: None if s is None else codec.read(s)
    )


def list_of(item: Codec, kind: Callable[[list[Any]], Any] = list) -> Codec:
    """A JSON list, which is read into a `kind` such as a tuple."""
    return Codec(lambda v: list(map(item.write, v)), lambda s: kind(list(map(item.read, typed(s, list)))))


def by_name(item: Codec) -> Codec:
    """A dict whose keys are text, and whose order has no meaning."""
    return Codec(
        lambda values: {name: item.write(value) for name, value in values.items()},
        lambda saved: {name: item.read(value) for name, value in typed(saved, dict).items()},
    )


def pairs(key: Codec, value: Codec, kind: type = dict) -> Codec:
    """A dict or a list of pairs, in order."""
    return Codec(
        lambda items: [[key.write(k), value.write(v)] for k, v in (items.items() if kind is dict else items)],
        lambda saved: kind((key.read(k), value.read(v)) for k, v in typed(saved, list)),
    )


def fields(
    make: Callable[..., Any], table: Mapping[str, Codec], attributes: Mapping[str, str] | None = None
) -> Codec:
    """An object's attributes by key, which are read back as the arguments of `make`.

    `attributes` names those that go by another key in the file. A reader ignores keys that it does not know.
    """
    names = {key: key for key in table} | dict(attributes or {})
    return Codec(
        lambda thing: {key: codec.write(getattr(thing, names[key])) for key, codec in table.items()},
        lambda saved: make(**{names[key]: codec.read(saved[key]) for key, codec in table.items()}),
    )
