"""How much of a stage's advice comes from the learner, and which covariates drive it."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..induction import Learnt
from .policy import Rule, best_action
from .record import LearnerShare
from .scores import described_rows


def learner_share(rule: Rule, learnt: Learnt) -> LearnerShare | None:
    """In the target's fitted rows, or in all if it has none. None without a learner, or without coefficients."""
    coding, design = rule.coding, learnt.stage.design
    if coding.terms is None or coding.encoder is None or rule.fit.coef is None or not rule.fit.is_fitted:
        return None
    rows = described_rows(learnt)
    coef, formula = np.nan_to_num(rule.fit.coef), coding.formula_design(design.take(rows))
    slopes = coef[[block.start for block in coding.structure.blocks if block.is_learnt]]
    refuted = [] if learnt.stage.left_out is None else np.flatnonzero(learnt.stage.left_out).tolist()
    calibration = (coding.terms.calibration.slope, coding.terms.calibration.se, refuted)
    if not slopes.any():
        return LearnerShare(0.0, 0.0, {}, *calibration)

    effects = coding.terms.effects

    def learnt_part(states: Floats) -> Floats:
        """Rows by actions."""
        part = np.zeros((len(states), design.n_actions))
        for (a, function), slope in zip(effects.items(), slopes, strict=True):
            part[:, a] = slope * function.predict(states)
        return part

    part, q = learnt_part(formula.states), coding.terms.design(formula).q_values(coef)
    is_open = learnt.stage.allowed[rows] & learnt.candidates
    with_it, without = (
        best_action(rule.fit.supported(design.take(rows), np.where(is_open, each, np.nan)), rule.fit.sign)
        for each in (q, q - part + part.mean(axis=0))
    )
    order = np.random.default_rng(0).permutation(len(rows))
    labels = np.array(coding.encoder.state_labels)
    changes = {}
    for label in dict.fromkeys(labels[1:].tolist()):  # the first is the constant's
        shuffled = np.where(labels == label, formula.states[order], formula.states)
        changes[label] = _variation(learnt_part(shuffled) - part)
    total = sum(changes.values())
    drivers = {
        label: changes[label] / total
        for label in sorted(changes, key=lambda k: -changes[k])
        if changes[label]
    }
    variation = _variation(part) / max(_variation(part) + _variation(q - part), 1e-300)
    return LearnerShare(variation, float(np.mean(with_it != without)), drivers, *calibration)


def _variation(q: Floats) -> float:
    """How much the contrasts between these rows' actions vary from row to row."""
    return float((q - q.mean(axis=1, keepdims=True)).var(axis=0).sum())
