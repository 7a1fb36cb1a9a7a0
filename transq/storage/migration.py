"""Filling in the keys that a fit saved by an earlier release lacks, from what it holds for its summary."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np

from ..methods.base import GAUSSIAN, resolution


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """The fit with every key. Those that it has are kept."""
    shown = dict(saved["report"]["arguments"]).get("weights")
    column = None if shown in (None, "<array>") else ast.literal_eval(shown)
    report = {"is_weighted": shown is not None, "weights_column": column} | saved["report"]
    stages = [_stage(stage, float(report["value"])) for stage in saved["stages"]]
    return (
        {"vocabulary": {"labels": {}, "flags": [], "limits": {}}, "minimize": False}
        | {"propensity": None, "censoring": None, "family": GAUSSIAN, "headline": None}
        | saved
        | {"report": report, "stages": stages}
    )


def _stage(saved: dict[str, Any], value: float) -> dict[str, Any]:
    """The spread of the terms' contributions stands in for that of the responses."""
    coef = np.array(saved["pooled"], float) + np.array(saved["correction"], float)
    spreads = np.array(saved["report"]["spread"], float)
    spread = float(np.nansum(np.abs(coef * spreads))) if spreads.shape == coef.shape else 0.0
    report = {"unsupported": 0.0, "profile": None, "filled": [], "learner": None} | saved["report"]
    if isinstance(report["profile"], dict):
        report["profile"] = {"pairs": []} | report["profile"]
    causes = dict(saved["report"]["left_out"])
    return (
        {
            "resolution": resolution(float(np.nan_to_num(value)), spread),
            "saw_no_decision": "no decision (return carried back)" in causes,
            "support": None,
        }
        | saved
        | {"report": report}
    )
