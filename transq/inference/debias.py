"""The debiased estimate of the target's coefficients: a linear function of the target's responses.

It is `theta + M W0'(y0 - W0 theta) / n0`, with M the exact inverse on a core of columns, and extended to
each other column through its nodewise-lasso neighbours. Sources help to choose the core and the neighbours,
but their responses do not enter, so neither does their bias.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..arrays import Bools, Floats, Ints
from ..induction import Learnt, Stage
from ..methods import Method, Sample, StageFit, Structure
from ..methods.basis import standard_basis
from ..methods.ols import independent_columns
from ..solvers import Design, Problem

_ROWS_PER_COLUMN = 3  # with this many target rows for each column, the core is every column
_DEPENDENT = 1e-7


@dataclass(frozen=True)
class Projection:
    """One stage's maps from the target's weighted responses to coefficients."""

    rows: Ints  # among the stage's target rows
    root_weights: Floats
    offset: Floats  # the fit's coefficients outside the core, which are the starting point there
    offset_fit: Floats
    full: Floats  # columns by rows: to the debiased coefficients
    core: Ints
    core_map: Floats  # core columns by rows: to least squares on the core
    span: Floats  # an orthonormal basis of the core
    null: Floats  # directions, one to a row, along which the target says nothing
    unknown: Bools  # the coefficients that the target cannot identify
    is_exact: bool

    @property
    def residual_df(self) -> int:
        return len(self.rows) - self.span.shape[1]

    def residuals(self, y: Floats, unit: Ints) -> Floats:
        """The weighted residuals, inflated for leverage within each resampled unit.

        This is HC2 (CR2 for clusters). A selected core has fitted some of the noise, and gets HC3.
        """
        power = 0.5 if self.is_exact else 1.0
        centred = self.root_weights * (y[self.rows] - self.offset_fit)
        raw = centred - self.span @ (self.span.T @ centred)
        room = 1 - (self.span**2).sum(axis=1)
        # A row that is fitted exactly shows no noise, so it is given the others'.
        typical = np.sqrt(raw @ raw / self.residual_df)
        out = np.where(room > 1e-8, raw / np.maximum(room, 1e-8) ** power, typical)
        sizes = np.bincount(unit)
        sums = np.bincount(unit, raw) ** 2 / np.maximum(sizes, 1)
        shared = max(float(sums.sum()) / max(int(np.count_nonzero(sizes)) - 1, 1) - typical**2, 0)
        for group in np.flatnonzero(sizes > 1):
            rows = np.flatnonzero(unit == group)
            u, s, _ = np.linalg.svd(self.span[rows], full_matrices=False)
            gain = np.where(s**2 < 1 - 1e-8, np.maximum(1 - s**2, 1e-8) ** -power, 1.0)
            out[rows] = raw[rows] + u @ ((gain - 1) * (u.T @ raw[rows]))
            # A cluster that is fitted exactly in some direction is given the noise of the others' sums.
            for direction in u.T[s**2 >= 1 - 1e-8]:
                out[rows] += direction * np.sqrt(typical**2 + shared * direction.sum() ** 2 / len(rows))
        return out

    def estimable(self, contrasts: Floats) -> Any:
        """Which contrasts, one to a row, the target identifies."""
        return (np.abs(contrasts @ self.null.T) <= 1e-6 * (np.abs(contrasts) @ np.abs(self.null.T))).all(
            axis=1
        )


@dataclass(repr=False, eq=False)
class Debiased(Method):
    """Applies a projection, to the responses plus an optional perturbation."""

    projection: Projection | None
    noise: Floats | float = 0.0
    uses_sources = False

    def fit(self, sample: Sample) -> StageFit:
        p, maps = sample.design.n_columns, self.projection
        if maps is None or not sample.weights[maps.rows].all():
            return StageFit.unfitted(p, "the target has too few rows")
        centred = maps.root_weights * (sample.y[maps.rows] - maps.offset_fit) + self.noise
        debiased: Floats = maps.offset + maps.full @ centred
        carried = debiased
        if not maps.is_exact:  # the other columns' noise must not pass through the maximum over actions
            carried = maps.offset.copy()
            carried[maps.core] += maps.core_map @ centred
        return StageFit(np.zeros(p), carried, solutions={"debiased": debiased})


def project(stage: Stage, learnt: Learnt, classical: bool) -> Projection | None:
    """Build a stage's projection. A `classical` fit keeps all its columns, and drops the aliased ones."""
    coef = learnt.fit.coef
    assert coef is not None
    target = np.flatnonzero(stage.task == 0)
    rows = np.flatnonzero(learnt.weights[target])
    n, p = len(rows), len(coef)
    if n < 3 or not learnt.fit.is_fitted:
        return None
    design, root = stage.design.take(target[rows]), np.sqrt(learnt.weights[target[rows]])
    root = root / np.sqrt(np.mean(root**2))
    x = design.dense() * root[:, None]
    if classical:
        own, matrix, z = np.arange(p), sparse.eye_array(p, format="csc"), x * ~np.isnan(coef)
    else:
        basis = standard_basis(stage.structure, stage.design.gram(learnt.weights), symmetric=False)
        own, matrix, z = (
            _own_columns(stage.structure),
            basis.matrix,
            basis.design(design).dense() * root[:, None],
        )
        z[:, np.linalg.norm(z, axis=0) < _DEPENDENT] = 0
    is_exact = classical or p * _ROWS_PER_COLUMN <= n
    wanted = np.arange(p) if is_exact else np.argsort(own)[_core_order(stage.structure, coef, x, n)]
    tolerance = 1e-10 if classical else _DEPENDENT
    core = wanted[independent_columns(z[:, wanted], tolerance, None if is_exact else max(n // 2, 2))]
    if not 0 < len(core) < n:
        return None

    span, triangle = np.linalg.qr(z[:, core])
    inverse = linalg.solve_triangular(triangle, span.T)
    working = np.zeros((p, n))
    working[core] = inverse
    lost = ~np.isin(np.arange(p), core)
    if not is_exact:
        pool = np.flatnonzero(learnt.weights)
        pooled = basis.design(stage.design.take(pool[:: len(pool) // 3000 + 1])).dense()
        lost = _extend(working, z, core, span, _neighbours(pooled))
        matrix = _without_chance_margins(matrix, own, core, len(pool))
    full = matrix @ working
    in_core = np.arange(p) if is_exact else np.flatnonzero(abs(matrix[:, core]).sum(axis=1))
    offset = np.where(np.isin(np.arange(p), own[core]), 0.0, np.nan_to_num(coef))

    null = -(full @ x[:, own[lost]]).T
    null[np.arange(lost.sum()), own[lost]] += 1
    size = np.linalg.norm(x, axis=0)
    negligible = np.abs(null) * size < 1e-6 * size[own[lost], None] + 1e-300
    null[negligible & (np.arange(p) != own[lost, None])] = 0
    unknown = np.isnan(coef) if classical else null.any(axis=0)
    core_map = full if is_exact else (matrix[:, core] @ inverse)[in_core]
    return Projection(
        rows, root, offset, design.dot(offset), full, in_core, core_map, span, null, unknown, is_exact
    )


def _own_columns(structure: Structure) -> Ints:
    """The design column from which each working column is made."""
    columns = np.arange(len(structure.names))
    if structure.constant is None:
        return columns
    first = structure.blocks[structure.constant].start
    return np.append(first, np.delete(columns, first))


def _core_order(structure: Structure, coef: Floats, x: Floats, n: int) -> Ints:
    """The core's design columns by priority, each after its margins.

    They are the intercept, the action's main effect, the selected terms and, if there is room, every term
    with the action: the errors of those pass to earlier stages.
    """
    blocks, size = structure.blocks, np.abs(coef) * x.std(axis=0)
    first = [i for i, block in enumerate(blocks) if i == structure.constant or block.action_only]
    strength = [size[b.start : b.stop].max() if coef[b.start : b.stop].any() else -1.0 for b in blocks]
    selected = [i for i in np.argsort(strength)[::-1].tolist() if strength[i] >= 0]

    def columns(numbers: list[int]) -> list[int]:
        closed = (m for i in numbers for m in (*sorted(blocks[i].margins, key=lambda m: blocks[m].degree), i))
        return [j for i in dict.fromkeys(closed) for j in range(blocks[i].start, blocks[i].stop)]

    generous = columns(first + selected + [i for i, block in enumerate(blocks) if block.uses_action])
    return np.array(
        generous if len(generous) * _ROWS_PER_COLUMN <= n else columns(first + selected), dtype=np.int64
    )


def _neighbours(z: Floats) -> dict[int, Ints]:
    """The columns that a nodewise lasso uses to predict each column."""
    n, p = z.shape
    z = z / np.maximum(np.sqrt(np.mean(z**2, axis=0)), _DEPENDENT)
    penalty = np.sqrt(2 * np.log(p) / n)
    found = {}
    for start in range(0, p, 500):
        for j, correlation in enumerate(np.abs(z[:, start : start + 500].T @ z) / n, start):
            correlation[j] = 0
            if correlation.max() > penalty:
                near = np.argsort(-correlation)[: min(40, p - 1)]
                problem = Problem.plain(Design.from_dense(z[:, near]).gram(np.ones(n)), z[:, j].copy())
                coef = np.abs(problem.path(np.array([penalty])).lasso[0])
                found[j] = near[np.argsort(-coef)[: np.count_nonzero(coef)]]
    return found


def _extend(working: Floats, z: Floats, core: Ints, span: Floats, neighbours: dict[int, Ints]) -> Bools:
    """Fill each column's row of `working`, adjusting for the core and its neighbours. Returns those lost."""
    rest = z - span @ (span.T @ z)
    length = np.linalg.norm(rest, axis=0)
    in_core = np.isin(np.arange(len(length)), core)
    usable = ~in_core & (length > _DEPENDENT * np.linalg.norm(z, axis=0))
    working[usable] = (rest[:, usable] / length[usable] ** 2).T
    lost = ~in_core & ~usable
    for j, near in neighbours.items():
        near = near[usable[near]][: (len(z) - len(core)) // 4]
        if lost[j] or not near.size:
            continue
        inverse = np.linalg.pinv(rest[:, near], 1e-8)
        if in_core[j]:
            working[j] -= (working[j] @ z[:, near]) @ inverse
            continue
        score = rest[:, j] - rest[:, near] @ (inverse @ rest[:, j])
        lost[j] = np.linalg.norm(score) <= _DEPENDENT * length[j]
        working[j] = 0 if lost[j] else score / (score @ score)
    return lost


def _without_chance_margins(matrix: sparse.csc_array, own: Ints, core: Ints, n: int) -> sparse.csc_array:
    """Drop the links from columns outside the core to their margins where they are within sampling error.

    A covariate whose mean differs from 0 by chance would otherwise add its noise to the intercept.
    """
    entries = matrix.tocoo()
    diagonal = np.zeros(len(own))
    is_own = entries.row == own[entries.col]
    diagonal[entries.row[is_own]] = entries.data[is_own]
    keep = is_own | np.isin(entries.col, core) | (entries.data**2 > 12 / n * diagonal[entries.row] ** 2)
    return sparse.csc_array((entries.data[keep], (entries.row[keep], entries.col[keep])), shape=matrix.shape)
