"""The summary of a fit."""

from __future__ import annotations

import textwrap
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import check_integer, count
from ..results import Results
from ..solvers import TOLERANCE
from .document import Section, Summary, grid_of, number, p_value
from .headline import effect_section
from .imputation import filled_section
from .labels import grouped, label, stage_labels
from .rules import rule_section
from .sources import source_sections
from .wording import share

_MOST_LISTED = 5  # tasks or sources named in a table


def summarise(
    fit: Results, max_terms: int | None, inference: pd.DataFrame | None = None, more: Sequence[Section] = ()
) -> Summary:
    """`inference` is a bootstrap's coefficient table, and `more` its own sections."""
    record = fit.record
    most = (
        max(min(120 // len(fit.stages), 30), 4)
        if max_terms is None
        else check_integer("max_terms", max_terms, 1)
    )
    value = (
        f"{number(record.value)}, the mean fitted value at entry of {count(record.n_valued, 'target subject')}. "
        "An in-sample value is optimistic: use evaluate() for one to report."
    )
    sections = [
        effect_section(fit),
        rule_section(fit),
        _recommended(fit),
        _effects(fit),
        *source_sections(fit),
        filled_section(fit),
    ]
    sections.append(Section("Estimated value (in-sample)", text=[value]))
    if record.notes:
        sections.append(Section("Notes", text=record.notes))
    sections += [*_coefficients(fit, most, inference), *more]
    sections += [_subjects(fit), _left_out(fit), _call(fit), _penalties(fit)]
    title = "Transfer Q-learning" if record.uses_sources else "Q-learning"
    return Summary(title, [section for section in sections if section])


def _call(fit: Results) -> Section:
    record = fit.record
    arguments = ", ".join(f"{name}={value}" for name, value in record.arguments.items())
    lines = [f"qlearn(formula, data, {arguments})"]
    formulas = [rule.coding.model.text for rule in fit.policy.rules]
    for name, values in (("Formula", formulas), ("Method", [stage.method for stage in record.stages])):
        groups = grouped(fit, values)
        for value, stages in groups.items():
            where = f", stage {stages}" if len(groups) > 1 else ""
            lines.append(f"{name}{where}: {textwrap.shorten(value, 300, placeholder=' ...')}")
    return Section("Call", code=lines)


def _subjects(fit: Results) -> Section:
    layout = fit.policy.layout
    counts = np.array([stage.present for stage in fit.record.stages])
    headers = [
        f"{label(layout.tasks[0])} (target)" if layout.task else "Subjects",
        *map(label, layout.tasks[1:]),
    ]
    if len(headers) > _MOST_LISTED + 1:
        headers = [headers[0], f"{len(headers) - 1} sources", "Smallest", "Largest"]
        counts = np.column_stack(
            [counts[:, 0], counts[:, 1:].sum(1), counts[:, 1:].min(1), counts[:, 1:].max(1)]
        )
    rows = [[label(stage), *(f"{n:,}" for n in row)] for stage, row in zip(fit.stages, counts, strict=True)]
    return Section(
        "Subjects by task and stage" if layout.task else "Subjects by stage", ["Stage", *headers], rows
    )


def _left_out(fit: Results) -> Section | None:
    causes: dict[str, dict[int, int]] = defaultdict(dict)
    for t, stage in enumerate(fit.record.stages):
        for cause, n in stage.left_out.items():
            causes[cause][t] = n
    rows = []
    for cause, counts in sorted(causes.items(), key=lambda item: -sum(item[1].values())):
        each = ", ".join(f"{label(fit.stages[t])}: {n:,}" for t, n in counts.items())
        rows.append(
            [
                cause,
                f"{sum(counts.values()):,}",
                each if len(counts) <= 4 else stage_labels(fit, list(counts)),
            ]
        )
    text = ["A row may be left out for several reasons."] if len(rows) > 1 else []
    if len(rows) > 12:
        rows, text = rows[:12], [*text, f"{len(rows) - 12} rarer reasons are not shown."]
    return Section("Rows left out", ["Reason", "Rows", "By stage"], rows, text, left=(0, 2)) if rows else None


def _penalties(fit: Results) -> Section:
    table = fit.stage_table()
    counts = {
        "n_target": "Target rows",
        "n_source": "Source rows",
        "n_terms": "Terms",
        "n_nonzero": "Non-zero",
    }
    lambdas = {"lambda_pooled": "Pooled", "lambda_correction": "Correction", "lambda_target": "Target-only"}
    if (
        any(rule.fit.details.source_worth for rule in fit.policy.rules)
        and (table["transfer_share"] < 1).any()
    ):
        lambdas["transfer_share"] = "Weight"
    shown = {k: v for k, v in (counts | lambdas).items() if table[k].notna().any()}
    if not fit.record.uses_sources:
        del shown["n_source"]
    rows = [
        [
            label(stage),
            *(number(row[k], 3) if k in lambdas or np.isnan(row[k]) else f"{row[k]:,.0f}" for k in shown),
        ]
        for stage, row in table.iterrows()
    ]
    worst, text = table["violation"].max(), []
    if not np.isnan(worst):
        verdict = f"hold to {TOLERANCE:g} on every column" if worst <= TOLERANCE else f"FAIL by {worst:.1e}"
        text = [
            f"The columns after Non-zero give each step's penalty (lambda). The optimality conditions {verdict}."
        ]
    if "transfer_share" in shown:
        text.append(
            "Weight is the two-step fit's share, against the target-only fit, in the terms without the action."
        )
    return Section("Fit and penalties" if text else "Fit", ["Stage", *shown.values()], rows, text)


def _effects(fit: Results) -> Section | None:
    table, details = fit.stage_table(), [rule.fit.details for rule in fit.policy.rules]
    if table["effect"].isna().all():
        return None
    columns = {"Size": [number(size, 3) for size in table["effect"]]}
    scale = "log odds" if fit.policy.is_binomial else "Q-values"
    text = f"Size is the root mean square difference between two actions' {scale} in the target."
    if table["effect_by_stage"].notna().any():
        columns["Stage's own"] = [number(size, 3) for size in table["effect_by_stage"]]
        text += " Stage's own is how far that lies from the mean over the stages."
    if (table["effect_from_residuals"] > 0).any():
        columns["From residuals"] = [number(size, 3) for size in table["effect_from_residuals"]]
        text += " From residuals is the part that the later formulas omit."
    columns["Propensities"] = [each.propensities or "-" for each in details]
    if "fitted" in columns["Propensities"]:
        text += " Fitted propensities allow for the measured confounders, and for no others."
    if plain := [t for t, each in enumerate(details) if each.rests_on_formula]:
        text += (
            f" At stage {stage_labels(fit, plain)} overlap is poor, so the contrasts come from least squares, and rest "
            "on the formula's terms without the action."
        )
    rows = list(zip(map(label, fit.stages), *columns.values(), strict=True))
    return Section("Size of the contrasts", ["Stage", *columns], rows, [text])


def _support(fit: Results) -> list[str]:
    """How often a lack of support changed the advice."""
    if not any(rule.fit.support for rule in fit.policy.rules):
        return []
    changed = {t: stage.unsupported for t, stage in enumerate(fit.record.stages) if stage.unsupported}
    if not changed:
        return ["Some actions are rare for some subjects, but a lack of support changed nobody's advice."]
    shares = list(map(share, sorted(changed.values())))
    extent = shares[0] if shares[0] == shares[-1] else f"{shares[0]} to {shares[-1]}"
    return [
        f"A lack of support changed the advice for {extent} of the target at stage {stage_labels(fit, list(changed))}: "
        "similar subjects rarely took the action with the largest Q-value. The method's support= sets or lifts this."
    ]


def _coefficients(fit: Results, most: int, inference: pd.DataFrame | None) -> list[Section]:
    if any(rule.fit.coef is None for rule in fit.policy.rules):
        return [
            Section("Coefficients", text=["This method has no coefficients: see predict() and recommend()."])
        ]
    table = fit.coef_table() if inference is None else inference
    headers = {"estimate": "Estimate"}
    if inference is not None:
        headers |= {"debiased": "Debiased", "se": "Std. error", "lower": "Lower", "upper": "Upper"}
    elif fit.record.uses_sources:
        headers |= {"pooled": "Pooled", "correction": "Correction"}
    sections = []
    for t, (rule, columns) in enumerate(zip(fit.policy.rules, fit.policy.columns, strict=True)):
        title = f"Coefficients{' (log odds)' if fit.policy.is_binomial else ''}, stage {label(fit.stages[t])}"
        if rule.fit.is_fitted:
            rows = table.iloc[columns].droplevel("stage")
            sections.append(_coefficient_section(title, rows, headers, fit.record.stages[t].spread, most))
        else:
            sections.append(Section(title, text=["None: there were no decisions to fit."]))
    return sections


def _coefficient_section(
    title: str, table: pd.DataFrame, headers: dict[str, str], spread: list[float], most: int
) -> Section:
    """The non-zero terms that move the Q-values most. With p-values, also zeros that are plainly not zero."""
    coef = table["estimate"].to_numpy()
    size = np.where(table.index == "Intercept", np.inf, np.nan_to_num(np.abs(coef) * spread))
    wanted = coef != 0
    if "p_value" in table:
        wanted |= (len(coef) <= most) | (table["p_value"].to_numpy() < 0.05 / len(coef))
    shown = table.iloc[np.sort(np.flatnonzero(wanted)[np.argsort(-size[wanted], kind="stable")[:most]])]
    cells = pd.DataFrame(grid_of(shown[list(headers)]), shown.index, list(headers.values()))
    cells["Estimate"] = np.where(shown["estimate"].isna(), "aliased", cells["Estimate"])
    if "p_value" in table:
        cells["p-value"] = [p_value(p) for p in shown["p_value"]]
    hidden = []
    if wanted.sum() > most:
        hidden.append(f"{count(int(wanted.sum()) - most, 'smaller term')} (see coef_table())")
    if not wanted.all():
        hidden.append(f"{count(int((~wanted).sum()), 'term')} at zero")
    text = [f"Not shown: {' and '.join(hidden)}."] if hidden else []
    return Section(title, ["Term", *cells], list(cells.itertuples()), text)


def _recommended(fit: Results) -> Section:
    shares = [
        {
            label(a): s
            for a, s, is_open in zip(rule.coding.labels, stage.recommended, rule.candidates, strict=False)
            if is_open
        }
        for rule, stage in zip(fit.policy.rules, fit.record.stages, strict=True)
    ]
    actions = list(
        dict.fromkeys(action for at_stage in sorted(shares, key=len, reverse=True) for action in at_stage)
    )
    columns = dict.fromkeys(label(rule.coding.model.action) for rule in fit.policy.rules)
    title = f"Share of the target recommended each action ({textwrap.shorten(', '.join(columns), 40)})"
    stages = list(map(label, fit.stages))
    if sum(max(len(action), 6) + 2 for action in actions) <= 85:
        cells = [[f"{at_stage[a]:.1%}" if a in at_stage else "-" for a in actions] for at_stage in shares]
        return Section(
            title,
            ["Stage", *actions],
            [[stage, *row] for stage, row in zip(stages, cells, strict=True)],
            _support(fit),
        )
    top = [sorted(at_stage.items(), key=lambda item: -item[1])[:4] for at_stage in shares]
    lines = [", ".join(f"{action}: {part:.1%}" for action, part in row if part) for row in top]
    return Section(
        title, ["Stage", "Most often"], list(zip(stages, lines, strict=True)), _support(fit), left=(0, 1)
    )
