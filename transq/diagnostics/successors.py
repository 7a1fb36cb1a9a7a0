"""How each source's expected next features differ from the target's.

A feature's mean, given the state and action, is fitted to all tasks together, and a lasso finds the terms in which a
task may depart from that. Each term's difference from the target is then penalised toward 0, and toward one value for
all stages that have the same terms.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..induction import Alignment, Learnt
from ..methods import Sample
from ..methods.basis import CONSTANT, evenly_treated, standard_basis
from ..methods.contrasts import balancing_weights
from ..methods.contrasts.columns import shape_of
from ..methods.tuning import quick_fit
from ..solvers import Design, Problem
from .transitions import FEWEST_TRANSITIONS, sparse_fit

# What a difference must gain in squared z statistics: that of p = 0.001, since a false one adds the target's noise to
# every source row. Terms other than the constant and the action's own also pay `2 log` of their number.
DIFFERENCE_PENALTY = 11.0
STAGE_PENALTY = 4.0  # what each further stage pays for a difference of its own, as in a test at p = 0.05

Features = Mapping[Hashable, Floats]  # by name, a value for each of a stage's rows


def align(learnt: Sequence[Learnt], features: Mapping[int, Features]) -> dict[int, Alignment]:
    """By stage, from the next features of its rows."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for t in features:
        alike[shape_of(learnt[t].stage.structure, learnt[t].stage.design)].append(t)
    found: dict[int, Alignment] = {}
    for stages in alike.values():
        rows = _Rows([learnt[t] for t in stages])
        gaps: dict[int, dict[Hashable, Floats]] = {t: {} for t in stages}
        names = dict.fromkeys(name for t in stages for name in features[t])
        for name in names:
            values = [features[t].get(name, np.full(len(learnt[t].y), np.nan)) for t in stages]
            for t, gap in zip(stages, rows.gaps(np.concatenate(values), len(names)), strict=True):
                gaps[t][name] = gap
        found |= {t: _alignment(learnt[t].offered, features[t], gaps[t]) for t in stages}
    return found


def _alignment(weights: Floats, features: Features, gaps: Features) -> Alignment:
    """The slopes are those of the next value on all the features. Only features with a gap are kept."""
    x, root = np.column_stack(list(features.values())), np.sqrt(weights / weights.sum())
    x = (x - root**2 @ x) * root[:, None]
    sizes = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    slopes = np.linalg.pinv(x / sizes, 1e-8) * root / sizes[:, None]
    own = np.column_stack([gaps[name] for name in features])
    return Alignment(slopes[own.any(axis=0)], own[:, own.any(axis=0)])


def _balanced(learnt: Learnt) -> Floats | None:
    stage = learnt.stage
    regression = (
        stage.design,
        stage.structure,
        learnt.y,
        learnt.offered,
        stage.task,
        int(stage.task.max()) + 1,
    )
    return balancing_weights(Sample(*regression, allowed=stage.allowed, assignment=stage.assignment))


