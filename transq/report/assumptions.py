"""The printed form of the check of assumptions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from .document import Section, Summary, p_value
from .summary import label

if TYPE_CHECKING:
    from ..diagnostics import Assumptions

_MOST_ROWS = 30
_THIN = 10  # target rows

_GUIDE = [
    "Rewards: the typical gap between the source's reward model and the target's, in residual standard deviations. "
    "Transfer assumes that it is small or sparse; a difference in level is harmless, and left out. The p-value "
    "is approximate when terms had to be selected.",
    "Design: the maximum mean discrepancy (MMD) between their covariates. A difference matters little if the "
    "formula is right.",
    "Transitions: the MMD between their next states, given the state and action. Re-targeting does not mend this; "
    "consider TransLasso(shift=ImportanceWeights()).",
]


def _rows(table: Any) -> list[tuple[Any, Any, Any]]:
    return [(*key, row) for key, row in table.iterrows()]


def summarise_assumptions(found: Assumptions) -> Summary:
    sections = []
    table = found.sources
    if len(table):
        strongest = (
            table[["reward_p", "design_p", "transition_p"]]
            .min(axis=1)
            .rank(method="first", na_option="bottom")
        )
        rows = []
        for stage, source, row in _rows(table[strongest <= _MOST_ROWS]):
            pairs = zip(row.iloc[1::2], row.iloc[2::2], strict=True)
            cells = [
                cell for size, p in pairs for cell in ("-" if math.isnan(size) else f"{size:.2f}", p_value(p))
            ]
            rows.append([label(stage), label(source), f"{row['n']:,.0f}", *cells])
        cut = [f"These are the {_MOST_ROWS} of {len(table):,} rows with the smallest p-values: see .sources."]
        headers = ["Stage", "Source", "Rows", "Rewards", "p", "Design", "p", "Transitions", "p"]
        sections.append(
            Section(
                "Distance from the target",
                headers,
                rows,
                cut * (len(table) > _MOST_ROWS) + _GUIDE,
                left=(0, 1),
            )
        )

    table = found.coverage
    rows = [
        [
            *(label(stage), label(action), f"{row['n_target']:,.0f}", f"{row['share_target']:.0%}"),
            *(
                f"{row['n_source']:,.0f}",
                "-" if math.isnan(row["share_recommended"]) else f"{row['share_recommended']:.0%}",
            ),
            "yes" if row["n_target"] < _THIN else "no",
        ]
        for stage, action, row in _rows(table[table["n_target"].rank(method="first") <= _MOST_ROWS])
    ]
    text = [f"These are the {_MOST_ROWS} of {len(table):,} least covered: see .coverage."] * (
        len(table) > _MOST_ROWS
    )
    if (table["n_target"] < _THIN).any():
        text.append(
            f"Thin: fewer than {_THIN} target subjects took it, so its Q-values rest on the sources or the formula."
        )
    headers = ["Stage", "Action", "Target rows", "Share", "Source rows", "Recommended", "Thin"]
    return Summary(
        "Assumptions of transfer",
        [*sections, Section("Coverage of the actions", headers, rows, text, left=(0, 1))],
    )
