"""Finding a label that is a slip for a much commoner one, and would otherwise be a new arm, source or level."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Ints
from ..errors import count, show, warn

_TIMES_COMMONER = 5
_MOST_TYPOS = 3  # rows with one misspelling. More are taken for another word, as Iceland is beside Ireland
_SHORTEST_WORD = 4  # letters; shorter labels often differ in one, as "drug A" and "drug B" do
_MOST_LABELS = 500  # a column with more is not searched
# Marks that mean nothing in a label. A sign does, as in "ER+", and so does a point or a dash beside a digit.
_IDLE_MARKS = re.compile(r"""[\s*_"'`;:!?#()]|[.,](?!\d)|(?<=[^\W\d])-(?=[^\W\d])""")


def warn_of_stray_labels(name: str, counts: Ints, labels: Sequence[Any]) -> None:
    """Those that differ only in case or outer spaces have a warning of their own."""
    if len(labels) > _MOST_LABELS:
        return
    texts = {
        k: label.strip().casefold() for k, label in enumerate(labels) if isinstance(label, str) and counts[k]
    }
    bare = {k: _IDLE_MARKS.sub("", text) for k, text in texts.items()}
    slips = []
    for k in texts:
        for other in (
            j for j in np.flatnonzero(counts >= _TIMES_COMMONER * counts[k]).tolist() if j in texts
        ):
            is_typo = counts[k] <= _MOST_TYPOS and _is_typo(texts[k], texts[other])
            if texts[k] != texts[other] and ((bare[k] and bare[k] == bare[other]) or is_typo):
                slips.append(
                    f"{show(labels[k])} ({count(int(counts[k]), 'time')}), near {show(labels[other])}"
                )
                break
    if slips:
        warn(
            f"Column {name!r} has {'; '.join(slips[:3])}. Each spelling counts as a label of its own: correct any "
            "that is a slip.",
            topic=f"stray labels in {name}",
        )


def _is_typo(first: str, second: str) -> bool:
    """Whether one word differs, by a letter that is added, dropped or changed, or by two that are swapped."""
    words = [re.findall(r"[^\W\d_]+|[\W\d_]+", text) for text in (first, second)]
    if len(words[0]) != len(words[1]):
        return False
    differing = [(a, b) for a, b in zip(*words, strict=True) if a != b]
    if len(differing) != 1:
        return False
    short, long = sorted(differing[0], key=len)
    if len(long) < _SHORTEST_WORD or not long.isalpha():
        return False
    at = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    if len(short) < len(long):
        return short[at:] == long[at + 1 :]
    is_swap = short[at : at + 2] == long[at : at + 2][::-1] and short[at + 2 :] == long[at + 2 :]
    return is_swap or (
        at < len(long) - 1 and short[at + 1 :] == long[at + 1 :]
    )  # a last letter may number them
