"""Summaries of a bootstrap and of policy values."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import count
from .document import Section, Summary, column_of, p_value
from .summary import summarise

if TYPE_CHECKING:
    from ..inference import Bootstrap, Evaluation


def summarise_bootstrap(boot: Bootstrap, alpha: float, max_terms: int | None) -> Summary:
    table, r = boot.coef_table(alpha), boot.resampling
    units = "subjects" if r.cluster is None else f"clusters ({r.cluster})"
    text = [
        f"{r.n_boot:,} resamples of {units}, with m = {r.m:,} of the target's {r.n:,}. m allows for ties: at a "
        f"later stage, the best two actions do not differ at p < 0.001 for {r.tied_share:.0%} of the target.",
        f"The {100 * (1 - alpha):g}% intervals and the p-values are for the target's true coefficients, one at a time. "
        "They are centred on the debiased estimate, so they need not be centred on the shrunken one.",
    ]
    text += r.caveats
    if r.n_lost:
        text.append(f"{count(r.n_lost, 'resample')} lost an action or a level; none was dropped.")
    if r.n_uncertified:
        text.append(f"{count(r.n_uncertified, 'replicate')} failed the optimality check.")
    if table["se"].isna().any():
        text.append("A dash marks a coefficient that the target's own rows cannot identify.")
    return summarise(boot.fit, max_terms, table, [Section("Bootstrap", text=text)])


def summarise_evaluation(result: Evaluation, alpha: float) -> Summary:
    table, level = result.table(alpha), f"{100 * (1 - alpha):g}%"

    def cells(names: list[str], skip: int = 0) -> list[list[str]]:
        flat = column_of(table[names].iloc[skip:].to_numpy().ravel().tolist())
        return [flat[i : i + len(names)] for i in range(0, len(flat), len(names))]

    values = zip(table.index, cells(["value", "se", "lower", "upper"]), table["ess"], strict=True)
    rows = [[name, *row, f"{ess:,.0f}"] for name, row, ess in values]
    sections = [
        Section(
            f"Values, with {level} intervals",
            ["Policy", "Value", "Std. error", "Lower", "Upper", "Effective n"],
            rows,
        )
    ]
    if len(table) > 1:
        gaps = cells(["difference", "difference_se", "difference_lower", "difference_upper"], 1)
        rows = [
            [n, *row, p_value(p)]
            for n, row, p in zip(table.index[1:], gaps, table["p_value"].iloc[1:], strict=True)
        ]
        headers = ["Against", "Difference", "Std. error", "Lower", "Upper", "p-value"]
        sections.append(
            Section(f"Paired differences: {table.index[0]} less each other policy", headers, rows)
        )
    return Summary("Policy value", [*sections, Section("Notes", text=result.notes)])
