"""What a fit's summary opens with: the model, and the subjects to whom it was fitted."""

from __future__ import annotations

import textwrap
from collections import defaultdict
from collections.abc import Sequence

from ..errors import count
from ..results import Results
from .document import Section
from .labels import grouped, label, stage_labels

_MOST_NAMED = 5  # sources
_MOST_REASONS = 12  # for leaving rows out


def model_section(fit: Results) -> Section:
    record = fit.record
    arguments = ", ".join(f"{name}={value}" for name, value in record.arguments.items())
    lines = [f"qlearn(formula, data, {arguments})"]
    formulas = [rule.coding.model.text for rule in fit.policy.rules]
    for name, values in (("Formula", formulas), ("Method", [stage.method for stage in record.stages])):
        groups = grouped(fit, values)
        for value, stages in groups.items():
            where = f", stage {stages}" if len(groups) > 1 else ""
            lines.append(f"{name}{where}: {textwrap.shorten(value, 300, placeholder=' ...')}")
    lines.append(_target(fit))
    if record.uses_sources:
        lines.append(_sources(fit))
    return Section("Model", code=lines)


def _target(fit: Results) -> str:
    layout = fit.policy.layout
    present = [stage.present[0] for stage in fit.record.stages]
    used = [stage.used[0] for stage in fit.record.stages]
    subjects = _subjects(present)
    if used != present:
        subjects += f", with {_extent(used)} in the regression"
    return f"Target: {label(layout.tasks[0])} ({subjects})" if layout.task else f"Data: {subjects}"


def _sources(fit: Results) -> str:
    names = [label(task) for task in fit.policy.layout.tasks[1:]]
    subjects = _subjects([sum(stage.present[1:]) for stage in fit.record.stages])
    listed = ", ".join(names) if len(names) <= _MOST_NAMED else count(len(names), "task")
    return f"{'Source' if len(names) == 1 else 'Sources'}: {listed} ({subjects})"


def _subjects(by_stage: Sequence[int]) -> str:
    if min(by_stage) == max(by_stage):
        return count(by_stage[0], "subject")
    return f"{_extent(by_stage)} subjects per stage"


def _extent(counts: Sequence[int]) -> str:
    low, high = min(counts), max(counts)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def left_out_section(fit: Results) -> Section | None:
    causes: dict[str, dict[int, int]] = defaultdict(dict)
    for t, stage in enumerate(fit.record.stages):
        for cause, n in stage.left_out.items():
            causes[cause][t] = n
    rows = []
    for cause, counts in sorted(causes.items(), key=lambda item: -sum(item[1].values())):
        each = ", ".join(f"{label(fit.stages[t])}: {n:,}" for t, n in counts.items())
        where = each if len(counts) <= 4 else stage_labels(fit, list(counts))
        rows.append([cause, f"{sum(counts.values()):,}", where])
    if not rows:
        return None
    text = ["A row may be left out for several reasons."] if len(rows) > 1 else []
    if len(rows) > _MOST_REASONS:
        text.append(f"{len(rows) - _MOST_REASONS} rarer reasons are not shown.")
    return Section("Rows left out", ["Reason", "Rows", "By stage"], rows[:_MOST_REASONS], text, left=(0, 2))
