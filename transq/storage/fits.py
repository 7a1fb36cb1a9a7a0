"""A fit, to and from the file."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Bools
from ..errors import TransQError
from ..formula import Vocabulary
from ..methods import Details, StageFit
from ..methods.base import BINOMIAL, FAMILIES, GAUSSIAN
from ..methods.support import Support
from ..results import Policy, Record, Results, Rule, StageRecord
from ..results.record import AverageEffect, Headline, LearnerShare, Profile
from ..results.scores import Scores
from ..study import ByStage, ByTask, StageCoding
from ..trajectories import Layout
from ..trajectories.codes import Limits
from .codecs import Codec, by_name, expect, fields, list_of, optional, pairs
from .codings import Expressions, coding_codec
from .functions import Functions
from .migration import migrated
from .values import FLAG, INTEGER, LABELS, MATRIX, NUMBER, NUMBERS, SPARSE, TEXT, VALUE, VECTOR

_KEYS = fields(dict, dict.fromkeys(("id", "stage", "task"), optional(TEXT)))
_COEFFICIENTS = fields(dict, {"pooled": VECTOR, "correction": VECTOR, "resolution": NUMBER})
VOCABULARY = fields(
    Vocabulary,
    {
        "labels": by_name(LABELS),
        "flags": list_of(TEXT, tuple),
        "limits": by_name(list_of(NUMBER, Limits._make)),
    },
)
_CANDIDATES = list_of(FLAG, np.array)
_RECORD = fields(
    dict,
    {
        "arguments": pairs(TEXT, TEXT),
        "value": NUMBER,
        "n_valued": INTEGER,
        "uses_sources": FLAG,
        "notes": list_of(TEXT),
        "is_weighted": FLAG,
        "weights_column": optional(
            Codec(VALUE.write, lambda s: s if isinstance(s, str) else list_of(TEXT).read(s))
        ),
    },
)
_STAGE_RECORD = fields(
    StageRecord,
    {
        "method": TEXT,
        "present": list_of(INTEGER),
        "used": list_of(INTEGER),
        "left_out": pairs(TEXT, INTEGER),
        "recommended": NUMBERS,
        "tied": NUMBER,
        "spread": NUMBERS,
        "unsupported": NUMBER,
        "filled": pairs(TEXT, list_of(INTEGER)),
        "learner": optional(
            fields(
                LearnerShare,
                dict.fromkeys(("variation", "advice", "slope", "slope_se"), NUMBER)
                | {"drivers": pairs(TEXT, NUMBER), "refuted": list_of(INTEGER)},
            )
        ),
        "profile": optional(
            fields(
                Profile,
                {"means": NUMBERS, "spreads": NUMBERS, "agreement": NUMBER, "pairs": list_of(NUMBERS)},
            )
        ),
    },
)
_EFFECT = fields(
    AverageEffect,
    dict.fromkeys(("stage", "action", "reference"), INTEGER)
    | dict.fromkeys(("estimate", "lower", "upper"), NUMBER),
    {"stage": "t"},
)
_HEADLINE = optional(fields(Headline, {"effects": list_of(_EFFECT), "p_values": NUMBERS}))
_DETAILS = {  # each is optional
    "penalties": by_name(NUMBER),
    "relax": by_name(NUMBER),
    "violation": NUMBER,
    "curves": by_name(by_name(VALUE)),
    "used": list_of(FLAG),
    "source_errors": NUMBERS,
    "held_out": by_name(NUMBER),
    "transfer_share": NUMBER,
    "warnings": list_of(TEXT),
    "stand_ins": list_of(TEXT),
    "effects": by_name(NUMBER),
    "source_effects": NUMBERS,
    "source_effects_se": NUMBERS,
    "source_worth": NUMBERS,
    "propensities": TEXT,
    "rests_on_formula": FLAG,
}
_BY_TASK = fields(ByTask, {"by_task": pairs(VALUE, VALUE)}, {"by_task": "entries"})
_ENTRY = Codec(  # of `propensity=` or `censoring=`, at one stage
    lambda entry: (_BY_TASK if isinstance(entry, ByTask) else VALUE).write(entry),
    lambda saved: (_BY_TASK if isinstance(saved, dict) and "by_task" in saved else VALUE).read(saved),
)
_SUPPORT = optional(
    fields(Support, {"threshold": optional(NUMBER), "logits": list_of(MATRIX), "errors": SPARSE})
)


def write_fit(fit: Results, functions: Functions) -> dict[str, Any]:
    if any(rule.fit.coef is None or rule.fit.function is not None for rule in fit.policy.rules):
        raise TransQError(
            "Only linear methods can be: TwoStep and its like have no coefficients to write. Use pickle or "
            "joblib.dump, and open the result only if you trust it."
        )
    expressions = Expressions(functions)
    coding = coding_codec(expressions)
    stages = [
        {**_write_rule(rule, coding), "report": _STAGE_RECORD.write(record)}
        for rule, record in zip(fit.policy.rules, fit.record.stages, strict=True)
    ]
    return write_layout(fit.policy, stages, expressions) | {
        "gamma": float(fit.record.gamma),
        "family": BINOMIAL if fit.policy.is_binomial else GAUSSIAN,
        "report": _RECORD.write(fit.record),
        "headline": _HEADLINE.write(fit.record.headline),
        "propensity": _by_stage_codec(functions).write(fit.record.propensities),
        "censoring": _by_stage_codec(functions).write(fit.record.censoring),
    }


def write_layout(policy: Policy, stages: list[dict[str, Any]], expressions: Expressions) -> dict[str, Any]:
    """The keys that a fit and a regime of trees have in common."""
    layout = policy.layout
    return {
        "keys": _KEYS.write(layout),
        "tasks": LABELS.write(layout.tasks),
        "align": layout.align,
        "minimize": policy.sign < 0,
        "expressions": expressions.saved,
        "vocabulary": VOCABULARY.write(policy.vocabulary),
        "stages": [
            {"label": VALUE.write(label), **stage} for label, stage in zip(layout.stages, stages, strict=True)
        ],
    }


def read_layout(saved: dict[str, Any]) -> tuple[Layout, int]:
    """With the sign that says which way is better."""
    labels, tasks = (
        tuple(VALUE.read(stage["label"]) for stage in saved["stages"]),
        LABELS.read(saved["tasks"]),
    )
    expect(bool(labels and tasks) and saved["align"] in ("start", "end"), "its layout is not valid")
    layout = Layout(**_KEYS.read(saved["keys"]), stages=labels, tasks=tasks, align=saved["align"])
    return layout, -1 if FLAG.read(saved["minimize"]) else 1


def read_fit(saved: dict[str, Any], functions: Functions) -> tuple[Policy, Record]:
    saved = migrated(saved)
    coding, stages = coding_codec(Expressions(functions, saved["expressions"])), saved["stages"]
    layout, sign = read_layout(saved)
    expect(saved["family"] in FAMILIES, "its family is not valid")
    rules = [_read_rule(stage, coding, sign, saved["family"]) for stage in stages]
    records = [_STAGE_RECORD.read(stage["report"]) for stage in stages]
    for rule, record in zip(rules, records, strict=True):
        _check_stage(rule, record, len(layout.tasks))
    report = _RECORD.read(saved["report"])
    report["headline"] = _HEADLINE.read(saved["headline"])
    _check_headline(report["headline"], rules)
    for name, key in (("propensities", "propensity"), ("censoring", "censoring")):
        report[name] = given = _by_stage_codec(functions).read(saved[key])
        expect(given is None or len(given.by_stage) == len(stages), f"its {key} is for other stages")
    return Policy(layout, rules, VOCABULARY.read(saved["vocabulary"])), Record(
        gamma=float(saved["gamma"]), stages=records, **report
    )


def _by_stage_codec(functions: Functions) -> Codec:
    """Numbers by row are not written, since they are the subjects'. An empty list stands for them."""

    def write(given: ByStage) -> dict[str, Any]:
        by_stage = [[] for _ in given.by_stage] if given.is_by_row else given.by_stage
        scope = functions.write_captured(given.expressions, given.scope)
        return {
            "stages": list_of(_ENTRY).write(by_stage),
            "columns": LABELS.write(given.columns),
            "scope": scope,
        }

    def read(saved: dict[str, Any]) -> ByStage:
        scope = functions.read_captured(saved["scope"])
        return ByStage(list_of(_ENTRY).read(saved["stages"]), scope, LABELS.read(saved["columns"]))

    return optional(Codec(write, read))


