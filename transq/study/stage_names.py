"""Finding the terms that the stages of wide data have in common, although each has columns of its own.

A stage's action is "the action", and the one before it "the action, one stage back". Columns such as x1, x2 and x3 are
read likewise, if their numbers can be stages. So wide data give the fit that the same data would give if long.
"""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace

from ..methods import Structure
from ..methods.base import term_key
from .specification import Specification

_NUMBERED = re.compile(r"(?P<before>\D*)(?P<number>\d+)(?P<after>\D*)")
_WORD = re.compile(r"[\w.]+")


def aliases_by_stage(models: Specification) -> list[dict[str, str]]:
    """For each stage, a name for each such column that says how many stages back it lies."""
    uses: dict[str, list[tuple[int, str, int]]] = defaultdict(
        list
    )  # by stem: the stage, the column, its number
    for t, model in enumerate(models):
        for name in dict.fromkeys(v.name for factor in model.factors for v in factor.variables):
            if isinstance(name, str) and (found := _NUMBERED.fullmatch(name)):
                uses[f"{found['before']}#{found['after']}"].append((t, name, int(found["number"])))
    aliases: list[dict[str, str]] = [{} for _ in models]
    for stem, cases in uses.items():
        if len({name for _, name, _ in cases}) > 1 and all(number <= t + 1 for t, _, number in cases):
            for t, name, number in cases:
                aliases[t][name] = f"{stem}@{t + 1 - number}"
    for t, own in enumerate(aliases):
        for earlier, model in enumerate(models[: t + 1]):
            own |= {name: f"#action{j}@{t - earlier}" for j, name in enumerate(model.action)}
    return aliases


def with_aliases(structure: Structure, aliases: dict[str, str]) -> Structure:
    """The structure with keys in which the columns go by these names."""

    def renamed(key: frozenset[str]) -> frozenset[str]:
        return frozenset(_WORD.sub(lambda word: aliases.get(word[0], word[0]), factor) for factor in key)

    blocks = tuple(
        replace(block, cell_names=tuple(map(renamed, block.cell_names))) for block in structure.blocks
    )
    return replace(
        structure, blocks=blocks, renamed=tuple(renamed(term_key(name)) for name in structure.names)
    )
