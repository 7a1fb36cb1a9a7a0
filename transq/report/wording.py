"""One stage's rule in words."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import count
from ..formula.state_parts import Level
from ..results import Rule, StageRecord
from ..results.record import LearnerShare, Profile
from ..results.scores import Scores
from ..trajectories.columns import plain
from .cases import by_cases
from .document import number
from .labels import label

# Coefficients get the fewest digits at which rounding moves a score by at most this share of its spread. An origin
# far from zero, as a calendar year has, needs more.
_ROUNDING, _FEWEST_DIGITS, _MOST_DIGITS = 0.01, 2, 12
_MOST_DRIVERS, _LEAST_DRIVER = 5, 0.03  # the covariates named for a learner, and the least share of one
_USUAL_DIGITS = 6  # where the scores have no known spread


def in_words(rule: Rule, record: StageRecord) -> list[str]:
    """The rule, with a further line for each action if there are over two; and then whatever qualifies it."""
    if not rule.fit.is_fitted:
        return ["none, since there were no decisions to fit"]
    scores, profile = Scores.of(rule), record.profile
    names, terms = action_names(rule), scores.ranked(profile)
    if profile is not None:  # a term that moves no score beyond rounding error decides nothing
        moves = np.ptp(scores.coef[:, terms], axis=0) * np.hypot(profile.means, profile.spreads)[terms]
        terms = terms[(moves > rule.fit.resolution) | (moves == 0)]
    coef, n_omitted = scores.coef, max(len(terms) - scores.most_terms, 0)
    if n_omitted and profile is None:
        return [f"a score of {count(len(terms), 'term')} for each action: see rules().table()"]
    if n_omitted and profile is not None:
        coef, terms = scores.shortened(profile), terms[: scores.most_terms]
    words = [rule.coding.state_parts.words[part] for part in scores.parts[terms]]
    levels = [rule.coding.state_parts.indicates[part] for part in scores.parts[terms]]
    if profile is not None and profile.pairs:
        coef, profile = _as_indicators(coef, terms, profile, words, levels)
    digits = _digits(coef, terms, profile)
    if not len(terms):
        lines = [_always(rule, names, coef[:, 0])]
    elif cases := by_cases(names, rule.fit.sign * coef[:, [0, *terms]], levels, _is_restricted(rule)):
        lines = [cases]
    elif len(names) == 2:
        lines = [_condition(names, rule.fit.sign * coef[1, 0], rule.fit.sign * coef[1, terms], words, digits)]
    else:
        lines = [f"the action with the {'highest' if rule.fit.sign > 0 else 'lowest'} score"]
        lines += [
            f"  {name}: {linear_sum(row[[0, *terms]], ['', *words], digits)}"
            for name, row in zip(names, coef, strict=True)
        ]
    if n_omitted and profile is not None:
        agreement = np.floor(100 * profile.agreement + 1e-9)
        held = (
            "1 smaller term at its mean" if n_omitted == 1 else f"{n_omitted:,} smaller terms at their means"
        )
        lines[0] = f"roughly, {lines[0]}"
        lines.append(
            f"  This sketch holds {held}, and agrees with the whole rule for {agreement:.0f}% of the target. "
            "To treat, use recommend()."
        )
    advised = [
        name
        for name, a in zip(names, scores.actions, strict=True)
        if record.recommended and record.recommended[a]
    ]
    if (
        len(terms) and len(advised) == 1 and not lines[0].startswith("always")
    ):  # the terms then matter only beyond the target's range
        lines[:1] = [f"{advised[0]} for everyone in the target", f"  In general, {lines[0]}"]
    return lines + _limits(rule, record)


def _as_indicators(
    coef: Floats, terms: Ints, profile: Profile, words: list[str], levels: list[Level | None]
) -> tuple[Floats, Profile]:
    """Recode each numeric term that has two values as the indicator of the higher. The lists change in place."""
    coef, means, spreads = coef.copy(), list(profile.means), list(profile.spreads)
    for i, j in enumerate(terms.tolist()):
        if profile.pairs[j] and "[" not in words[i] and " × " not in words[i]:
            low, high = map(plain, profile.pairs[j])
            coef[:, 0] += low * coef[:, j]
            coef[:, j] *= high - low
            means[j], spreads[j] = (means[j] - low) / (high - low), spreads[j] / (high - low)
            levels[i] = Level(words[i], high, (low, high))
            words[i] = f"[{levels[i]}]"
    return coef, replace(profile, means=means, spreads=spreads)


def action_names(rule: Rule) -> list[str]:
    """Of the actions that can be recommended. A bare number gets its column's name."""
    columns = ", ".join(rule.coding.model.action)
    return [each if isinstance(each, str) else f"{columns} = {label(each)}" for each in rule.labels]


