"""A fit's tables, as frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError
from .policy import Policy, label_index
from .record import Record


def stage_index(policy: Policy, inner: list[list[object]], name: str) -> pd.MultiIndex:
    """An index of (stage, `name`), from each stage's inner labels."""
    codes, labels = pd.factorize(label_index([label for at_stage in inner for label in at_stage]))
    stages = np.repeat(np.arange(len(inner)), [len(at_stage) for at_stage in inner])
    levels: Any = [label_index(policy.layout.stages), labels]
    return pd.MultiIndex(levels, [stages.tolist(), codes.tolist()], names=["stage", name])


def term_index(policy: Policy) -> pd.MultiIndex:
    return stage_index(policy, [list(r.coding.structure.names) for r in policy.rules], "term")


def require_coefficients(policy: Policy, what: str) -> None:
    if any(rule.fit.coef is None for rule in policy.rules):
        raise TransQError(
            f"A TwoStep fit has no coefficients, so there is no {what}. Use predict(), recommend() or evaluate()."
        )


def coefficients(policy: Policy) -> pd.DataFrame:
    require_coefficients(policy, "table of them")
    parts = [np.column_stack([r.fit.coef, r.fit.pooled, r.fit.correction]) for r in policy.rules]  # type: ignore[list-item]
    return pd.DataFrame(np.vstack(parts) + 0.0, term_index(policy), ["estimate", "pooled", "correction"])


def stages(policy: Policy, record: Record) -> pd.DataFrame:
    rows = []
    for rule, stage in zip(policy.rules, record.stages, strict=True):
        details, coef = rule.fit.details, rule.fit.coef
        held_out = details.held_out
        rows.append(
            {
                "n_target": stage.used[0],
                "n_source": sum(n for n, used in zip(stage.used[1:], details.used, strict=False) if used),
                "n_terms": len(rule.coding.structure.names),
                "n_nonzero": np.nan if coef is None else np.count_nonzero(np.nan_to_num(coef)),
                **{
                    f"lambda_{step}": details.penalties.get(step, np.nan)
                    for step in ("pooled", "correction", "target")
                },
                "violation": np.nan if details.violation is None else details.violation,
                "transfer_share": np.nan if details.transfer_share is None else details.transfer_share,
                "error_target_only": held_out.get("target_only", np.nan),
                "error_transfer": held_out.get("transfer", np.nan),
                "gain": held_out.get("target_only", np.nan) - held_out.get("transfer", np.nan),
                "gain_se": held_out.get("gain_se", np.nan),
                "n_stand_ins": len(details.stand_ins),
                "effect": details.effects.get("size", np.nan),
                "effect_by_stage": details.effects.get("by_stage", np.nan),
                "effect_from_residuals": details.effects.get("unexplained", np.nan),
                "unsupported": stage.unsupported,
            }
        )
    return pd.DataFrame(rows, label_index(policy.layout.stages, "stage"))


def sources(policy: Policy, record: Record) -> pd.DataFrame:
    names = list(policy.layout.tasks[1:])
    rows: list[tuple[Any, ...]] = []
    for rule, stage in zip(policy.rules, record.stages, strict=True):
        details, unknown = rule.fit.details, [np.nan] * len(names)
        rows += zip(
            stage.used[1:],
            details.used or [False] * len(names),
            details.source_errors or unknown,
            [details.held_out.get("target_only", np.nan)] * len(names),
            details.source_effects or unknown,
            details.source_effects_se or unknown,
            details.source_worth or unknown,
            strict=True,
        )
    columns = [
        "n",
        "used",
        "error",
        "error_target_only",
        "effect_difference",
        "effect_difference_se",
        "worth",
    ]
    return pd.DataFrame(rows, stage_index(policy, [names] * len(policy.rules), "source"), columns)
