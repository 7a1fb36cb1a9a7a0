"""Building the debiased estimate of the target's coefficients.

Over the target's weighted rows, the estimate of coefficient j is

    theta_j + s_j'(y - X theta) / s_j'x_j,

where the score s_j is column j's residual on other columns. If those are all the others, this is least
squares. With too few rows for that, they are a core of columns that matter, and j's neighbours: the columns
that a lasso uses to predict it. Sources help to choose the core and the neighbours, but their responses do not
enter, so neither does their bias.

A binomial stage takes one Newton step: y and the weights are those of the working regression (see `methods.binomial`)
at the target's own logistic fit on the core.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...arrays import Floats, Ints
from ...induction import Learnt
from ...methods import Structure
from ...methods.base import BINOMIAL
from ...methods.basis import standard_basis
from ...methods.ols import ALIASED, independent_columns
from ...methods.overlap import Overlap
from ...solvers import Design, LogisticProblem, Problem, solve_logistic
from ...solvers.logistic import curvature_at
from .projection import Projection

# With this many target rows for each column, least squares has at most 1.5 times the variance that it would
# have with the other coefficients known, and needs no sparsity. So the core is every column.
ROWS_PER_COLUMN = 3
# Otherwise the core uses at most this share of the rows, and the rest estimate the noise.
CORE_ROOM = 0.5
# A column's neighbours use at most this share of the degrees of freedom that the core leaves, for the same reason.
NEIGHBOUR_ROOM = 0.25
# They are sought among this many of the most correlated columns, on about this many rows of all tasks. More of
# either seldom changes them, and the cost is that of a lasso for each column.
NEIGHBOUR_CANDIDATES, NEIGHBOUR_ROWS = 40, 3000
# A column's link to a margin is taken for chance unless its squared z statistic exceeds this: p is 0.0005, so
# that among hundreds of columns hardly any passes by luck.
MARGIN_EVIDENCE = 12
# A shrunken coefficient below this share of its standard error in the target is no reason to enter the core.
FAINT = 0.5
# The prior variance of the target's departure from a binomial fit, in log odds along each standardised direction.
# It only places the centre of a Newton step, and keeps that finite.
CENTRE_PRIOR = 1.0
_DEPENDENT = 1e-7  # of a standardised column's length


def project(learnt: Learnt, is_least_squares: bool, overlap: Overlap | None) -> Projection | None:
    """A stage's projection, or None if the target has too few rows. `overlap` is for the target's fitted rows."""
    found = _project(learnt, is_least_squares, overlap, None)
    if found is None or learnt.fit.family != BINOMIAL:
        return found
    return _project(learnt, is_least_squares, overlap, _centre(learnt, found))


def _centre(learnt: Learnt, found: Projection) -> Floats:
    """The log odds of the target's own logistic fit on the core, drawn a little toward those of the shrunken fit."""
    assert learnt.fit.coef is not None
    rows, (n, k) = np.flatnonzero(learnt.stage.task == 0)[found.rows], found.span.shape
    root = np.maximum(found.root_weights, 1e-150)
    problem = LogisticProblem(
        design=Design.from_dense(np.sqrt(n) * found.span / root[:, None]),
        weights=root**2,
        y=np.clip(learnt.y[rows], 0, 1),
        offset=learnt.stage.design.take(rows).dot(np.nan_to_num(learnt.fit.coef)),
        factors=np.zeros(k),
        ridge=np.full(k, 1 / (n * CENTRE_PRIOR)),
    )
    return problem.log_odds(solve_logistic(problem, 0.0, np.zeros(k), exact=False).coef)


