"""The report of a fit's effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...report.document import Section, Summary, grid_of, number, p_value
from ...report.headline import comparison, effect_scale
from ...report.labels import label, stage_labels
from ...results import Results
from .groups import EVERYONE
from .regression import Regression

_MOST_TASK_ROWS = 24  # printed; `by_task()` has them all
_ENDS = ["estimate", "lower", "upper"]


def notes_on(
    fit: Results,
    target: Sequence[Regression | None],
    table: pd.DataFrame,
    bias: float | None,
    cluster: str | None,
) -> list[str]:
    afterwards = ", with the learnt rule followed afterwards" if len(fit.stages) > 1 else ""
    notes = [
        f"An effect is the mean {effect_scale(fit)} between two actions, over the target's subjects for whom both were "
        f"open{afterwards}. {fit.policy.direction}",
        f"{_propensities(fit, target)} The estimates are right if either those or the formula's terms without the "
        "action are, and no confounder is unmeasured. The intervals hold one at a time"
        + (f", and allow for the clusters of {cluster}." if cluster else "."),
    ]
    if len(fit.policy.layout.tasks) == 1:
        notes += [] if bias is None else ["There are no sources, so bias= changes nothing."]
    elif bias is None:
        notes.append(
            "The intervals assume nothing of the sources. To narrow them, bound the sources' bias with bias=."
        )
    else:
        notes.append(
            f"The intervals cover if no source's effect, for the target's subjects, is off by more than {bias:g}. "
            "Carrying it over to them relies on the formula's modifiers."
        )
    if fit.training.prepared.with_gaps:
        notes.append(
            "Some covariates were imputed. They only adjust the estimates, whose standard errors hold the noise that "
            "they leave. A source is not standardised on a column that it never recorded, so any bound must cover that."
        )
    if table["lower"].isna().any():
        notes.append(
            "A dash marks an effect that the rows cannot give: under two subjects took one of its actions, or none "
            "took what the later rule advises."
        )
    return notes


def _propensities(fit: Results, target: Sequence[Regression | None]) -> str:
    words = {
        "given": "as given",
        "fitted": "fitted",
        "frequencies": "the actions' frequencies, as in a trial",
    }
    stages: dict[str, list[int]] = {}
    for t, regression in enumerate(target):
        if regression is not None:
            stages.setdefault(words[regression.propensities.kind], []).append(t)
    if len(stages) > 1:
        kinds = "; and ".join(f"at stage {stage_labels(fit, at)}, {kind}" for kind, at in stages.items())
        return f"The target's propensities are: {kinds}."
    return f"The target's propensities are {next(iter(stages), 'unknown')}."


def summarise_effects(
    fit: Results,
    table: pd.DataFrame,
    by_task: pd.DataFrame | None,
    tipping: pd.Series | None,
    tests: pd.DataFrame,
    notes: list[str],
    alpha: float,
) -> Summary:
    cells = _names(fit, table, table["against"].tolist())
    left = range(cells.shape[1])
    cells["Subjects"] = [f"{n:,}" for n in table["n"]]
    cells[["Effect", "Lower", "Upper"]] = grid_of(table[_ENDS])
    cells["p-value"] = table["p_value"].map(p_value).tolist()
    text = []
    if tipping is not None:
        cells["Borrowed"] = ["-" if np.isnan(n) else f"{n:,.0f}" for n in table["borrowed"]]
        cells["Tips at"] = ["never" if np.isinf(bound) else number(bound, 2) for bound in tipping]
        text = [
            "Borrowed is the number of further target subjects that would have narrowed the interval as much. "
            "'Tips at' is the smallest bound on the sources' bias at which the interval includes 0."
        ]
    title = f"Effects in the target, with {100 * (1 - alpha):g}% intervals"
    sections = [Section(title, list(cells), list(cells.itertuples(index=False)), text, left=left)]
    if by_task is not None:
        sections.append(_tasks(fit, by_task, table))
    return Summary("Effects of the actions", [*sections, *_tests(fit, tests), Section("Notes", text=notes)])


def _names(fit: Results, table: pd.DataFrame, against: list[object]) -> pd.DataFrame:
    """The columns that say what a row is, less those that are the same throughout and say nothing."""
    stage, action, group = map(table.index.get_level_values, range(3))
    cells = pd.DataFrame(
        {"Stage": [label(s) for s in stage]} if len(fit.stages) > 1 else {}, range(len(table))
    )
    rules = [fit.policy.rules[fit.stages.index(each)] for each in stage]
    cells["Comparison"] = list(map(comparison, rules, action, against))
    return cells if (group == EVERYONE).all() else cells.assign(Group=list(group))


def _tasks(fit: Results, by_task: pd.DataFrame, table: pd.DataFrame) -> Section:
    against = np.repeat(table["against"].to_numpy(), len(by_task) // len(table))
    is_shown = np.asarray(by_task.index.get_level_values("group") == EVERYONE)
    is_shown = is_shown & (np.cumsum(is_shown) <= _MOST_TASK_ROWS)
    shown = by_task[is_shown]
    cells = _names(fit, shown, against[is_shown].tolist())
    cells["Task"] = [label(task) for task in shown.index.get_level_values("task")]
    left = range(cells.shape[1])
    cells["Subjects"] = [f"{n:,}" for n in shown["n"]]
    cells[["Effect", "Lower", "Upper"]] = grid_of(shown[_ENDS])
    cells["Weight"] = [f"{weight:.0%}" for weight in shown["weight"]]
    text = "Each is from the task's own rows, standardised to the target's subjects."
    text += "" if is_shown.all() else " by_task() has the other rows."
    return Section("By task", list(cells), list(cells.itertuples(index=False)), [text], left=left)


def _tests(fit: Results, tests: pd.DataFrame) -> list[Section]:
    tests = tests[tests["n_modifiers"] > 0]
    rows = [
        [label(stage), f"{row['n_modifiers']:,.0f}", p_value(row["p_value"])]
        for stage, row in tests.iterrows()
    ]
    what = "log odds ratios" if fit.policy.is_binomial else "effects"
    text = f"The hypothesis is that the target's {what} do not vary with the formula's modifiers."
    if fit.record.uses_sources:
        text += " The sources only suggest where to look."
    return [Section("Effect modification", ["Stage", "Modifiers", "p-value"], rows, [text])] if rows else []
