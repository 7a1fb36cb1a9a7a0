"""The summary of policy values."""

from __future__ import annotations

import pandas as pd

from ...report.document import Section, Summary, grid_of, p_value


def summarise_evaluation(table: pd.DataFrame, notes: list[str], alpha: float, minimize: bool) -> Summary:
    values = zip(table.index, grid_of(table[["value", "se", "lower", "upper"]]), table["ess"], strict=True)
    rows = [[name, *cells, f"{ess:,.0f}"] for name, cells, ess in values]
    headers = ["Policy", "Value", "Std. error", "Lower", "Upper", "Effective n"]
    sections = [
        Section(
            f"Values, with {100 * (1 - alpha):g}% intervals ({'lower' if minimize else 'higher'} is better)",
            headers,
            rows,
        )
    ]
    if len(table) > 1:
        others = table.iloc[1:]
        gaps = zip(others.index, grid_of(others.filter(like="difference")), others["p_value"], strict=True)
        rows = [[name, *cells, p_value(p)] for name, cells, p in gaps]
        headers = ["Against", "Difference", "Std. error", "Lower", "Upper", "p-value"]
        sections.append(
            Section(f"Paired differences: {table.index[0]} less each other policy", headers, rows)
        )
    return Summary("Policy value", [*sections, Section("Notes", text=notes)])
