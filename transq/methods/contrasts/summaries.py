"""What the pooling may know of a task: the sufficient statistics of its weighted least squares.

For coefficients b, a task's weighted residual sum of squares is `|u - R b|^2 + rest`, with its intercept profiled out.
So `R'u` is its score and `R'R` its information, each times the noise variance. The number of rows in R does not grow
with the number of subjects.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from ...arrays import Bools, Floats, Ints
from .prior import MAIN, MODIFIER, UNPENALISED

# A target with fewer degrees of freedom cannot tell its own variance, and takes that of all the tasks.
FEWEST_DF = 7
# A task's noise variance is drawn toward the sources' by so many degrees of freedom, so that a handful of subjects
# cannot look precise by luck. A variance that lies further from the target's than this factor draws only so far.
NOISE_DF, NOISE_FACTOR = 10, 2.0
# The least noise, as a share of the response's variance. It keeps a response without any well conditioned.
LEAST_NOISE = 1e-7


@dataclass(frozen=True)
class Terms:
    """A stage's terms: first the baseline's, of which the covariates come first, and then the contrasts'."""

    keys: list[Hashable]  # equal for a term that two stages have in common
    kind: Ints  # see `prior.KINDS`
    modifiers: sparse.csr_array  # contrasts by covariates: 1 where the covariate modifies the effect
    is_continuous: Bools  # by covariate, in the target

    @cached_property
    def is_contrast(self) -> Bools:
        return self.kind >= MAIN

    def penalised(self) -> Terms:
        """The same terms, none of which is left unpenalised."""
        is_modifier = np.zeros(len(self.kind), bool)
        is_modifier[self.is_contrast] = self.modifiers.sum(axis=1) > 0
        return replace(
            self, kind=np.where(self.kind == UNPENALISED, np.where(is_modifier, MODIFIER, MAIN), self.kind)
        )


@dataclass(frozen=True)
class Summaries:
    """One block of rows for each task, or for each task and stage."""

    columns: Floats  # R', terms by rows
    response: Floats  # u
    bounds: Ints  # block b has the rows from bounds[b] up to bounds[b + 1]
    squares: Floats  # the diagonal of R'R, terms by blocks
    means: Floats  # of the columns, terms by blocks
    dispersion: Floats  # terms by blocks: a score's sandwich variance over its usual one, and at least 1
    # By block:
    rest: Floats
    df: Floats  # the effective number of subjects, less 1
    task: Ints  # 0 is the target
    stage: Ints  # numbered from 0 among the stages that are stacked

    @cached_property
    def side(self) -> Ints:
        """By block, 0 for the target and 1 for a source."""
        return np.minimum(self.task, 1)

    @cached_property
    def blocks(self) -> Ints:
        """A row for each block: where its rows start and stop, its stage and its side."""
        return np.array([self.bounds[:-1], self.bounds[1:], self.stage, self.side]).T.copy()

    def products(self, values: Floats) -> Floats:
        """Terms by blocks: R'v, for a value v in each row."""
        return np.array([self.columns[:, a:b] @ values[a:b] for a, b in pairwise(self.bounds.tolist())]).T

    @cached_property
    def scores(self) -> Floats:
        return self.products(self.response)

    @cached_property
    def total_squares(self) -> Floats:
        """By block, of the response about its mean."""
        return self.rest + np.add.reduceat(self.response**2, self.bounds[:-1])

    def target_variance(self, squares: Floats) -> float:
        """From each task's sum of squares at one stage. A target that is tiny or constant takes all the tasks'."""
        if self.task[0] == 0 and self.df[0] >= FEWEST_DF and self.total_squares[0] > 0:
            return float(squares[0] / self.df[0])
        return float(squares.sum() / max(self.df.sum(), 1))

    @cached_property
    def unit(self) -> float:
        """The standard deviation of the target's response at one stage. If all are constant, any unit will do."""
        return float(np.sqrt(self.target_variance(self.total_squares))) or 1.0

    def noise(self, squares: Floats) -> Floats:
        """Each task's noise variance at one stage, from its residual sum of squares.

        Each is drawn toward a usual one: that of all the sources, kept within a factor of the target's.
        """
        usual = target = self.target_variance(squares)
        if (df := self.df @ self.side) > 0:
            usual = min(max(float(squares @ self.side / df), target / NOISE_FACTOR), target * NOISE_FACTOR)
        noise = (np.where(self.side, squares, self.df * target) + NOISE_DF * usual) / (self.df + NOISE_DF)
        return np.maximum(noise, LEAST_NOISE * self.unit**2)

    def alone(self, block: int) -> Summaries:
        """One task's summary, as if it were a target without sources."""
        rows, one = slice(self.bounds[block], self.bounds[block + 1]), [block]
        columns = np.ascontiguousarray(self.columns[:, rows])
        bounds, zero = self.bounds[block : block + 2] - rows.start, np.zeros(1, np.int64)
        by_term = (self.squares.take(one, 1), self.means.take(one, 1), self.dispersion.take(one, 1))
        return Summaries(
            columns, self.response[rows], bounds, *by_term, self.rest[one], self.df[one], zero, zero
        )


def matched(stages: Sequence[Terms]) -> list[Ints]:
    """Number the terms of several stages, so that those in common have one number."""
    numbers: dict[Hashable, int] = {}
    return [np.array([numbers.setdefault(key, len(numbers)) for key in terms.keys]) for terms in stages]


def stacked(stages: Sequence[Summaries], places: Sequence[Ints]) -> Summaries:
    """Several stages' summaries, with each one's terms at these places among those of all."""
    if len(stages) == 1:
        return stages[0]
    n_terms = 1 + max(at.max() for at in places)
    sizes = np.concatenate([np.diff(each.bounds) for each in stages])
    stage = np.repeat(np.arange(len(stages)), [len(each.task) for each in stages])
    bounds = np.append(0, np.cumsum(sizes))
    columns, squares = np.zeros((n_terms, bounds[-1])), np.zeros((n_terms, len(stage)))
    means, dispersion = np.zeros(squares.shape), np.ones(squares.shape)
    for t, (each, at) in enumerate(zip(stages, places, strict=True)):
        first, last = np.searchsorted(stage, [t, t + 1])
        columns[at, bounds[first] : bounds[last]] = each.columns
        squares[at, first:last] = each.squares
        means[at, first:last] = each.means
        dispersion[at, first:last] = each.dispersion
    names = ("response", "rest", "df", "task")
    joined = {name: np.concatenate([getattr(each, name) for each in stages]) for name in names}
    by_term = {"squares": squares, "means": means, "dispersion": dispersion}
    return Summaries(columns, bounds=bounds, stage=stage, **by_term, **joined)
