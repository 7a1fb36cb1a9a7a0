"""The progress bar of a long job."""

from __future__ import annotations

import sys
from typing import Any

_DELAY = 2  # seconds, after which a job counts as long


def progress_bar(total: int, name: str, is_wanted: bool | None = None) -> Any:
    """By default it appears in a terminal or notebook, if the job takes a while."""
    from tqdm import tqdm

    is_shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if is_wanted is None else is_wanted
    return tqdm(
        total=total, desc=name, disable=not is_shown, delay=0 if is_wanted else _DELAY, leave=bool(is_wanted)
    )
