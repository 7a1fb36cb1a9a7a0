"""The file around the content: its format, version and checksum, and writing it atomically."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import stat
import uuid
from pathlib import Path
from typing import Any

from ..errors import TransQError, show
from ..version import __version__

FORMAT = "transq"
VERSION = 3
KINDS = ("fit", "agent", "tree")
_GLANCE = 65_536  # bytes


def checksum(content: Any) -> str:
    """SHA-256 of the content, whatever its spacing and the order of its keys."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def write(path: Any, kind: str, content: dict[str, Any]) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole."""
    head = {"format": FORMAT, "version": VERSION, "kind": kind, "written_by": __version__}
    text = json.dumps({**head, "sha256": checksum(content), "content": content}, allow_nan=False)
    target = Path(os.path.realpath(_path(path)))
    if target.exists() and not target.is_file():
        raise TransQError(f"{show(os.fspath(path))} is a folder or a device. Give the name of a file.")
    temporary = target.with_name(f".transq-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "x", encoding="ascii") as file:
            if target.exists():
                os.chmod(temporary, stat.S_IMODE(target.stat().st_mode))
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise TransQError(f"{show(os.fspath(path))} cannot be written: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def read(path: Any) -> tuple[str, int, Any]:
    """The file's kind, version and content."""
    file, name = _path(path), show(os.fspath(path))
    foreign = (
        f"{name} is not a transq file: tq.load reads only what the save() of a fit, tree or agent wrote."
    )
    try:
        data = _bytes_if_ours(file)
    except OSError as error:
        raise TransQError(f"{name} cannot be read: {error.strerror or error}.") from error
    if data is None:
        raise TransQError(foreign)
    remedy = "Restore it from a copy, or save it again."
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        opening, start = b'{"format":"transq"', b"".join(data[:100].split())
        if start.startswith(opening) or opening.startswith(start):
            raise TransQError(f"{name} is truncated or damaged. {remedy}") from None
        raise TransQError(foreign) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise TransQError(foreign)
    version, kind = document.get("version"), document.get("kind")
    if type(version) is int and version > VERSION:
        raise TransQError(
            f"{name} is in format version {version}, from a newer transq. This release, {__version__}, reads "
            f"up to version {VERSION}. Upgrade transq."
        )
    if type(version) is not int or version < 1 or kind not in KINDS:
        raise TransQError(f"{name} is damaged: its version or kind is not valid. {remedy}")
    with contextlib.suppress(KeyError, ValueError, RecursionError):
        if checksum(document["content"]) == document["sha256"]:
            return kind, version, document["content"]
    raise TransQError(f"{name} is damaged or was edited: its checksum does not match. {remedy}")


def _bytes_if_ours(path: Path) -> bytes | None:
    """The file's bytes, or None if it is large and does not name our format at its start or its end.

    We write the format first. A tool that sorts the keys moves it behind the content.
    """
    with open(path, "rb") as file:
        start = file.read(_GLANCE)
        if len(start) < _GLANCE or _names_our_format(start):
            return start + file.read()
        if (
            not start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"{")
            or not file.seekable()
        ):
            return None
        file.seek(-_GLANCE, os.SEEK_END)
        if not _names_our_format(file.read(_GLANCE)):
            return None
        file.seek(0)
        return file.read()


def _names_our_format(part: bytes) -> bool:
    return b'"format":"transq"' in b"".join(part.replace(b"\0", b"").split())  # in UTF-8 or UTF-16


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise TransQError(f"path must be the name of a file, not {show(path)[:80]}.")
    return Path(os.path.expanduser(path))
