"""The tuned lasso on the target alone, and the settings it shares with the transfer estimator."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import TransQError, check_choice, check_flag, check_integer, check_number, nearest, show
from ..solvers import Gram, Problem
from .base import FAMILIES, GAUSSIAN, Method, Sample, StageFit, term_key
from .basis import CONSTANT, Basis, raw_basis, standard_basis
from .contrasts import ContrastModel
from .shrinkage import action_ridge
from .tuned import TunedLasso
from .tuning import FEWEST_TO_VALIDATE, Choices, Folds, Tuned, assign_folds, tune


@dataclass(repr=False, kw_only=True)
class Penalised(Method):
    """The settings and steps common to `Lasso` and `TransLasso`."""

    family: str = GAUSSIAN
    lambda_target: float | None = None
    unpenalized: Sequence[str] = ()
    relax: bool | float = True
    adaptive: bool = True
    standardize: bool = True
    free_intercept: bool = True
    free_action: bool = True
    n_folds: int | None = None
    separate_contrasts: bool = True
    orthogonal: bool = True
    share_stages: bool = True
    split_response: bool = True
    carry_residuals: bool = True
    support: bool | float = True

    def __post_init__(self) -> None:
        check_choice("family", self.family, FAMILIES)
        for name in ("separate_contrasts", "orthogonal", "share_stages", "split_response", "carry_residuals"):
            check_flag(name, getattr(self, name))
        if not isinstance(self.support, bool):
            check_number("support", self.support, 0, 0.5)
        if self.lambda_target is not None:
            check_number("lambda_target", self.lambda_target)
        if not isinstance(self.relax, bool):
            check_number("relax", self.relax, 0, 1)
        if self.n_folds is not None:
            check_integer("n_folds", self.n_folds, 2)
        terms = [self.unpenalized] if isinstance(self.unpenalized, str) else self.unpenalized
        if not isinstance(terms, Collection) or not all(isinstance(term, str) for term in terms):
            raise TransQError(f"unpenalized must be a list of term names, not {show(self.unpenalized)}.")
        self.unpenalized = tuple(terms)
        if self.support not in (False, True) and self.team is None:
            raise TransQError(
                "support= needs the model of the contrasts, which is off if a penalty is fixed, or with "
                "separate_contrasts=False, standardize=False or free_action=False."
            )

    @property
    def is_tuned(self) -> bool:
        """Whether the user fixed no penalty."""
        return self.lambda_target is None

    @property
    def team(self) -> ContrastModel | None:
        """None where the user's settings describe one L1 problem over all the columns."""
        if not (self.separate_contrasts and self.is_tuned and self.standardize and self.free_action):
            return None
        switches = (self.orthogonal, self.share_stages, self.split_response, self.carry_residuals)
        return ContrastModel(*switches, self.support, getattr(self, "guard", False), tuple(self.unpenalized))

    def check_terms(self, terms: Collection[str]) -> None:
        known = {term_key(term) for term in terms}
        for term in self.unpenalized:
            if term_key(term) not in known:
                raise TransQError(f"unpenalized names {term!r}, which no formula has. {nearest(term, terms)}")

    def _basis(self, sample: Sample, gram: Gram) -> Basis:
        if not self.standardize:
            return raw_basis(sample.structure)
        if sample.binary is not None:  # so that the scales do not depend on the pilot fit
            gram = sample.design.gram(gram.weights / sample.binary.curvature)
        return standard_basis(sample.structure, gram)

    def _centred(self, sample: Sample, gram: Gram) -> Sample:
        """The sample without its mean response where a free intercept absorbs it, which saves digits."""
        blocks, constant = sample.structure.blocks, sample.structure.constant
        if self.free_intercept and constant is not None and (self.standardize or not blocks[constant].degree):
            return replace(sample, y=sample.y - gram.mean(sample.y))
        return sample

    def _factors(self, sample: Sample, basis: Basis) -> Floats:
        """Penalty factors: 0 for the intercept, the user's unpenalised terms and their margins."""
        free = sample.structure.with_margins(self.unpenalized) | (
            {CONSTANT} if self.free_intercept else set()
        )
        return np.select([~basis.alive, basis.columns_of(free)], [np.inf, 0.0], 1.0)

    def _first_step(self, sample: Sample, basis: Basis, gram: Gram) -> Problem:
        """A step that starts from nothing, in which the action's main effect escapes the L1 penalty."""
        factors = self._factors(sample, basis)
        problem = Problem(gram, sample.y, factors, np.zeros(len(factors)))
        main = basis.columns_of(i for i, block in enumerate(sample.structure.blocks) if block.action_only)
        main &= basis.alive & (factors > 0)
        if not self.free_action or not main.any():
            return problem
        problem = replace(problem, factors=np.where(main, 0.0, factors))
        return problem if main.sum() == 1 else replace(problem, ridge=action_ridge(problem, main))

    def _tune_alone(self, sample: Sample, folds: Folds, penalty: float | None) -> tuple[Basis, Tuned]:
        basis = self._basis(sample, folds.whole)
        folds = folds.in_basis(basis)
        problem = self._first_step(self._centred(sample, folds.whole), basis, folds.whole)
        return basis, tune(problem, folds, Choices(penalty, self.relax, self.adaptive, binary=sample.binary))


@dataclass(repr=False, kw_only=True)
class Lasso(Penalised):
    """Q-learning on the target alone, by a tuned lasso. The default when there are no sources.

    At each stage it minimises `RSS / (2 n) + lambda * sum(w_j |b_j|)` over the standardised treatment-free
    columns. The contrasts have the model of `TransLasso`, without any source.

    Parameters
    ----------
    lambda_target : float, optional
        The penalty, in the reward's units. By default it is tuned on held-out subjects.
    family, unpenalized, relax, adaptive, standardize, free_intercept, free_action, n_folds
        As for `TransLasso`.
    separate_contrasts, orthogonal, share_stages, split_response, carry_residuals, support
        The model of the contrasts, as for `TransLasso`.

    References
    ----------
    Tibshirani (1996), Journal of the Royal Statistical Society B 58, 267-288, for the lasso. Zou (2006),
    Journal of the American Statistical Association 101, 1418-1429, for its adaptive weights. Meinshausen
    (2007), Computational Statistics & Data Analysis 52, 374-393, for its relaxation.

    Examples
    --------
    >>> import transq as tq
    >>> tq.Lasso(unpenalized=["age"], relax=False)
    Lasso(unpenalized=('age',), relax=False)
    """

    uses_sources = False

    def fit(self, sample: Sample) -> StageFit:
        folds = Folds.split(sample, sample.target_share, *assign_folds(sample, self.n_folds))
        basis, tuned = self._tune_alone(sample, folds, self.lambda_target)
        method = TunedLasso(sample.structure.names, 0.0, alone=(basis, tuned.step), uses_sources=False)
        fit = method.fit(sample, folds.whole)
        if tuned.curve and tuned.held_out is not None:
            fit.details.curves["target"] = tuned.curve
            fit.details.held_out["target_only"] = folds.whole.mean(tuned.held_out**2)
        if folds.whole.n < FEWEST_TO_VALIDATE and self.lambda_target is None:
            fit.details.warnings.append(
                "the target is too small to cross-validate, so theory sets its penalty"
            )
        return fit
