"""What a fit imputed, and how a reader of its rule can fill a gap."""

from __future__ import annotations

import numpy as np

from ..errors import count
from ..imputation import Imputer
from ..imputation.inputs import columns_of
from ..results import Results
from .document import Section
from .labels import label
from .wording import linear_sum

_MOST_COLUMNS, _MOST_TASKS = 12, 5  # in a printed table
_DIGITS = 3
_ASSUMPTION = (
    "Each gap was filled by a regression on what was known of the subject before that decision, and never on its "
    "action or outcome. That assumes that values are missing at random: a gap says no more of its value than those "
    "columns do. imputed() lists the values."
)
_WHOLE_TASK = (
    " A task that never recorded a column is assumed to relate it to the others as the target does. It tells the "
    "effect averaged over that column, and cannot be adjusted for it."
)


def filled_section(fit: Results) -> Section | None:
    """By column and task, over all the stages."""
    if not any(rule.coding.imputer for rule in fit.policy.rules):
        return None
    filled: dict[str, list[list[int]]] = {}
    for stage in fit.record.stages:
        for name, counts in stage.filled.items():
            filled.setdefault(name, []).append(counts)
    if not filled:
        return Section("Imputed values", text=["The fitted rows had no gaps. A new subject's are filled."])

    layout, sizes = fit.policy.layout, {name: _decisions(fit, name) for name in filled}
    totals = {name: np.sum(counts, axis=0) for name, counts in filled.items()}
    text = _ASSUMPTION + _WHOLE_TASK * any(((n >= sizes[name]) & (n > 0)).any() for name, n in totals.items())
    headers = [
        f"{label(layout.tasks[0])} (target)" if layout.task else "Values",
        *map(label, layout.tasks[1:]),
    ]
    if len(headers) > _MOST_TASKS + 1:
        headers = [headers[0], f"{len(headers) - 1} sources"]
        totals, sizes = (
            {k: np.array([n[0], n[1:].sum()]) for k, n in each.items()} for each in (totals, sizes)
        )
    names = sorted(totals, key=lambda name: -totals[name].sum())
    rows = [[name, *map(_cell, totals[name], sizes[name])] for name in names[:_MOST_COLUMNS]]
    hidden = (
        [f"Not shown: {count(len(names) - len(rows), 'column')} with fewer."]
        if len(rows) < len(names)
        else []
    )
    return Section("Imputed values", ["Column", *headers], rows, [*hidden, text])


def _decisions(fit: Results, name: str) -> np.ndarray:
    """By task, the rows of the stages that would fill this column."""
    pairs = zip(fit.policy.rules, fit.record.stages, strict=True)
    return np.sum(
        [
            stage.present
            for rule, stage in pairs
            if name in stage.filled
            or (
                rule.coding.imputer
                and any(i.is_filled and i.label == name for i in rule.coding.imputer.inputs)
            )
        ],
        axis=0,
    )


def _cell(n: int, size: int) -> str:
    return f"{n:,} ({n / max(size, 1):.0%})" if n else "0"


def filling_sections(fit: Results, t: int) -> list[Section]:
    """How each numeric covariate is filled, for a subject who lacks only that one."""
    imputer = fit.policy.rules[t].coding.imputer
    if imputer is None:
        return []
    numeric = [i for i, each in enumerate(imputer.inputs) if each.is_filled and each.levels is None]
    filled = fit.record.stages[t].filled
    numeric.sort(key=lambda i: -sum(filled.get(imputer.inputs[i].label, [])))
    rows = [[imputer.inputs[i].label, _equation(imputer, i)] for i in numeric[:_MOST_COLUMNS]]
    text = (
        "A filled value stays within the recorded range. For several gaps at once, or one in a category or a curved "
        "term, use recommend(), which averages over the possible values."
    )
    return [
        Section(
            "If one value is missing", ["Column", "Take instead"] if rows else [], rows, [text], left=(0, 1)
        )
    ]


def _equation(imputer: Imputer, i: int) -> str:
    (j,) = columns_of(imputer.inputs)[i]
    moments = next((each for each in imputer.models if not np.isnan(each.mean[j])), None)
    if moments is None:
        return "-"
    words = [
        word
        for each in imputer.inputs
        for word in (
            [each.label] if each.levels is None else [f"[{each.label} is {label(x)}]" for x in each.levels]
        )
    ]
    slopes = moments.slopes(j, np.arange(len(words)) == j)
    intercept = moments.mean[j] - slopes @ np.nan_to_num(moments.mean)
    return linear_sum(np.append(intercept, slopes), ["", *words], _DIGITS)
