"""Classical Q-learning: least squares on the target."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from ..arrays import Bools, Floats, Ints
from ..errors import check_choice, few
from ..solvers import Design, LogisticProblem, Problem, solve_logistic
from .base import FAMILIES, GAUSSIAN, Details, Method, Sample, StageFit
from .basis import Basis, standard_basis

ALIASED = 1e-10  # a column is aliased if no more of its length is left after projecting on those before it


@dataclass(repr=False)
class OLS(Method):
    """Classical Q-learning: minimise the target's residual sum of squares at each stage.

    As in R, a term that is collinear with the terms before it is named in a warning and gets a NaN.

    Parameters
    ----------
    family : {"gaussian", "binomial"}
        "binomial" is logistic regression by maximum likelihood, for a return between 0 and 1.

    References
    ----------
    Murphy (2005), "A Generalization Error for Q-Learning", Journal of Machine Learning Research 6, 1073-1097.

    Examples
    --------
    >>> import transq as tq
    >>> tq.OLS()
    OLS()
    """

    family: str = field(default=GAUSSIAN, kw_only=True)
    uses_sources = False
    is_least_squares = True

    def __post_init__(self) -> None:
        check_choice("family", self.family, FAMILIES)

    def fit(self, sample: Sample) -> StageFit:
        rows = np.flatnonzero((sample.task == 0) & (sample.weights > 0))
        system = np.column_stack([sample.design.take(rows).dense(), sample.y[rows]])
        triangle = np.asarray(np.linalg.qr(system * np.sqrt(sample.weights[rows])[:, None], mode="r"))
        kept = independent_columns(triangle[:, :-1])
        coef = np.full(len(kept), np.nan)
        if kept.any():
            q, r = np.linalg.qr(triangle[:, :-1][:, kept])
            coef[kept] = linalg.solve_triangular(r, q.T @ triangle[:, -1])
            if sample.binary is not None:
                coef[kept] = _logistic(sample, rows, system[:, :-1][:, kept], coef[kept])
        fit = StageFit(np.where(kept, 0.0, np.nan), coef)
        if kept.all() and sample.binary is None:
            gram = sample.gram(sample.target_share)
            fit.tuned = _RepeatedOLS(standard_basis(sample.structure, gram, symmetric=False))
        elif not kept.all():
            aliased = [name for name, keep in zip(sample.structure.names, kept, strict=True) if not keep]
            reason = "collinear with earlier terms" if len(rows) >= len(kept) else "too few subjects"
            fit.details = Details(
                warnings=[f"aliased terms have no coefficient ({reason}): {few(aliased, 12)}"]
            )
        return fit


def _logistic(sample: Sample, rows: Ints, x: Floats, start: Floats) -> Floats:
    """Maximum likelihood, on orthonormal columns with the span of x."""
    binary, zeros = sample.binary, np.zeros(len(start))
    assert binary is not None
    w = sample.weights[rows] / binary.curvature[rows]
    r = np.asarray(np.linalg.qr(x * np.sqrt(w / w.sum())[:, None], mode="r"))
    design = Design.from_dense(linalg.solve_triangular(r, x.T, trans="T").T)
    problem = LogisticProblem(design, w, binary.y[rows], np.zeros(len(rows)), zeros, zeros)
    return linalg.solve_triangular(r, solve_logistic(problem, 0.0, r @ start, exact=False).coef)


@dataclass(repr=False, eq=False)
class _RepeatedOLS(Method):
    """Least squares from the Gram matrix of well-conditioned columns, which is quicker to repeat."""

    basis: Basis
    uses_sources = False
    is_least_squares = True

    def fit(self, sample: Sample) -> StageFit:
        if self.basis.matrix.shape[0] == sample.design.n_columns:
            gram = self.basis.gram(sample.gram(sample.target_share))
            coef = Problem.plain(gram, sample.y, 0.0).path(np.zeros(1)).refit[0]
            if coef.all() and (gram.diagonal > 1e-9).all():
                return StageFit(np.zeros(len(coef)), self.basis.matrix @ coef, tuned=self)
        return OLS().fit(sample)

    def __repr__(self) -> str:
        return "OLS()"


def independent_columns(matrix: Floats, tolerance: float = ALIASED, most: int | None = None) -> Bools:
    """Which columns are independent of those before them, up to `most` in all."""
    n, p = matrix.shape
    spanned = np.empty((min(n, p, p if most is None else most), n))
    kept, rank = np.zeros(p, bool), 0
    for j in range(p):
        if rank == len(spanned):
            break
        rest = matrix[:, j]
        for _ in range(2):  # a second projection restores the orthogonality that rounding takes
            rest = rest - (spanned[:rank] @ rest) @ spanned[:rank]
        length = np.linalg.norm(rest)
        if length > tolerance * np.linalg.norm(matrix[:, j]):
            spanned[rank], kept[j] = rest / length, True
            rank += 1
    return kept