class _Rows:
    """The rows of some stages, one after another, on standardised columns that they have in common."""

    def __init__(self, stages: Sequence[Learnt]) -> None:
        designs, weights = [each.stage.design for each in stages], [each.offered for each in stages]
        balanced = list(map(_balanced, stages))  # or a task's confounding would pass for its difference
        weights = [w if even is None else even for w, even in zip(weights, balanced, strict=True)]
        basis = standard_basis(stages[0].stage.structure, evenly_treated(designs, weights), is_even=True)
        n_actions = designs[0].n_actions  # each pair of a stage and an action counts as an action
        self.design = Design(
            np.vstack([design.states for design in designs]),
            np.concatenate([design.action + i * n_actions for i, design in enumerate(designs)]),
            sparse.csc_array(sparse.vstack([design.transformed(basis.matrix).maps for design in designs])),
        )
        self.weights, self.task = (
            np.concatenate(weights),
            np.concatenate([each.stage.task for each in stages]),
        )
        self.stage: Ints = np.repeat(np.arange(len(stages)), [len(w) for w in weights])
        is_uncentred = basis.is_extra & any(even is not None for even in balanced)
        self.factors = np.where(basis.alive & ~is_uncentred, 1.0, np.inf)
        blocks = enumerate(stages[0].stage.structure.blocks)
        self.is_main = basis.columns_of([CONSTANT, *(i for i, block in blocks if block.action_only)])

    def gaps(self, feature: Floats, n_features: int) -> list[Floats]:
        """By stage, each row's expected feature under the target's transitions, less that under its own task's."""
        is_known = np.isfinite(feature) & (self.weights > 0)
        stages = [self.stage == i for i in range(self.stage.max() + 1)]
        residual, gaps = np.zeros(len(feature)), np.zeros(len(feature))
        for rows in (np.flatnonzero(own & is_known) for own in stages):
            if rows.size:
                design, centred = self.design.take(rows), feature[rows] - feature[rows].mean()
                residual[rows] = centred - design.dot(sparse_fit(design, centred, self.weights[rows]))
        penalties = DIFFERENCE_PENALTY + 2 * np.log(
            np.where(self.is_main, 1, len(self.factors)) * np.sqrt(n_features)
        )
        target = [np.flatnonzero(own & is_known & (self.task == 0)) for own in stages]
        # What is carried over unchanged, such as the last action, cannot differ between tasks.
        if (
            is_known.any()
            and residual[is_known].std() > 1e-6 * feature[is_known].std()
            and any(map(len, target))
        ):
            suspects = self._selected(residual, target)
            for k in np.unique(self.task[is_known & (self.task > 0)]):
                source = [np.flatnonzero(own & is_known & (self.task == k)) for own in stages]
                columns = np.flatnonzero(suspects | self._selected(residual, source))
                for _ in range(2):  # again without the terms that were dropped
                    differences = _shrunk(
                        *self._differences(residual, target, source, columns), penalties[columns]
                    )
                    columns, differences = (
                        columns[differences.any(axis=0)],
                        differences[:, differences.any(axis=0)],
                    )
                for rows, coef in zip(source, differences, strict=True) if columns.size else ():
                    gaps[rows] = self.design.take(rows).select(columns).dot(coef)
        return [gaps[own] for own in stages]

    def _selected(self, residual: Floats, by_stage: list[Ints]) -> Bools:
        """The terms that a lasso selects in these rows: at all stages together, or at any one."""
        selected = np.zeros(len(self.factors), bool)
        for rows in [np.concatenate(by_stage), *(by_stage if len(by_stage) > 1 else ())]:
            if len(rows) >= FEWEST_TRANSITIONS:
                gram = self.design.take(rows).gram(self.weights[rows])
                selected |= (
                    quick_fit(Problem(gram, residual[rows], self.factors, np.zeros(len(selected)))) != 0
                )
        return selected

    def _differences(
        self, residual: Floats, target: list[Ints], source: list[Ints], columns: Ints
    ) -> tuple[Floats, Floats]:
        """Stages by columns: the target's least squares slopes less the source's, and their precisions."""
        differences, precisions = np.zeros((2, len(target), len(columns)))
        for t, pair in enumerate(zip(target, source, strict=True)):
            if not columns.size or min(map(len, pair)) < max(FEWEST_TRANSITIONS, 2 * len(columns)):
                continue
            slopes, variances, squares = [], [], 0.0
            for rows in pair:
                x, w = (
                    self.design.take(rows).select(columns).dense(),
                    self.weights[rows] / self.weights[rows].mean(),
                )
                # The faint ridge gives a slope that the rows cannot tell a huge variance.
                inverse = np.linalg.inv((x.T * w) @ x + 1e-8 * np.eye(len(columns)))
                slopes.append(inverse @ (x.T @ (w * residual[rows])))
                variances.append(np.diag(inverse) * np.mean(w**2))
                squares += float(w @ (residual[rows] - x @ slopes[-1]) ** 2)
            noise = max(squares / (sum(map(len, pair)) - 2 * len(columns)), 1e-12 * residual.var())
            differences[t], precisions[t] = slopes[0] - slopes[1], 1 / (noise * (variances[0] + variances[1]))
        return differences, precisions


def _shrunk(differences: Floats, precisions: Floats, penalties: Floats) -> Floats:
    """For each term, whichever gains most, less its penalty: no difference, one for all stages, or their own."""
    total = np.maximum(precisions.sum(axis=0), 1e-300)
    common, squares = (precisions * differences).sum(axis=0) / total, precisions * differences**2
    stands_out = squares > STAGE_PENALTY
    gain_common = total * common**2 - penalties
    gain_own = ((squares - STAGE_PENALTY) * stands_out).sum(axis=0) - penalties - 2 * np.log(len(differences))
    return np.select(
        [gain_own > np.maximum(gain_common, 0), gain_common > 0], [differences * stands_out, common], 0.0
    )
