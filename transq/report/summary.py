"""The summary of a fit."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import pandas as pd

from ..errors import check_flag, check_integer, count
from ..results import Results
from ..solvers import TOLERANCE
from .coefficients import coefficient_section
from .details import detail_sections
from .document import Section, Summary, number
from .headline import effect_section
from .imputation import filled_section
from .labels import label, stage_labels
from .model import left_out_section, model_section
from .rules import has_rule_in_words, rule_section
from .sources import source_sections
from .wording import share


def summarise(
    fit: Results,
    max_terms: int | None,
    details: bool,
    inference: pd.DataFrame | None = None,
    more: Sequence[Section] = (),
    more_details: Sequence[Section] = (),
) -> Summary:
    """`inference` is a bootstrap's coefficient table, and `more` and `more_details` are its own sections."""
    check_flag("details", details)
    most = (
        max(min(120 // len(fit.stages), 30), 4)
        if max_terms is None
        else check_integer("max_terms", max_terms, 1)
    )
    # Where each stage advises the whole target alike, the rule already says who gets what.
    needs_shares = _advice_varies(fit) or not has_rule_in_words(fit)
    sections = [
        model_section(fit),
        rule_section(fit),
        _recommended(fit) if needs_shares else None,
        effect_section(fit),
        *source_sections(fit),
        filled_section(fit),
        left_out_section(fit),
        _notes(fit),
        *more,
        coefficient_section(fit, most, inference),
    ]
    if details:
        if not needs_shares:
            sections.append(_recommended(fit))
        sections += [*detail_sections(fit, most), *more_details]
    title = "Transfer Q-learning" if fit.record.uses_sources else "Q-learning"
    return Summary(title, [section for section in sections if section])


def _notes(fit: Results) -> Section:
    """The fit's warnings and notes, and whatever else bears on trusting it."""
    record = fit.record
    value = (
        f"The in-sample value of the rule is {number(record.value)}, the mean fitted value at entry of "
        f"{count(record.n_valued, 'target subject')}. It is optimistic: use evaluate() for a value to report."
    )
    return Section(
        "Notes", text=[*record.notes, *_optimality(fit), *_confounding(fit), *_support(fit), value]
    )


def _optimality(fit: Results) -> list[str]:
    worst = max(rule.fit.details.violation or 0.0 for rule in fit.policy.rules)
    if worst <= TOLERANCE:
        return []
    return [f"The optimality conditions FAIL by {worst:.1e}, so the coefficients may be inexact."]


def _confounding(fit: Results) -> list[str]:
    """What the adjustment for confounding rests on."""
    details, notes = [rule.fit.details for rule in fit.policy.rules], []
    if any(each.propensities == "fitted" for each in details):
        notes.append("Fitted propensities allow for the measured confounders, and for no others.")
    if poor := [t for t, each in enumerate(details) if each.rests_on_formula]:
        notes.append(
            f"At stage {stage_labels(fit, poor)} overlap is poor, so the contrasts come from least squares, and rest "
            "on the formula's terms without the action."
        )
    return notes


def _support(fit: Results) -> list[str]:
    """How often a lack of support changed the advice."""
    if not any(rule.fit.support for rule in fit.policy.rules):
        return []
    changed = {t: stage.unsupported for t, stage in enumerate(fit.record.stages) if stage.unsupported}
    if not changed:
        return ["Some actions are rare for some subjects, but a lack of support changed nobody's advice."]
    shares = list(map(share, sorted(changed.values())))
    extent = shares[0] if shares[0] == shares[-1] else f"{shares[0]} to {shares[-1]}"
    return [
        f"A lack of support changed the advice for {extent} of the target at stage {stage_labels(fit, list(changed))}: "
        "similar subjects rarely took the action with the largest Q-value. The method's support= sets or lifts this."
    ]


def _advice_varies(fit: Results) -> bool:
    """Whether the target's subjects are advised different actions at some stage."""
    return any(sum(part > 0 for part in stage.recommended) > 1 for stage in fit.record.stages)


def _recommended(fit: Results) -> Section:
    shares = [
        {
            label(a): s
            for a, s, is_open in zip(rule.coding.labels, stage.recommended, rule.candidates, strict=False)
            if is_open
        }
        for rule, stage in zip(fit.policy.rules, fit.record.stages, strict=True)
    ]
    actions = list(
        dict.fromkeys(action for at_stage in sorted(shares, key=len, reverse=True) for action in at_stage)
    )
    columns = dict.fromkeys(label(rule.coding.model.action) for rule in fit.policy.rules)
    title = f"Share of the target recommended each action ({textwrap.shorten(', '.join(columns), 40)})"
    stages = list(map(label, fit.stages))
    if sum(max(len(action), 6) + 2 for action in actions) <= 85:
        cells = [[f"{at_stage[a]:.1%}" if a in at_stage else "-" for a in actions] for at_stage in shares]
        rows = [[stage, *row] for stage, row in zip(stages, cells, strict=True)]
        return Section(title, ["Stage", *actions], rows)
    top = [sorted(at_stage.items(), key=lambda item: -item[1])[:4] for at_stage in shares]
    lines = [", ".join(f"{action}: {part:.1%}" for action, part in row if part) for row in top]
    return Section(title, ["Stage", "Most often"], list(zip(stages, lines, strict=True)), left=(0, 1))
