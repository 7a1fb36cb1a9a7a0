"""The summary of a bootstrap."""

from __future__ import annotations

import pandas as pd

from ...errors import count
from ...report import Section, Summary, summarise
from ...results import Results
from ..effects import add_headline
from ..resampling import Resampling


def summarise_bootstrap(
    fit: Results, table: pd.DataFrame, r: Resampling, alpha: float, max_terms: int | None
) -> Summary:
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
    add_headline(fit)
    return summarise(fit, max_terms, table, [Section("Bootstrap", text=text)])
