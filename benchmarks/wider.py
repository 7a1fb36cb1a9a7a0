"""The default's advice on the wider benchmark: beside release 0.2.0 on clean designs, and beside `Lasso()` where the
source is spoilt.

`--only record`, run with release 0.2.0 installed, writes that release's losses to the file that the rest reads.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import transq as tq

from . import cohorts, courses
from .common import LONG, mean_se, options, print_table, ratio_se, repeat

RECORDED = Path(__file__).with_name("losses_of_0.2.0.csv")
DEVELOPMENT = courses.DEVELOPMENT | cohorts.DEVELOPMENT
HELD_OUT = courses.HELD_OUT | cohorts.HELD_OUT


@dataclass(frozen=True)
class Case:
    """A design, and the way in which its sources are spoilt, if any."""

    design: courses.Design | cohorts.Cohorts
    way: str | None = None

    def draw(self, seed: int) -> tuple[Any, pd.DataFrame]:
        """The truth, which has a `formula` and knows the `value_lost`; and a study."""
        if not isinstance(self.design, cohorts.Cohorts):
            return self.design[0][0], courses.study(self.design, seed)
        truth = self.design.draw(seed)
        return truth, cohorts.spoilt(truth.study(), self.way) if self.way else truth.study()

    def loss(self, method: Any, seed: int) -> dict[str, float]:
        truth, data = self.draw(seed)
        return {"loss": truth.value_lost(tq.qlearn(truth.formula, data, **LONG, method=method).recommend)}


def clean_cases(designs: dict[str, Any], folder: Path | None) -> dict[str, Case]:
    """Without a folder, the designs on real covariates are left out."""
    cases = {}
    for name, design in designs.items():
        if not (isinstance(design, cohorts.Cohorts) and design.covariates in cohorts.REAL):
            cases[name] = Case(design)
        elif folder:
            cases[name] = Case(replace(design, folder=folder))
    return cases


def spoilt_cases(studies: dict[str, tuple[cohorts.Cohorts, list[str]]]) -> dict[str, Case]:
    return {f"{name}: {way}": Case(design, way) for name, (design, ways) in studies.items() for way in ways}


def losses(case: Case, args: argparse.Namespace, method: Any = None) -> pd.Series:
    return repeat(case.loss, args, method)["loss"]


def recorded(name: str, runs: int) -> pd.Series:
    return pd.read_csv(RECORDED, index_col=0).loc[name].dropna().reset_index(drop=True)[:runs]


def geometric_mean(tops: list[pd.Series], bottoms: list[pd.Series]) -> str:
    """Of the designs' ratios of mean loss. Designs share seeds, so the standard error is taken over the runs."""
    log_ratio = np.mean(
        [np.log(top.mean() / bottom.mean()) for top, bottom in zip(tops, bottoms, strict=True)]
    )
    influence = sum(
        top / top.mean() - bottom / bottom.mean() for top, bottom in zip(tops, bottoms, strict=True)
    )
    return f"{np.exp(log_ratio):.2f} ({np.exp(log_ratio) * influence.sem() / len(tops):.2f})"


def record(args: argparse.Namespace) -> None:
    assert tq.__version__ == "0.2.0", "install that release first"
    cases = clean_cases(DEVELOPMENT | HELD_OUT, args.data)
    cases |= spoilt_cases(cohorts.SPOILT) | spoilt_cases(cohorts.SPOILT_HELD_OUT)
    found = pd.DataFrame({name: losses(case, args) for name, case in cases.items()})
    found.T.to_csv(RECORDED, float_format="%.4g", index_label="design")


def clean(args: argparse.Namespace) -> None:
    for title, designs in (("Development designs", DEVELOPMENT), ("Held-out designs", HELD_OUT)):
        now = {name: losses(case, args) for name, case in clean_cases(designs, args.data).items()}
        before = {name: recorded(name, args.runs) for name in now}
        rows = [
            {
                "Design": name,
                "Default": mean_se(now[name], 4),
                "0.2.0": mean_se(before[name], 4),
                "Ratio": ratio_se(now[name], before[name]),
            }
            for name in now
        ]
        rows.append(
            {"Design": "Geometric mean", "Ratio": geometric_mean([*now.values()], [*before.values()])}
        )
        print_table(f"{title}: value lost for each decision, in {args.runs} runs", rows)


def spoilt(args: argparse.Namespace) -> None:
    for title, studies in (("Development", cohorts.SPOILT), ("Held out", cohorts.SPOILT_HELD_OUT)):
        rows = []
        for study, (design, ways) in studies.items():
            alone = losses(Case(design), args, tq.Lasso())
            for way in ways:
                now, before = losses(Case(design, way), args), recorded(f"{study}: {way}", args.runs)
                ratios = {"Default": ratio_se(now, alone), "0.2.0": ratio_se(before, alone)}
                rows.append({"Study": study, "The source has": way} | ratios)
        print_table(f"{title}: the loss with a spoilt source over that of Lasso(), in {args.runs} runs", rows)


def constant(args: argparse.Namespace) -> None:
    """The target's effect varies, and that of a much larger source does not."""
    n_target, n_source, rows = 200, 3000, []
    standard_error = 2 / np.sqrt(n_target)  # of a modifier's slope, under equal randomisation and unit noise
    for slopes in (0.25, 0.5, 0.75, 1.0, 1.5):
        case = Case(courses.pair(n_target, n_source, {"slopes": 0.0}, stages=1, slopes=slopes))
        largest = np.abs(case.design[0][0].effects(0)[1, 1:]).max()
        default, alone = losses(case, args), losses(case, args, tq.Lasso())
        row = {"Largest slope, in standard errors": f"{largest / standard_error:.1f}"}
        row |= {"Default": mean_se(default), "Lasso()": mean_se(alone)}
        rows.append(row | {"Ratio": ratio_se(default, alone)})
    print_table(f"A source with a constant effect: value lost, in {args.runs} runs", rows)


if __name__ == "__main__":
    parts = {"clean": clean, "spoilt": spoilt, "constant": constant, "record": record}
    arguments = options(__doc__, 100, parts, default=["clean", "spoilt", "constant"])
    for part in arguments.only:
        parts[part](arguments)
