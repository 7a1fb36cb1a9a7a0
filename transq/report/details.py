"""What `summary(details=True)` adds: the counts by stage, and what the tuning and the solver did."""

from __future__ import annotations

import numpy as np

from ..results import Results
from ..solvers import TOLERANCE
from .coefficients import parts_section
from .document import Section, number
from .labels import label
from .sources import held_out_section

_MOST_LISTED = 5  # sources named in a table


def detail_sections(fit: Results, most_terms: int) -> list[Section | None]:
    return [
        _subjects(fit),
        _contrast_sizes(fit),
        held_out_section(fit),
        parts_section(fit, most_terms),
        _penalties(fit),
    ]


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


def _contrast_sizes(fit: Results) -> Section | None:
    table, details = fit.stage_table(), [rule.fit.details for rule in fit.policy.rules]
    if table["effect"].isna().all():
        return None
    columns = {"Size": [number(size, 3) for size in table["effect"]]}
    scale = "log odds" if fit.policy.is_binomial else "Q-values"
    text = f"Size is the root mean square difference between two actions' {scale} in the target."
    if table["effect_by_stage"].notna().any():
        columns["Stage's own"] = [number(size, 3) for size in table["effect_by_stage"]]
        text += " Stage's own is how far this stage's contrasts lie from their mean over the stages."
    if (table["effect_from_residuals"] > 0).any():
        columns["From residuals"] = [number(size, 3) for size in table["effect_from_residuals"]]
        text += " From residuals is the part that the later formulas omit."
    columns["Propensities"] = [each.propensities or "-" for each in details]
    rows = list(zip(map(label, fit.stages), *columns.values(), strict=True))
    return Section("Size of the contrasts", ["Stage", *columns], rows, [text])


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