def write_rule_frame(rule: Rule, coding: Codec) -> dict[str, Any]:
    """All of a rule but its fit."""
    candidates = _CANDIDATES.write(rule.candidates)
    return {**coding.write(rule.coding), "candidates": candidates, "saw_no_decision": rule.saw_no_decision}


def read_rule_frame(saved: dict[str, Any], codec: Codec) -> tuple[StageCoding, Bools, bool]:
    coding, candidates = codec.read(saved), _CANDIDATES.read(saved["candidates"])
    expect(len(candidates) == max(len(coding.labels), 1), "the candidates do not match the actions")
    return coding, candidates, FLAG.read(saved["saw_no_decision"])


def _write_rule(rule: Rule, coding: Codec) -> dict[str, Any]:
    details = {name: getattr(rule.fit.details, name) for name in _DETAILS}
    return {
        **write_rule_frame(rule, coding),
        **_COEFFICIENTS.write(rule.fit),
        "support": _SUPPORT.write(rule.fit.support),
        "details": {
            name: _DETAILS[name].write(value) for name, value in details.items() if value is not None
        },
    }


def _read_rule(saved: dict[str, Any], coding: Codec, sign: int, family: str) -> Rule:
    details = {
        name: _DETAILS[name].read(v) for name, v in saved.get("details", {}).items() if name in _DETAILS
    }
    fit = StageFit(
        **_COEFFICIENTS.read(saved),
        details=Details(**details),
        sign=sign,
        family=family,
        support=_SUPPORT.read(saved["support"]),
    )
    stage_coding, candidates, saw_no_decision = read_rule_frame(saved, coding)
    return Rule(stage_coding, fit, candidates, saw_no_decision)


