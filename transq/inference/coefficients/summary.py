"""The summary of a bootstrap."""

from __future__ import annotations

import pandas as pd

from ...errors import count
from ...report import Section, Summary, summarise
from ...results import Results
from ..effects import add_headline
from ..resampling import Resampling


def summarise_bootstrap(
    fit: Results, table: pd.DataFrame, r: Resampling, alpha: float, max_terms: int | None, details: bool
) -> Summary:
    units = "subjects" if r.cluster is None else f"clusters ({r.cluster})"
    text = [
        f"The {100 * (1 - alpha):g}% intervals and the p-values come from {r.n_boot:,} resamples of {units}. They are "
        "for the target's true coefficients, one at a time, and are centred on the debiased estimate rather than the "
        "shrunken one.",
    ]
    text += r.caveats
    if r.n_lost:
        text.append(f"{count(r.n_lost, 'resample')} lost an action or a level; none was dropped.")
    if r.n_uncertified:
        text.append(f"{count(r.n_uncertified, 'replicate')} failed the optimality check.")
    if table["se"].isna().any():
        text.append("A dash marks a coefficient that the target's own rows cannot identify.")
    size = (
        f"Each resample draws m = {r.m:,} of the target's {r.n:,} {units}. The choice of m allows for ties: at a "
        f"later stage, the best two actions do not differ at p < 0.001 for {r.tied_share:.0%} of the target."
    )
    add_headline(fit)
    return summarise(
        fit,
        max_terms,
        details,
        table,
        [Section("Bootstrap", text=text)],
        [Section("Resample size", text=[size])],
    )
