"""The printed form of the check of assumptions."""

from __future__ import annotations

import math

import pandas as pd

from ..errors import few
from ..report.document import Section, Summary, p_value
from ..report.labels import label

_MOST_ROWS = 30
_SHIFTED = 0.01  # a p-value this small is worth a remedy, which costs little where it is not needed
_CURVED = 0.05  # the level of the test of the contrasts, over all the stages
_THIN = 10  # target rows

_GUIDE = [
    "Rewards: the typical gap between the source's reward model and the target's, in residual standard deviations. "
    "Transfer assumes that it is small or sparse; a difference in level is harmless, and left out. The p-value "
    "is approximate when terms had to be selected.",
    "Design: the maximum mean discrepancy (MMD) between their covariates. A difference matters little if the "
    "formula is right.",
    "Transitions: the MMD between their next states, given the state and action. Re-targeting does not correct "
    "for a difference here.",
]


def summarise_assumptions(
    sources: pd.DataFrame, coverage: pd.DataFrame, lack_of_fit: pd.DataFrame, has_learner: bool
) -> Summary:
    sections = [_distances(sources), _coverage(coverage)] if len(sources) else [_coverage(coverage)]
    return Summary(
        "Assumptions of transfer",
        sections + ([_lack_of_fit(lack_of_fit, has_learner)] if len(lack_of_fit) else []),
    )


def _lack_of_fit(table: pd.DataFrame, has_learner: bool) -> Section:
    shown = table[table["p_value"].rank(method="first", na_option="bottom") <= _MOST_ROWS]
    rows = [
        [label(stage), f"{n:,}", f"{n_terms:,}", p_value(p)] for stage, n, n_terms, p in shown.itertuples()
    ]
    text = [
        "The hypothesis is that the effects need no threshold, curve or product beyond the formula's. The test uses "
        "the target and the sources in use."
    ]
    if curved := list(table.index[table["p_value"] * table["p_value"].count() < _CURVED]):
        remedy = ' Try learner="boost", and see whether its evaluate() beats this fit\'s.'
        missed = "even with the learnt terms." if has_learner else f"as it stands.{remedy}"
        text.append(f"At stage {few(curved)} the formula seems to miss part of the effect, {missed}")
    return Section("Lack of fit of the contrasts", ["Stage", "Rows", "Terms tried", "p"], rows, text)


def _distances(table: pd.DataFrame) -> Section:
    rank = (
        table[["reward_p", "design_p", "transition_p"]].min(axis=1).rank(method="first", na_option="bottom")
    )
    rows = []
    for key, n, *tests in table[rank <= _MOST_ROWS].itertuples():
        rows.append([*map(label, key), f"{n:,}"])
        for size, p in zip(tests[::2], tests[1::2], strict=True):
            rows[-1] += ["-" if math.isnan(size) else f"{size:.2f}", p_value(p)]
    cut = f"These are the {_MOST_ROWS} of {len(table):,} rows with the smallest p-values: see .sources."
    text = [cut, *_GUIDE] if len(table) > _MOST_ROWS else list(_GUIDE)
    if shifted := list(table.index[table["transition_p"] <= _SHIFTED]):
        stages, sources = (few(dict.fromkeys(side)) for side in zip(*shifted, strict=True))
        text.append(
            f"The transitions of source {sources} seem to differ from the target's at stage {stages}. "
            "TransLasso(shift=tq.AlignedFeatures()) corrects its future values for a shift in the next state's mean, "
            "and ImportanceWeights() also for one in its spread. This check is of the data, and stays as it is."
        )
    headers = ["Stage", "Source", "Rows", "Rewards", "p", "Design", "p", "Transitions", "p"]
    return Section("Distance from the target", headers, rows, text, left=(0, 1))


def _coverage(table: pd.DataFrame) -> Section:
    rows, text = [], []
    for key, n, share, n_source, advised in table[
        table["n_target"].rank(method="first") <= _MOST_ROWS
    ].itertuples():
        counts = [f"{n:,}", f"{share:.0%}", f"{n_source:,}", "-" if math.isnan(advised) else f"{advised:.0%}"]
        rows.append([*map(label, key), *counts, "yes" if n < _THIN else "no"])
    if len(table) > _MOST_ROWS:
        text.append(f"These are the {_MOST_ROWS} of {len(table):,} least covered: see .coverage.")
    if (table["n_target"] < _THIN).any():
        text.append(
            f"Thin: fewer than {_THIN} target subjects took it, so its Q-values rest on the sources or the formula."
        )
    headers = ["Stage", "Action", "Target rows", "Share", "Source rows", "Recommended", "Thin"]
    return Section("Coverage of the actions", headers, rows, text, left=(0, 1))