def _check_headline(headline: Headline | None, rules: list[Rule]) -> None:
    if headline is not None:
        expect(len(headline.p_values) == len(rules), "its tests are for other stages")
        for each in headline.effects:
            actions = range(len(rules[each.t].coding.labels) if each.t in range(len(rules)) else 0)
            expect(each.action in actions and each.reference in actions, "its effects are for other actions")


def _check_stage(rule: Rule, record: StageRecord, n_tasks: int) -> None:
    fit, width = rule.fit, len(rule.coding.structure.names)
    lengths = {len(part) for part in (fit.pooled, fit.correction) if part is not None}
    expect(lengths == {width}, "the coefficients do not match the columns")
    by_source: tuple[list[Any], ...] = (
        fit.details.used,
        fit.details.source_errors,
        fit.details.source_effects,
        fit.details.source_effects_se,
        fit.details.source_worth,
    )
    expect(set(map(len, by_source)) <= {0, n_tasks - 1}, "the sources disagree")
    if support := fit.support:
        shape = (rule.coding.n_states, len(rule.coding.labels))
        expect(
            {each.shape for each in support.logits} == {shape} and support.errors.shape[0] == width,
            "the support does not match the columns",
        )
        is_finite = np.isfinite(support.logits).all() and np.isfinite(support.errors.data).all()
        expect(bool(is_finite) and 0 < (support.threshold or 0.5) <= 0.5, "the support is not valid")
    expect(len(record.present) == len(record.used) == n_tasks, "the counts do not match the tasks")
    expect(all(len(n) == n_tasks for n in record.filled.values()), "the filled values do not match the tasks")
    expect(len(record.recommended) in (0, len(rule.candidates)), "the advice does not match the actions")
    if record.profile:
        lengths = {len(record.profile.means), len(record.profile.spreads)}
        lengths |= {len(record.profile.pairs)} if record.profile.pairs else set()
        expect(all(len(pair) in (0, 2) for pair in record.profile.pairs), "a term's two values are not two")
        expect(
            fit.is_fitted and lengths == {len(Scores.of(rule).parts)}, "the profile does not match the terms"
        )
    expect(not fit.is_fitted or len(record.spread) == width, "the spreads do not match")
