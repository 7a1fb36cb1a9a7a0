"""The average effects in a fit's summary, and whether the data call for a personalised rule."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import count
from ..results import Results, Rule
from ..results.scores import Scores
from .document import Section, grid_of, p_value
from .labels import label, stage_labels

_MOST_ROWS = 12  # printed; `effects()` has them all
_LEVEL = 0.05


def effect_scale(fit: Results) -> str:
    """What a difference between two actions is a difference of."""
    responses = [rule.coding.model.response for rule in fit.policy.rules]
    if any(response and response.is_survival for response in responses):
        return "difference in restricted mean survival"
    return "difference in risk" if fit.policy.is_binomial else "difference in outcome"


def comparison(rule: Rule, action: Any, reference: Any) -> str:
    """Such as "drug vs placebo". Bare numbers get their column's name."""
    column = "" if isinstance(action, str) else f"{', '.join(rule.coding.model.action)} = "
    return f"{column}{label(action)} vs {label(reference)}"


def effect_section(fit: Results) -> Section | None:
    if fit.record.headline is None or not fit.record.headline.effects:
        return None
    effects = fit.record.headline.effects
    shown, rows = effects[:_MOST_ROWS], []
    numbers = grid_of(pd.DataFrame([(each.estimate, each.lower, each.upper) for each in shown]))
    for each, cells in zip(shown, numbers, strict=True):
        rule = fit.policy.rules[each.t]
        name = comparison(rule, rule.coding.labels[each.action], rule.coding.labels[each.reference])
        rows.append([label(fit.stages[each.t]), name, *cells])
    text = f"The mean {effect_scale(fit)}, from the target alone"
    text += ", with the rule followed afterwards." if len(fit.stages) > 1 else "."
    more = f"the other {count(len(effects) - len(shown), 'row')} and " if len(shown) < len(effects) else ""
    borrowing = ", and can borrow from the sources" if len(fit.policy.layout.tasks) > 1 else ""
    text += f" effects() gives {more}subgroups{borrowing}."
    headers = ["Stage", "Comparison", "Effect", "Lower", "Upper"]
    return Section("Average effect, with 95% interval", headers, rows, [text], left=(0, 1))


def _is_personalised(rule: Rule, shares: list[float]) -> bool:
    """Whether the rule reads some covariate, and does not advise all the target alike."""
    if not rule.fit.is_fitted or sum(share > 0 for share in shares) == 1:
        return False
    return rule.fit.coef is None or bool(Scores.of(rule).coef[:, 1:].any())


def personalising(fit: Results) -> list[str]:
    """A sentence for the stages whose advice is personalised, although the effect is not shown to vary."""
    if fit.record.headline is None:
        return []
    p_values = {
        t: p
        for t, p in enumerate(fit.record.headline.p_values)
        if p > _LEVEL and _is_personalised(fit.policy.rules[t], fit.record.stages[t].recommended)
    }
    if not p_values:
        return []
    where = f" at stage {stage_labels(fit, list(p_values))}" if len(fit.stages) > 1 else ""
    least = f"p {'=' if len(p_values) == 1 else '>='} {p_value(min(p_values.values()))}"
    whose = "The target's data" if len(fit.policy.layout.tasks) > 1 else "The data"
    return [
        f"{whose} give no evidence that the rule{where} beats treating everyone alike "
        f"({least} for effect modification)."
    ]
