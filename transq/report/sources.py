"""The summary's account of the sources: which were used, what each was worth, and how far it differs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import count
from ..results import Results
from .document import Section, number
from .labels import label, stage_labels

_MOST_LISTED = 10  # sources; `source_table()` has them all
_LONGEST_NAMES = 36  # characters; a longer list of sources is counted instead


def source_sections(fit: Results) -> list[Section | None]:
    return [_contributions(fit), _chosen(fit)]


def by_source(fit: Results) -> pd.DataFrame | None:
    """`source_table()` averaged over each source's stages, with `used` in words. None for a fit of one lasso."""
    names, table = fit.policy.layout.tasks[1:], fit.source_table()
    if table["worth"].isna().all():
        return None
    table = table.assign(t=np.repeat(np.arange(len(fit.stages)), len(names)))
    rows = []
    for k in range(len(names)):
        own = table.iloc[k :: len(names)].query("n > 0 and worth.notna()", engine="python")
        means = own[["n", "worth", "effect_difference", "effect_difference_se"]].mean()
        rows.append(
            {
                **means.fillna({"n": 0, "worth": 0}),
                "is_used": own["used"].any(),
                "used": _verdict(fit, own, k + 1),
            }
        )
    return pd.DataFrame(rows, [label(name) for name in names])


def _verdict(fit: Results, own: pd.DataFrame, task: int) -> str:
    if own.empty:
        return "no: no rows"
    if own["used"].all():
        return "yes"
    if own["used"].any():
        return f"at stage {stage_labels(fit, own['t'][own['used']].tolist())}"
    if any(stage.learner and task in stage.learner.refuted for stage in fit.record.stages):
        return "no: other effects"
    # Otherwise only a source with one action is never fitted alone.
    return "no: one action" if own["error"].isna().all() else "no: unlike the rest"


def _contributions(fit: Results) -> Section | None:
    if (table := by_source(fit)) is None:
        return None
    text = (
        "Worth is the number of target subjects that would have as much influence on the estimated effects. "
        "Differs by is the root mean square gap between the source's effects and the target's, with the gap "
        "expected by chance in brackets."
    )
    if (table["used"] == "no: one action").any():
        text += " A source in which everyone took one action informs no contrast."
    if len(fit.stages) > 1:
        text += " The figures are means over the stages."
    if len(table) > _MOST_LISTED:
        text += (
            f" {table['is_used'].sum()} of {count(len(table), 'source')} are used, and together are worth "
            f"{table['worth'].sum():,.0f}. These are worth the most; source_table() has all."
        )
        table = table.sort_values("worth", ascending=False, kind="stable")[:_MOST_LISTED]
    rows = [
        [name, row["used"], f"{row['n']:,.0f}", f"{row['worth']:,.0f}", _difference(row)]
        for name, row in table.iterrows()
    ]
    return Section(
        "Sources", ["Source", "Used", "Subjects", "Worth", "Differs by"], rows, [text], left=(0, 1)
    )


def _difference(row: pd.Series) -> str:
    if np.isnan(row["effect_difference"]):
        return "-"
    return f"{number(row['effect_difference'], 2)} ({number(row['effect_difference_se'], 2)})"


def _cross_validated(fit: Results) -> list[int]:
    """The stages at which one lasso chose its sources."""
    details = {
        t: rule.fit.details for t, rule in enumerate(fit.policy.rules) if not rule.fit.details.source_worth
    }
    return list(details) if any(each.transfer_share is not None for each in details.values()) else []


def _chosen(fit: Results) -> Section | None:
    """Which sources one lasso chose, and how much weight it gave to transfer."""
    if not (stages := _cross_validated(fit)):
        return None
    rows, sources = [], fit.policy.layout.tasks[1:]
    for t in stages:
        details = fit.policy.rules[t].fit.details
        used = [label(name) for name, is_used in zip(sources, details.used, strict=False) if is_used]
        names = ", ".join(used) or "none"
        if len(names) > _LONGEST_NAMES:
            names = f"{len(used)} of {len(sources)}"
        weight = "-" if details.transfer_share is None else f"{details.transfer_share:.2f}"
        rows.append([label(fit.stages[t]), names, weight])
    text = "Weight is the transfer fit's share against the target-only fit."
    if fit.stage_table()["effect"].iloc[stages].notna().any():  # a fit that release 0.2.0 saved
        text = f"This concerns the terms without the action. {text}"
    return Section("Transfer", ["Stage", "Sources used", "Weight"], rows, [text], left=(0, 1))


def held_out_section(fit: Results) -> Section | None:
    """The errors by which one lasso chose its sources."""
    if not (stages := _cross_validated(fit)):
        return None
    rows, table = [], fit.stage_table().iloc[stages]
    for stage, row in table.iterrows():
        gain = "-" if np.isnan(row["gain"]) else f"{number(row['gain'], 2)} ({number(row['gain_se'], 2)})"
        errors = [number(row[name], 3) for name in ("error_target_only", "error_transfer")]
        rows.append([label(stage), *errors, gain])
    loss = "approximate log losses" if fit.policy.is_binomial else "mean squared errors"
    text = (
        f"These are {loss} on held-out target subjects. The same errors chose the fit, so the gain is a guide and "
        "not a test."
    )
    if table["transfer_share"].between(0, 1, inclusive="left").any():
        text += " Below a weight of 1, the target-only fit's part of a coefficient is counted as Correction."
    return Section("Held-out error", ["Stage", "Target-only", "Transfer", "Gain (SE)"], rows, [text])
