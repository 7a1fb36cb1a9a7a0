"""Warnings of columns that a task never recorded, where imputing them is not enough."""

from __future__ import annotations

import numpy as np

from ..errors import Notice, few, show
from .training import Training


def lacked_columns(training: Training) -> list[Notice]:
    """For any that the target lacks, and for a confounder of the target's that a source lacks."""
    tasks = training.prepared.trajectories.layout.tasks
    by_target: dict[str, None] = {}
    confounders: dict[str, dict[int, None]] = {}
    for t, filling in training.prepared.with_gaps.items():
        labels = np.array([each.label for each in filling.recorded.inputs])
        by_target |= dict.fromkeys(labels[filling.is_borrowed].tolist())
        used = np.unique(filling.task[training.learnt[t].offered > 0]).tolist()
        lacked = {k: own for k in used if k and (own := filling.lacked_by(k)).any()}
        is_confounder = filling.confounders(0) if lacked else False
        for k, own in lacked.items():
            for name in labels[own & is_confounder].tolist():
                confounders.setdefault(name, {})[k] = None
    notices = []
    if by_target:
        text = f"The target {show(tasks[0])} never, or hardly ever, recorded {few(by_target)}. "
        if len(tasks) > 1:
            text += (
                "Its values are imputed from the sources, in their units, and the target cannot check them. "
            )
        text += "Unless new subjects will have that column, leave it out of the formula."
        notices.append(Notice(text, "lacked by the target"))
    for name, sources in confounders.items():
        text = (
            f"{name} predicts the action in the target, and source {few(tasks[k] for k in sources)} lacks most or all "
            "of it. Unless that source was randomised, its effects are confounded, which imputation cannot mend."
        )
        notices.append(Notice(text, f"lacked confounder {name}"))
    return notices
