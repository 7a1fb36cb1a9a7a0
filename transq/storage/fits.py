"""A fit, to and from the file."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import TransQError
from ..methods import Details, StageFit
from ..results import Fit, Policy, Record, Rule, StageRecord
from ..trajectories import Layout
from .codings import CodingReader, CodingWriter
from .functions import Functions
from .values import expect, list_of, read_numbers, read_value, typed, write_numbers, write_value

Codec = tuple[Callable[[Any], Any], Callable[[Any], Any]]


def _by_name(codec: Codec) -> Codec:
    write, read = codec
    return (lambda d: {k: write(v) for k, v in d.items()}), (lambda d: {k: read(v) for k, v in d.items()})


_NUMBER: Codec = write_numbers, float
_NUMBERS: Codec = write_numbers, lambda saved: read_numbers(saved).tolist()
# Each is optional, and a reader ignores any other.
_DETAILS: dict[str, Codec] = {
    "penalties": _by_name(_NUMBER),
    "relax": _by_name(_NUMBER),
    "violation": _NUMBER,
    "curves": _by_name(_by_name((write_value, read_value))),
    "used": (lambda used: list(map(bool, used)), lambda saved: list_of(saved, bool)),
    "source_errors": _NUMBERS,
    "held_out": _by_name(_NUMBER),
    "transfer_share": _NUMBER,
    "warnings": (list, lambda saved: list_of(saved, str)),
}


def write_fit(fit: Fit, functions: Functions) -> dict[str, Any]:
    layout, record, writer = fit.policy.layout, fit.record, CodingWriter(functions)
    parts = zip(layout.stages, fit.policy.rules, record.stages, strict=True)
    stages = [_write_stage(label, rule, counts, writer) for label, rule, counts in parts]
    return {
        "keys": {"id": layout.id, "stage": layout.stage, "task": layout.task},
        "tasks": write_value(list(layout.tasks)),
        "align": layout.align,
        "gamma": float(record.gamma),
        "expressions": writer.expressions,
        "stages": stages,
        "report": {
            "arguments": [list(pair) for pair in record.arguments.items()],
            "value": write_numbers(record.value),
            "n_valued": int(record.n_valued),
            "uses_sources": bool(record.uses_sources),
            "notes": list(record.notes),
        },
    }


def _write_stage(label: Any, rule: Rule, record: StageRecord, writer: CodingWriter) -> dict[str, Any]:
    if rule.fit.coef is None or rule.fit.function is not None:
        raise TransQError(
            f"Only linear methods can be, and {record.method.partition('(')[0]} has no coefficients to write. "
            "Use pickle or joblib.dump, and open the result only if you trust it."
        )
    details = {name: getattr(rule.fit.details, name) for name in _DETAILS}
    return {
        "label": write_value(label),
        "formula": writer.model(rule.coding.model),
        "coding": None if rule.coding.encoder is None else writer.encoder(rule.coding.encoder),
        "pooled": write_numbers(rule.fit.pooled),
        "correction": write_numbers(rule.fit.correction),
        "candidates": rule.candidates.tolist(),
        "report": {
            "method": record.method,
            "present": list(record.present),
            "used": list(record.used),
            "left_out": [list(pair) for pair in record.left_out.items()],
            "recommended": write_numbers(record.recommended),
            "tied": write_numbers(record.tied),
            "spread": write_numbers(record.spread),
        },
        "details": {name: _DETAILS[name][0](value) for name, value in details.items() if value is not None},
    }


def read_fit(saved: dict[str, Any], functions: Functions) -> Fit:
    reader, stages, report = CodingReader(saved["expressions"], functions), saved["stages"], saved["report"]
    id, stage, task = (typed(saved["keys"][key], str, None) for key in ("id", "stage", "task"))
    labels, tasks = (
        tuple(read_value(s["label"]) for s in stages),
        tuple(read_value(typed(saved["tasks"], list))),
    )
    expect(bool(labels and tasks) and saved["align"] in ("start", "end"), "its layout is not valid")
    rules = [_read_rule(s, reader, len(tasks)) for s in stages]
    record = Record(
        arguments={typed(name, str): typed(value, str) for name, value in report["arguments"]},
        gamma=float(saved["gamma"]),
        stages=[_read_record(s["report"], rule, len(tasks)) for s, rule in zip(stages, rules, strict=True)],
        value=float(report["value"]),
        n_valued=typed(report["n_valued"], int),
        uses_sources=typed(report["uses_sources"], bool),
        notes=list_of(report["notes"], str),
    )
    return Fit(Policy(Layout(id, stage, task, labels, tasks, saved["align"]), rules), record, None)


def _read_rule(saved: dict[str, Any], reader: CodingReader, n_tasks: int) -> Rule:
    coding = reader.coding(saved)
    pooled, correction = read_numbers(saved["pooled"]), read_numbers(saved["correction"])
    width = len(coding.encoder.names) if coding.encoder else 0
    expect(len(pooled) == len(correction) == width, "the coefficients do not match the columns")
    candidates = np.array(list_of(saved["candidates"], bool))
    expect(len(candidates) == max(len(coding.labels), 1), "the candidates do not match the actions")
    given = typed(saved.get("details", {}), dict)
    details = Details(**{name: read(given[name]) for name, (_, read) in _DETAILS.items() if name in given})
    expect({len(details.used), len(details.source_errors)} <= {0, n_tasks - 1}, "the sources disagree")
    return Rule(coding, StageFit(pooled, correction, details), candidates)


def _read_record(saved: dict[str, Any], rule: Rule, n_tasks: int) -> StageRecord:
    record = StageRecord(
        method=typed(saved["method"], str),
        present=list_of(saved["present"], int),
        used=list_of(saved["used"], int),
        left_out={typed(cause, str): typed(n, int) for cause, n in saved["left_out"]},
        recommended=read_numbers(saved["recommended"]).tolist(),
        tied=float(saved["tied"]),
        spread=read_numbers(saved["spread"]).tolist(),
    )
    names = rule.coding.encoder.names if rule.coding.encoder else ()
    expect(len(record.present) == len(record.used) == n_tasks, "the counts do not match the tasks")
    expect(not rule.fit.is_fitted or len(record.spread) == len(names), "the spreads do not match")
    return record
