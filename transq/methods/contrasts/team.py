"""The backward passes of a lasso whose contrasts are modelled apart.

Stages borrow from each other, yet a stage's response needs the later stages' fits. So rough passes survey the stages
first, and the model learns from each. The final pass takes each stage's contrasts from the model, and gives the lasso
what they leave of the response.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..base import Method, Sample, StageFit
from .free import hidden_directions
from .model import Model
from .passes import Final, Survey
from .settings import Settings
from .settled import Settled

# The first has no contrasts, so it values the care that was given, free of the noise of a maximum. The second
# values the advice. A third changes nothing that can be measured.
SURVEYS = 2


@dataclass(frozen=True)
class ContrastTeam(Settings):
    def lead(
        self, methods: Sequence[Method], samples: Mapping[int, Sample], run: Callable[[Sequence[Method]], Any]
    ) -> list[Method]:
        methods, members = list(methods), {}
        for t, sample in samples.items():
            if not _has_contrasts(sample):
                continue
            if not isinstance(methods[t], Settled) and (why := _obstacle(sample)):
                methods[t] = _Plain(methods[t], why)
            else:
                members[t] = sample
        if not members:
            return methods
        model = Model(members, {t: _hidden(methods[t], sample) for t, sample in members.items()}, self)
        surveys, finals = list(methods), list(methods)
        for t in model.stages:
            method = lasso = methods[t]
            if isinstance(method, Settled):
                lasso, model.screened[t] = method.lasso, method.screened
            surveys[t] = Survey(lasso, model, t, self, method.retarget)
            finals[t] = Final(lasso, model, t, self, method.retarget)
        for _ in range(SURVEYS if model.stages else 0):
            run(surveys)
            model.learn()
        return finals


def _has_contrasts(sample: Sample) -> bool:
    return sample.design.n_actions > 1 and any(block.uses_action for block in sample.structure.blocks)


def _obstacle(sample: Sample) -> str | None:
    """What keeps a stage's contrasts from being modelled apart."""
    if sample.structure.constant is None:
        return "the formula has no intercept"
    used = sample.weights > 0
    arms = np.unique(sample.task[used] * sample.design.n_actions + sample.design.action[used])
    if len(arms) == np.count_nonzero(sample.counts) and np.ptp(arms % sample.design.n_actions):
        return "each task took one action, whose effect cannot be told from the tasks' differences"
    return None


@dataclass(repr=False, eq=False)
class _Plain(Method):
    """One lasso on all the columns, with a warning of why."""

    lasso: Method
    reason: str

    def __post_init__(self) -> None:
        self.uses_sources, self.retarget = self.lasso.uses_sources, self.lasso.retarget

    def fit(self, sample: Sample) -> StageFit:
        fit = self.lasso.fit(sample)
        fit.details.warnings.append(
            f"{self.reason}. So one lasso fits all the terms, with no guard against confounding, and no support rule"
        )
        return fit


def _hidden(method: Method, sample: Sample) -> sparse.csc_array:
    if not isinstance(method, Settled):
        return hidden_directions(sample)
    method.check_fits(sample)
    return method.hidden
