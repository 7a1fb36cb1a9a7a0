"""Asking a policy for its actions, whichever form the user gave it in."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, looked_up
from ..errors import TransQError, nearest, show
from .columns import label_key


def choose(
    policy: Any,
    actions: Sequence[Any],
    stage: Any,
    rows: pd.DataFrame,
    history: tuple[pd.DataFrame, Ints] | None = None,
) -> Ints:
    """Each row's choice, as a position among `actions`.

    `policy` is an action, always taken; a function `f(rows, stage)`; or an object with `recommend`, such as a
    fit. That is shown `history` if there is one: a frame with the earlier rows too, and where `rows` are in it.
    """
    if hasattr(policy, "recommend"):
        frame, positions = history or (rows, np.arange(len(rows)))
        answers = _recommended(policy.recommend, frame, stage).iloc[positions]
    elif callable(policy):
        answers = _called(policy, rows, stage, actions)
    elif pd.api.types.is_hashable(policy):
        answers = pd.Series([policy] * len(rows))
    else:
        raise TransQError(
            f"A policy is an action, a fit or a function f(rows, stage), not {show(policy)[:80]}."
        )
    codes, given = pd.factorize(answers)
    position = {label_key(label): a for a, label in enumerate(actions)}
    chosen = looked_up([position.get(label_key(answer), -1) for answer in given], codes)
    if (chosen < 0).any():
        wrong = answers.iloc[int(np.argmin(chosen))]
        raise TransQError(
            f"At stage {show(stage)} the policy chooses {show(wrong)}, which is not an action there. "
            f"{nearest(wrong, actions)}"
        )
    return chosen


def _recommended(recommend: Any, frame: pd.DataFrame, stage: Any) -> pd.Series:
    is_named = "stage" in inspect.signature(recommend).parameters
    return recommend(frame, stage=stage) if is_named else recommend(frame, stage)


def _called(function: Any, rows: pd.DataFrame, stage: Any, actions: Sequence[Any]) -> pd.Series:
    try:
        answers = function(rows.copy(), stage)
        if isinstance(answers, np.ndarray):
            answers = answers.tolist()
        is_joint_action = (
            isinstance(answers, tuple) and isinstance(actions[0], tuple) and np.ndim(answers[0]) == 0
        )
        if is_joint_action or not pd.api.types.is_list_like(answers):
            answers = [answers]
        if isinstance(answers, list) and len(answers) == 1:
            answers = answers * len(rows)
        is_by_label = isinstance(answers, pd.Series) and rows.index.isin(answers.index).all()
        return pd.Series(answers if is_by_label else list(answers), index=rows.index)
    except Exception as error:
        raise TransQError(
            f"The policy failed at stage {show(stage)}: {error!r}. It is called as f(rows, stage), and returns "
            "one action, or one for each row."
        ) from error