def _always(rule: Rule, names: list[str], levels: Floats) -> str:
    merits = rule.fit.sign * levels
    order = np.argsort(-merits, kind="stable")
    if len(names) > 1 and np.ptp(merits) <= rule.fit.resolution:
        return f"the actions tie, so {names[0]}, which is the first"
    if len(names) > 2 and _is_restricted(rule):
        return f"the first that is feasible of {', '.join(names[a] for a in order)}"
    return f"always {names[order[0]]}"


def _condition(names: list[str], constant: float, slopes: Floats, words: list[str], digits: int) -> str:
    """The second action is better where `constant + slopes @ terms > 0`. The leading term is written positive."""
    flip = 1 if slopes[0] > 0 else -1
    relation = ">" if flip > 0 else "<"
    text = f"{linear_sum(flip * slopes, words, digits)} {relation} {_rounded(-flip * constant, digits)}"
    if len(slopes) == 1:
        text += f", that is {words[0]} {relation} {_rounded(-constant / slopes[0], digits)}"
    return f"{names[1]} if {text}; otherwise {names[0]}"


def linear_sum(coef: Floats, words: list[str], digits: int) -> str:
    """Such as `1.2 - 0.31 age`."""
    text = ""
    for value, word in zip(coef.tolist(), words, strict=True):
        if value:
            sign = (" - " if text else "-") if value < 0 else (" + " if text else "")
            text += f"{sign}{_rounded(abs(value), digits)} {word}".rstrip()
    return text or "0"


def _rounded(value: float, digits: int) -> str:
    return number(value, digits) if 1e-4 <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"


def _digits(coef: Floats, terms: Ints, profile: Profile | None) -> int:
    if profile is None:
        return _USUAL_DIGITS
    at, spreads = np.append(0, terms), np.array(profile.spreads)
    sizes = (np.abs(profile.means) + spreads)[at]
    spread = np.sqrt((coef[:, terms] ** 2 @ spreads[terms] ** 2).max())
    if spread <= 1e-9 * np.abs(coef[:, at]).max():  # as in a target of one subject
        return _USUAL_DIGITS
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS):
        rounded = np.array(
            [[float(_rounded(value, digits)) for value in row] for row in coef[:, at].tolist()]
        )
        if (np.abs(rounded - coef[:, at]) @ sizes).max() <= _ROUNDING * spread:
            return digits
    return _MOST_DIGITS


def _is_restricted(rule: Rule) -> bool:
    feasibility = rule.coding.model.feasibility
    return bool(feasibility.conditions or feasibility.column or feasibility.function)


def feasibility_lines(rule: Rule) -> list[str]:
    feasibility, lines = rule.coding.model.feasibility, []
    if feasibility.conditions:
        conditions = "; ".join(
            f"{label(action)} needs {condition.name}" for action, condition in feasibility.conditions
        )
        lines.append(f"  Only a feasible action is advised: {conditions}.")
    elif _is_restricted(rule):
        lines.append("  Only an action that feasible= allows is advised.")
    return lines


def _learner_lines(found: LearnerShare | None) -> list[str]:
    if found is None:
        return []
    if not found.variation:
        return ["  The learner adds nothing to this rule."]
    drivers = [f"{name} ({part:.0%})" for name, part in found.drivers.items() if part >= _LEAST_DRIVER]
    return [
        f"  The learner gives {found.variation:.0%} of the effect's variation, and changes the advice for "
        f"{found.advice:.0%} of the target.",
        f"  It depends most on {', '.join(drivers[:_MOST_DRIVERS]) or 'many covariates alike'}. "
        "simplify() gives a tree to read.",
        "  The target's rows cannot check it."
        if np.isnan(found.slope)
        else f"  The target's own slope on it is {found.slope:.2f} (standard error {found.slope_se:.2f}), where 1 "
        "confirms it and 0 means no effect.",
    ]


def _limits(rule: Rule, record: StageRecord) -> list[str]:
    lines = _learner_lines(record.learner) + feasibility_lines(rule)
    if record.unsupported:
        lines.append(
            f"  For {share(record.unsupported)} of the target that action lacks support, and another is advised."
        )
    return lines


def share(value: float) -> str:
    return f"{value:.1%}" if value >= 0.001 else "under 0.1%"