def _project(
    learnt: Learnt, is_least_squares: bool, overlap: Overlap | None, centre: Floats | None
) -> Projection | None:
    stage, coef = learnt.stage, learnt.fit.coef
    assert coef is not None
    target = np.flatnonzero(stage.task == 0)
    rows = np.flatnonzero(learnt.weights[target])
    n, p = len(rows), len(coef)
    if n < 3 or not learnt.fit.is_fitted:
        return None
    design, weights = stage.design.take(target[rows]), learnt.weights[target[rows]]
    if overlap is not None:
        weights = weights * overlap.weights
    if centre is not None:
        weights = weights * curvature_at(centre)
    root = np.sqrt(weights / weights.mean())
    x = design.dense() * root[:, None]

    # The work is done on columns z = x @ to_design, each made from its `own` design column and its margins.
    is_exact = is_least_squares or p * ROWS_PER_COLUMN <= n
    if is_least_squares:  # it keeps its own columns, less those that it found aliased
        own, to_design = np.arange(p), sparse.eye_array(p, format="csc")
        z = np.where(np.isnan(coef), 0.0, x)
        core = np.flatnonzero(independent_columns(z, ALIASED))
    else:
        basis = standard_basis(stage.structure, stage.design.gram(learnt.weights), symmetric=False)
        own, to_design = _own_columns(stage.structure), basis.matrix
        z = basis.design(design).dense() * root[:, None]
        z[:, np.linalg.norm(z, axis=0) < _DEPENDENT] = 0
        selected = _without_faint_terms(learnt, target[rows], x)
        wanted = np.arange(p) if is_exact else np.argsort(own)[_core_order(stage.structure, selected, x)]
        core = wanted[independent_columns(z[:, wanted], _DEPENDENT, max(int(CORE_ROOM * n), 2))]
    if not 0 < len(core) < n:
        return None

    span, triangle = np.linalg.qr(z[:, core])
    least_squares = linalg.solve_triangular(triangle, span.T)
    scores = np.zeros((p, n))  # row j is s_j / s_j'z_j
    scores[core] = least_squares
    if is_exact:
        lost: dict[int, Ints] = dict.fromkeys(np.setdiff1d(np.arange(p), core).tolist(), core)
        full = core_map = to_design @ scores
        design_core = np.arange(p)
    else:
        pool = np.flatnonzero(learnt.weights)
        pooled = basis.design(stage.design.take(pool[:: len(pool) // NEIGHBOUR_ROWS + 1])).dense()
        margins = _margins(stage.structure, own)
        lost = _extend(scores, z, core, span, _neighbours(pooled), margins)
        for j, others in lost.items():  # a design column is its working column plus a part of its margins
            lost[j] = np.setdiff1d(np.concatenate([others, *(margins[k] for k in (j, *others))]), j)
        full = _without_chance_margins(to_design, own, core, len(pool)) @ scores
        design_core = np.flatnonzero(abs(to_design[:, core]).sum(axis=1))
        core_map = (to_design[:, core] @ least_squares)[design_core]

    offset = np.nan_to_num(coef)
    offset[own[core]] = 0
    null = _null_directions(x, own, lost)
    unknown: Any = np.isnan(coef) if is_least_squares else null.any(axis=0)
    return Projection(
        rows,
        root,
        offset,
        design.dot(offset),
        full,
        design_core,
        core_map,
        span,
        null,
        unknown,
        is_exact,
        overlap is not None,
        centre,
    )


def _without_faint_terms(learnt: Learnt, rows: Ints, x: Floats) -> Floats:
    """The coefficients, with 0 for those that the model of the contrasts shrank to nearly nothing."""
    coef = learnt.fit.coef
    assert coef is not None
    if not learnt.fit.details.effects:
        return coef
    predictor = learnt.stage.design.take(rows).dot(coef)
    noise = np.std(learnt.y[rows] - learnt.fit.mean(predictor))
    if learnt.fit.family == BINOMIAL:
        noise /= curvature_at(predictor).mean()
    return np.where(np.abs(coef) * x.std(axis=0) > FAINT * noise / np.sqrt(len(rows)), coef, 0.0)


def _null_directions(x: Floats, own: Ints, lost: dict[int, Ints]) -> Floats:
    """For each lost column j, which some others reproduce as `x_j = X c`, the direction `e_j - c`."""
    size, null = np.linalg.norm(x, axis=0), np.zeros((len(lost), x.shape[1]))
    unit = x / np.maximum(size, 1e-300)
    inverse = functools.cache(lambda others: np.linalg.pinv(unit[:, others], 1e-11))
    for direction, (j, others) in zip(null, lost.items(), strict=True):
        columns = own[others]
        c = inverse(tuple(columns)) @ unit[:, own[j]]
        is_real = np.abs(c) > 1e-6  # the rest is rounding error
        direction[columns[is_real]] = -c[is_real] * size[own[j]] / size[columns[is_real]]
        direction[own[j]] = 1
    return null


def _margins(structure: Structure, own: Ints) -> list[Ints]:
    """For each working column, those of its margins."""
    working, blocks = np.argsort(own), structure.blocks
    by_design_column: list[Ints] = []
    for block in blocks:
        columns = [j for m in block.margins for j in range(blocks[m].start, blocks[m].stop)]
        by_design_column += [working[columns]] * (block.stop - block.start)
    return [by_design_column[j] for j in own]


def _own_columns(structure: Structure) -> Ints:
    """The design column from which each working column is made. The constant comes first."""
    columns = np.arange(len(structure.names))
    if structure.constant is None:
        return columns
    first = structure.blocks[structure.constant].start
    return np.append(first, np.delete(columns, first))


def _core_order(structure: Structure, coef: Floats, x: Floats) -> Ints:
    """The core's design columns by priority, each after its margins.

    They are the intercept, the action's main effect, the selected terms from the strongest down and, if there
    is room, every term with the action: the errors of those pass to earlier stages.
    """
    blocks, size = structure.blocks, np.abs(coef) * x.std(axis=0)
    first = [i for i, block in enumerate(blocks) if i == structure.constant or block.action_only]
    strength = {i: size[b.start : b.stop].max() for i, b in enumerate(blocks) if coef[b.start : b.stop].any()}
    selected = sorted(strength, key=strength.__getitem__)[::-1]
    with_action = [i for i, block in enumerate(blocks) if block.uses_action]

    def columns(numbers: list[int]) -> Ints:
        closed: list[int] = []
        for i in numbers:
            closed += [*sorted(blocks[i].margins, key=lambda m: blocks[m].degree), i]
        return np.array(
            [j for i in dict.fromkeys(closed) for j in range(blocks[i].start, blocks[i].stop)], np.int64
        )

    generous = columns(first + selected + with_action)
    return generous if len(generous) * ROWS_PER_COLUMN <= len(x) else columns(first + selected)


def _neighbours(z: Floats) -> dict[int, Ints]:
    """The columns, strongest first, that a lasso at the penalty `sqrt(2 log(p) / n)` uses to predict each column."""
    n, p = z.shape
    z = z / np.maximum(np.sqrt(np.mean(z**2, axis=0)), _DEPENDENT)
    penalty, found = np.sqrt(2 * np.log(p) / n), {}
    for start in range(0, p, 500):  # in batches, to bound the memory
        for j, correlation in enumerate(np.abs(z[:, start : start + 500].T @ z) / n, start):
            correlation[j] = -1  # below every other, so that a column is never its own neighbour
            if correlation.max() > penalty:
                near = np.argsort(-correlation)[: min(NEIGHBOUR_CANDIDATES, p - 1)]
                problem = Problem.plain(Design.from_dense(z[:, near]).gram(np.ones(n)), z[:, j].copy())
                coef = np.abs(problem.path(np.array([penalty])).lasso[0])
                found[j] = near[np.argsort(-coef)[: np.count_nonzero(coef)]]
    return found


def _extend(
    scores: Floats, z: Floats, core: Ints, span: Floats, neighbours: dict[int, Ints], margins: list[Ints]
) -> dict[int, Ints]:
    """Fill in the scores outside the core, and adjust all for neighbours.

    Returns the lost columns, each with others that reproduce it in the target's rows. They have no score.
    """
    rest = z - span @ (span.T @ z)  # each column's residual on the core
    length = np.linalg.norm(rest, axis=0)
    in_core = np.isin(np.arange(len(length)), core)
    usable = ~in_core & (length > _DEPENDENT * np.linalg.norm(z, axis=0))
    lost = dict.fromkeys(np.flatnonzero(~in_core & ~usable).tolist(), core)

    def residual(j: int, others: Ints) -> Floats:
        """Column j's residual on the core and these others. If nothing is left, it is lost."""
        left = rest[:, j] - rest[:, others] @ (np.linalg.pinv(rest[:, others], 1e-8) @ rest[:, j])
        if np.linalg.norm(left) <= _DEPENDENT * length[j]:
            lost[j] = np.append(core, others)
        return left

    for j in np.flatnonzero(usable).tolist():  # as when nobody in the target has both x and the action of a:x
        if (others := margins[j][usable[margins[j]]]).size:
            residual(j, others)
    usable[list(lost)] = False
    scores[usable] = (rest[:, usable] / length[usable] ** 2).T
    for j, near in neighbours.items():
        near = near[usable[near]][: int(NEIGHBOUR_ROOM * (len(z) - len(core)))]
        if j in lost or not near.size:
            continue
        if in_core[j]:  # take out the bias from omitting the neighbours
            scores[j] -= (scores[j] @ z[:, near]) @ np.linalg.pinv(rest[:, near], 1e-8)
        else:
            score = residual(j, near)
            scores[j] = 0 if j in lost else score / (score @ score)
    return lost


def _without_chance_margins(matrix: sparse.csc_array, own: Ints, core: Ints, n: int) -> sparse.csc_array:
    """Drop the links from columns outside the core to their margins where they are within sampling error.

    A covariate whose mean differs from 0 by chance would otherwise add its noise to the intercept. A link is a
    standardised regression coefficient, so by chance its square is about 1 / n.
    """
    entries = matrix.tocoo()
    is_own = entries.row == own[entries.col]
    scale = np.zeros(len(own))
    scale[entries.row[is_own]] = entries.data[is_own]
    is_clear = n * entries.data**2 > MARGIN_EVIDENCE * scale[entries.row] ** 2
    keep = is_own | np.isin(entries.col, core) | is_clear
    return sparse.csc_array((entries.data[keep], (entries.row[keep], entries.col[keep])), shape=matrix.shape)
