"""`missing="impute"`: what each stage may fill, what it may fill it from, and doing so again in a fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..formula import learn_encoder
from ..formula.parse import Term
from ..imputation import Filling, Gaps, inputs_of
from ..imputation.inputs import Key
from ..trajectories import Actions, Rows
from .prepared import Prepared, StageCoding
from .specification import Specification

DROP, IMPUTE = MISSING = ("drop", "impute")


def rewards_and_actions(models: Specification, is_long: bool) -> set[str]:
    """The columns that are never filled. A baseline value in a change score is a covariate, and not among them."""
    found: set[str] = set()
    known: set[str] = set()
    for model in models:
        read = set().union(*(expression.current() for expression in model.inputs))
        known = read if is_long else known | read
        found |= {*model.action, *(model.response.current() - known if model.response else ())}
    return found


def fillable_columns(models: Specification, is_long: bool) -> set[str]:
    read = {v.name for model in models for factor in model.factors for v in factor.variables}
    return read - rewards_and_actions(models, is_long)


def _history(models: Specification, t: int, is_long: bool) -> list[Key]:
    """The previous stage's action and covariates. They help to fill this stage's, even if its formula omits them."""
    if not t:
        return []
    previous, fixed = models[t - 1], rewards_and_actions(models, is_long)
    read = (v.name for factor in previous.factors for v in factor.variables if not v.lag)
    return [
        (name, int(is_long)) for name in (*previous.action, *(name for name in read if name not in fixed))
    ]


def filling_of(
    coding: StageCoding,
    models: Specification,
    t: int,
    rows: Rows,
    action: Ints,
    task: Ints,
    has_weight: Bools,
) -> Filling:
    """The gaps in the coding's terms. A row that made a decision is filled and learnt from, whatever its reward."""
    encoder, model, is_long = coding.encoder, models[t], rows.previous is not None
    assert encoder is not None
    decides = np.asarray(~model.absent_actions(rows).any(axis=0))
    if coding.imputer is None:
        never_filled = rewards_and_actions(models, is_long)
        unknown = never_filled.difference(*(factor.current() for factor in model.factors)) | set(model.action)
        known = rows.take(decides & has_weight)
        inputs = inputs_of(encoder, known, unknown, never_filled, _history(models, t, is_long))
    else:
        inputs = coding.imputer.inputs
    gaps = Gaps.read(encoder, inputs, rows, decides, strict=False)
    return Filling(gaps, action, task, 1.0 * (decides & has_weight), coding.imputer)


def filled_terms(terms: Sequence[Term], prepared: Prepared, t: int) -> Filling | None:
    """The gaps in the terms of a propensity or censoring formula; None if there are none to fill."""
    rows = prepared.rows(t)
    if t not in prepared.fillings or not any(f.missing_inputs(rows) for term in terms for f in term):
        return None
    stage = prepared.fillings[t]
    encoder = learn_encoder(terms, rows.take(stage.copies > 0), Actions((0,), {}), len(rows))
    models = [coding.model for coding in prepared.codings]
    found = filling_of(
        StageCoding(models[t], encoder), models, t, rows, stage.action, stage.task, stage.copies > 0
    )
    return found if found.has_gaps else None


def refilled(prepared: Prepared, weights: Sequence[Floats] | None) -> Prepared:
    """The study with each stage's imputation learnt again, from rows that have these weights."""
    if weights is None or not prepared.with_gaps:
        return prepared
    stages, fillings = list(prepared.arrays.stages), dict(prepared.fillings)
    for t, filling in prepared.with_gaps.items():
        fillings[t] = filling.reweighted(weights[t])
        stages[t] = replace(stages[t], design=prepared.with_states(t, fillings[t].encoded.design))
    return replace(prepared, arrays=replace(prepared.arrays, stages=stages), fillings=fillings)
