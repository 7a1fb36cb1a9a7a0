"""The regime as rules that a clinician can read, with a table of the contrasts behind them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import count
from ..results import Results
from ..results.policy import label_index
from ..results.scores import Scores
from ..results.tables import require_coefficients
from .document import Section, Summarised, Summary, grid_of, p_value
from .headline import personalising
from .imputation import filling_sections
from .labels import label
from .wording import action_names, in_words

_MOST_LINES = 40  # of rules in a fit's summary
_MOST_ROWS = 16  # of one stage's printed table
_HEADERS = {"estimate": "Estimate", "debiased": "Debiased", "lower": "Lower", "upper": "Upper"}

# From a stage's position and contrasts of its coefficients, one to a row, to the columns of a table.
Infer = Callable[[int, Floats], Mapping[str, Floats]]


class Rules(Summarised):
    """Each stage's decision in words, from the contrasts alone. Made by `Fit.rules` and `Bootstrap.rules`.

    Attributes
    ----------
    text : dict
        By stage, the rule. A condition in square brackets counts 1 where it holds, and otherwise 0.

    Examples
    --------
    >>> import transq as tq
    >>> fit = tq.qlearn("Y ~ A1 * severity", tq.datasets.load_trial(), action="A1", method=tq.OLS())
    >>> fit.rules().text[1]
    'medication if 0.2... severity > ..., that is severity > ...; otherwise counselling'
    """

    def __init__(self, fit: Results, infer: Infer | None = None, alpha: float = 0.05) -> None:
        require_coefficients(fit.policy, "rule to write out")
        self._fit, self._alpha = fit, alpha
        self._lines = _lines(fit)
        self.text = {stage: "\n".join(lines) for stage, lines in zip(fit.stages, self._lines, strict=True)}
        self._tables = {
            t: _table(fit, t, infer) for t, rule in enumerate(fit.policy.rules) if len(rule.labels) > 1
        }

    def table(self) -> pd.DataFrame:
        """The contrasts: how each action's Q-value differs from that of the stage's first action.

        For a binomial fit they are log odds ratios.

        Returns
        -------
        DataFrame
            By (stage, action, term): the action that it is `against`, and the `estimate`. From a bootstrap,
            also `debiased`, `se`, `lower`, `upper` and `p_value`.
        """
        empty = pd.DataFrame(columns=["stage", "action", "term", "against", "estimate"])
        table = pd.concat(self._tables.values(), ignore_index=True) if self._tables else empty
        return table.drop(columns="rank", errors="ignore").set_index(["stage", "action", "term"])

    def summary(self) -> Summary:
        """The rules, each with its largest contrasts.

        Returns
        -------
        Summary
        """
        fit, sections = self._fit, []
        for t, (stage, lines) in enumerate(zip(fit.stages, self._lines, strict=True)):
            sections.append(Section(f"Stage {label(stage)}", code=lines))
            if t in self._tables:
                sections += [self._contrasts(t), *filling_sections(fit, t)]
        notes = [_how_to_read(fit, self._lines)]
        if any("lower" in table for table in self._tables.values()):
            notes.append(
                f"The {100 * (1 - self._alpha):g}% intervals are for the target's true contrasts, one at a time. "
                "They are centred on the debiased estimate, and the rule uses the fit's own, which may be shrunken."
            )
        return Summary("Decision rules", [*sections, Section("Notes", text=notes)])

    def _contrasts(self, t: int) -> Section:
        table, rule = self._tables[t], self._fit.policy.rules[t]
        reference, *others = action_names(rule)
        shown = table[table["rank"] < max(_MOST_ROWS // len(others), 2)]
        columns = [name for name in _HEADERS if name in table]
        cells = pd.DataFrame(grid_of(shown[columns]), shown.index, [_HEADERS[name] for name in columns])
        cells.insert(0, "Term", shown["term"])
        if "p_value" in table:
            cells["p-value"] = shown["p_value"].map(p_value)
        scale = "log odds" if self._fit.policy.is_binomial else "Q-value"
        title, left = f"{scale[0].upper()}{scale[1:]} of {others[0]} less that of {reference}", [0]
        if len(others) > 1:
            title, left = f"Each action's {scale} less that of {reference}", [0, 1]
            cells.insert(0, "Action", shown["action"].map(label))
        hidden = len(table) - len(shown)
        text = [f"Not shown: {count(hidden, 'smaller contrast')} (see table())."] if hidden else []
        return Section(title, list(cells), list(cells.itertuples(index=False)), text, left=left)


def _lines(fit: Results) -> list[list[str]]:
    return [in_words(rule, record) for rule, record in zip(fit.policy.rules, fit.record.stages, strict=True)]


def _table(fit: Results, t: int, infer: Infer | None) -> pd.DataFrame:
    """With each term's `rank`: the constant, and then by how much it moves the scores."""
    rule, scores = fit.policy.rules[t], Scores.of(fit.policy.rules[t])
    n_terms, (reference, *others) = len(scores.parts), rule.labels
    order = list(dict.fromkeys([0, *scores.ranked(fit.record.stages[t].profile).tolist(), *range(n_terms)]))
    columns: dict[str, Any] = {
        "stage": label_index([fit.stages[t]] * (n_terms * len(others))),
        "action": label_index([action for action in others for _ in range(n_terms)]),
        "term": [rule.coding.state_parts.names[part] for part in scores.parts] * len(others),
        "against": label_index([reference] * (n_terms * len(others))),
        "estimate": scores.coef[1:].ravel(),
    }
    if infer is not None:
        columns |= infer(t, np.vstack([each.toarray() for each in scores.maps]))
    return pd.DataFrame(columns | {"rank": np.tile(np.argsort(order), len(others))})


def _how_to_read(fit: Results, lines: list[list[str]]) -> str:
    has_conditions = any(" [" in line for stage in lines for line in stage)
    return fit.policy.direction + (
        " A condition in square brackets counts 1 where it holds." if has_conditions else ""
    )


def has_rule_in_words(fit: Results) -> bool:
    return all(rule.fit.coef is not None and rule.fit.function is None for rule in fit.policy.rules)


def rule_section(fit: Results) -> Section:
    """The rules in a fit's summary: as many stages' as fit."""
    if not has_rule_in_words(fit):
        return Section(
            "Rule",
            text=[
                f"{fit.policy.direction} This method gives no rule in words: see recommend().",
                *personalising(fit),
            ],
        )
    by_stage, code, n_shown = _lines(fit), list[str](), 0
    for stage, (first, *rest) in zip(fit.stages, by_stage, strict=True):
        if code and len(code) + len(rest) >= _MOST_LINES:
            break
        code += [f"Stage {label(stage)}: {first}", *rest]
        n_shown += 1
    text = _how_to_read(fit, by_stage[:n_shown])
    if n_shown < len(by_stage):
        text += f" rules() has the other {count(len(by_stage) - n_shown, 'stage')}."
    return Section("Rule", text=[*personalising(fit), text], code=code)
