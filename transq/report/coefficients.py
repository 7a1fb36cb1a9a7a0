"""The tables of coefficients in a fit's summary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import count
from ..results import Results
from .document import WIDTH, Section, column_of, grid_of, p_value
from .labels import label, stage_labels

_ESTIMATE = {"estimate": "Estimate"}
_INTERVALS = {"debiased": "Debiased", "se": "Std. error", "lower": "Lower", "upper": "Upper"}
_PARTS = {"pooled": "Pooled", "correction": "Correction"}


@dataclass(frozen=True)
class _Selection:
    """One stage's coefficients, and which of them are printed."""

    stage: str
    table: pd.DataFrame  # by term
    shown: pd.DataFrame
    n_smaller: int  # left out for want of room
    n_zero: int  # left out because they are zero


def coefficient_section(fit: Results, most: int, inference: pd.DataFrame | None) -> Section:
    """At most `most` terms for each stage. `inference` is a bootstrap's coefficient table."""
    if not _has_coefficients(fit):
        return Section(
            "Coefficients", text=["This method has no coefficients: see predict() and recommend()."]
        )
    title = "Coefficients (log odds)" if fit.policy.is_binomial else "Coefficients"
    stages = _selections(fit, fit.coef_table() if inference is None else inference, most)
    text = _not_shown(stages)
    if unfitted := [t for t, rule in enumerate(fit.policy.rules) if not rule.fit.is_fitted]:
        text.append(f"At stage {stage_labels(fit, unfitted)} there were no decisions to fit.")
    if inference is not None:
        return _stacked(fit, title, stages, _ESTIMATE | _INTERVALS, text)
    if len(stages) > 1 and len(stages) == len(fit.stages) and not any(stage.n_smaller for stage in stages):
        section = _side_by_side(title, stages)
        if _width(section) <= WIDTH:
            return section
    return _stacked(fit, title, stages, _ESTIMATE, text)


def parts_section(fit: Results, most: int) -> Section | None:
    """Each coefficient as the sum of the two steps of transfer."""
    if not fit.record.uses_sources or not _has_coefficients(fit):
        return None
    stages = _selections(fit, fit.coef_table(), most)
    text = [
        "Pooled is the part that was learnt with the sources, and Correction is what the target alone adds."
    ]
    title = "Pooled part and correction of each coefficient"
    return _stacked(fit, title, stages, _ESTIMATE | _PARTS, text + _not_shown(stages))


def _has_coefficients(fit: Results) -> bool:
    return all(rule.fit.coef is not None for rule in fit.policy.rules)


def _selections(fit: Results, table: pd.DataFrame, most: int) -> list[_Selection]:
    """For the stages that were fitted."""
    return [
        _select(
            label(fit.stages[t]), table.iloc[columns].droplevel("stage"), fit.record.stages[t].spread, most
        )
        for t, columns in enumerate(fit.policy.columns)
        if fit.policy.rules[t].fit.is_fitted
    ]


def _select(stage: str, table: pd.DataFrame, spread: list[float], most: int) -> _Selection:
    """The non-zero terms that move the Q-values most. With p-values, also zeros that are plainly not zero."""
    coef = table["estimate"].to_numpy()
    size = np.where(table.index == "Intercept", np.inf, np.nan_to_num(np.abs(coef) * spread))
    is_wanted = coef != 0
    if "p_value" in table:
        is_wanted |= (len(coef) <= most) | (table["p_value"].to_numpy() < 0.05 / len(coef))
    wanted = np.flatnonzero(is_wanted)
    largest = wanted[np.argsort(-size[wanted], kind="stable")[:most]]
    shown = table.iloc[np.sort(largest)]
    return _Selection(stage, table, shown, len(wanted) - len(shown), len(table) - len(wanted))


def _not_shown(stages: list[_Selection]) -> list[str]:
    hidden = []
    if n_smaller := sum(stage.n_smaller for stage in stages):
        hidden.append(f"{count(n_smaller, 'smaller term')} (see coef_table())")
    if n_zero := sum(stage.n_zero for stage in stages):
        hidden.append(f"{count(n_zero, 'term')} at zero")
    return [f"Not shown: {' and '.join(hidden)}."] if hidden else []


def _stacked(
    fit: Results, title: str, stages: list[_Selection], headers: dict[str, str], text: list[str]
) -> Section:
    """A row for each stage and term."""
    tables = [_cells(stage, headers) for stage in stages if len(stage.shown)]
    if not tables:
        return Section(title, text=text)
    table = pd.concat(tables)
    if len(fit.stages) == 1:
        return Section(title, list(table)[1:], table.to_numpy()[:, 1:].tolist(), text)
    return Section(title, list(table), table.to_numpy().tolist(), text, left=(0, 1))


def _cells(stage: _Selection, headers: dict[str, str]) -> pd.DataFrame:
    shown = stage.shown
    cells = pd.DataFrame(grid_of(shown[list(headers)]), columns=list(headers.values()))
    cells["Estimate"] = np.where(shown["estimate"].isna(), "aliased", cells["Estimate"])
    if "p_value" in shown:
        cells["p-value"] = [p_value(p) for p in shown["p_value"]]
    cells.insert(0, "Term", list(shown.index))
    cells.insert(0, "Stage", stage.stage)
    return cells


def _side_by_side(title: str, stages: list[_Selection]) -> Section:
    """A row for each term that is non-zero at some stage, and a column for each stage."""
    fullest_first = sorted(stages, key=lambda stage: -len(stage.table))
    all_terms = dict.fromkeys(term for stage in fullest_first for term in stage.table.index)
    terms = [term for term in all_terms if any(term in stage.shown.index for stage in stages)]
    columns = []
    for stage in stages:
        estimates = stage.table["estimate"]
        cells = np.where(estimates.isna(), "aliased", column_of(estimates.tolist()))
        by_term = dict(zip(estimates.index, cells.tolist(), strict=True))
        columns.append([by_term.get(term, "-") for term in terms])
    text = []
    if any("-" in column for column in columns):
        text.append("A dash marks a term that is not in that stage's model.")
    if n_zero := len(all_terms) - len(terms):
        text.append(f"Not shown: {count(n_zero, 'term')} at zero.")
    headers = ["Term", *(f"Stage {stage.stage}" for stage in stages)]
    return Section(title, headers, list(zip(terms, *columns, strict=True)), text)


def _width(section: Section) -> int:
    """Of its table as text, in which two spaces precede each column."""
    columns = zip(section.headers, *section.rows, strict=True)
    return sum(2 + max(map(len, column)) for column in columns)
