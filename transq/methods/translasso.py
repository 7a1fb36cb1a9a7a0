"""The default transfer estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import check_flag, check_number
from ..solvers import Problem
from .aggregation import held_out_losses, misfits, transfer_share
from .base import Details, Reweighting, Sample, StageFit, check_shift
from .basis import Basis
from .lasso import Penalised
from .paper import PaperTransLasso
from .screening import Screen
from .shrinkage import TaskLevels, task_levels, with_difference_ridge
from .tuned import Transfer, TunedLasso
from .tuning import FEWEST_TO_VALIDATE, Choices, Folds, Tuned, assign_folds, tune

# Tasks differ more often in the few terms that matter than in the many that do not, so the correction
# penalises the pooled fit's terms by only this factor.
IN_POOLED_FIT = 0.7


@dataclass(repr=False, kw_only=True)
class TransLasso(Penalised):
    """Transfer Q-learning, tuned and guarded. The default when there are sources.

    The Q-function is split into a treatment-free part and the contrasts, on which alone the advice depends:

        Q(s, a) = f(s)'beta + z(s, a)'psi

    Each task's contrasts are G-estimates, right if either the propensities or the treatment-free part is. They are
    pooled by empirical Bayes, under a prior in which, term by term,

        psi[stage, task] = common + stage's deviation + sources' difference at that stage

    and each summand is normal with a variance learnt from the data, which may be 0. A guard first leaves out any
    source that is more probably unrelated to the target than not. With y the response less the contrasts, and F the
    standardised treatment-free columns,

        b     minimises  RSS_pooled(y - F b) / (2 N)            + lambda_source * sum(w_j |b_j|)
        delta minimises  RSS_target(y - F b - F delta) / (2 n0) + lambda_target * sum(v_j |delta_j|)

    and beta is `b + delta`, moved toward the target-only fit when held-out target subjects call for it. The manual's
    page on the contrasts states the whole model.

    Parameters
    ----------
    family : {"gaussian", "binomial"}
        "binomial" is for a return between 0 and 1, such as an event. Q is then the inverse logit of the sum above,
        the mean logistic loss takes the place of `RSS / (2 n)`, and the coefficients are log odds ratios.
    lambda_source, lambda_target : float, optional
        The penalties, in the reward's units. By default they are tuned on held-out subjects. Fixing one implies
        `separate_contrasts=False`, as `standardize=False` and `free_action=False` do.
    unpenalized : list of str
        Terms that neither step penalises. Their margins are left free too.
    relax : bool or float
        Move each solution toward least squares on its support: by a tuned share, not at all, or by this
        share between 0 and 1.
    adaptive : bool
        Also try the adaptive lasso's weights. A step whose penalty is fixed never does.
    standardize : bool
        Residualise each term on its margins and scale it, so that units and codings do not matter.
    free_intercept : bool
        Leave the intercept unpenalised, and let the tasks' mean rewards differ.
    free_action : bool
        Keep the action's main effect out of the pooled step's L1 penalty.
    n_folds : int, optional
        By default 10, or 5 from 500 target subjects up.
    pool_target : bool
        Include the target's rows in the pooled step.
    guard : bool
        Leave out unrelated sources, and compare the lasso with the target-only one.
    retarget : bool
        False gives each source its own future values: the naive variant, for comparison.
    shift : AlignedFeatures, ImportanceWeights or MMDWeights, optional
        Allow for sources whose transitions differ from the target's.
    per_source : bool
        Estimate each source's own sparse difference in rewards, and remove it before pooling. This is for several
        sources that each differ by much, in a few terms of their own.
    separate_contrasts : bool
        False puts every column into the two lasso steps, and turns off all that follows.
    orthogonal : bool
        Allow for confounding through propensities. False takes each task's actions for randomised.
    share_stages : bool
        Let stages borrow each other's contrasts for the terms that they have in common.
    split_response : bool
        Model the contrasts of the reward and of the next stage's value apart.
    carry_residuals : bool
        Seek an action's effect in the later stages' residuals too, where it lies if their formulas omit it.
    support : bool or float
        By default an action with a propensity below 0.05 in a state is recommended there, and enters the maximum,
        only if it is clearly the best. A number up to 0.5 bars every action below that propensity. False lifts
        the condition.

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459. Li, Cai and Li (2022), Journal of the Royal Statistical Society B
    84, 149-173, for the two steps. Robins (2004), "Optimal Structural Nested Models for Optimal Sequential
    Decisions", for G-estimation.

    Examples
    --------
    >>> import transq as tq
    >>> tq.TransLasso(guard=False)
    TransLasso(guard=False)
    >>> tq.TransLasso.paper(c1=0.5)
    TransLasso.paper(c1=0.5)
    """

    lambda_source: float | None = None
    pool_target: bool = True
    guard: bool = True
    retarget: bool = True
    shift: Reweighting | None = None
    per_source: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lambda_source is not None:
            check_number("lambda_source", self.lambda_source)
        check_shift(self.shift)
        check_flag("per_source", self.per_source)

    @property
    def is_tuned(self) -> bool:
        return self.lambda_source is None and self.lambda_target is None

    @staticmethod
    def paper(
        c1: float = 1.0,
        *,
        h: float = 0.0,
        s: float = 1.0,
        lambda_source: float | None = None,
        lambda_target: float | None = None,
    ) -> PaperTransLasso:
        """Algorithm 3 of Chen, Li and Jordan, to the letter.

        The columns are raw and all penalised, the pooled step sees the sources alone, and coefficients
        smaller than their penalty are set to zero. The result depends on units and codings.

        Parameters
        ----------
        c1, h, s : float
            Set the theorem's penalties: `c1 sqrt(log p / n0)` for the target and
            `c1 sqrt(log p / N) + c1 sqrt(h / s) (log p / n0)^(1/4)` for the sources. `h` bounds the L1
            distance between the tasks' coefficients, and `s` is the number of non-zero ones.
        lambda_source, lambda_target : float, optional
            Given penalties, in place of the theorem's.

        Returns
        -------
        Method

        References
        ----------
        Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
        Journal of Statistics, doi:10.1214/25-EJS2459, Algorithm 3.
        """
        return PaperTransLasso(c1, h, s, lambda_source, lambda_target)

    def fit(self, sample: Sample) -> StageFit:
        counts, names = sample.counts, sample.structure.names
        deal = assign_folds(sample, self.n_folds)
        target = Folds.split(sample, sample.target_share, *deal)
        report = Details(used=[False] * (sample.n_tasks - 1))
        if not counts[1:].any():
            basis, alone = self._tune_alone(sample, target, self.lambda_target)
            if alone.curve and alone.held_out is not None:
                report.curves["target"] = alone.curve
                report.held_out["target_only"] = target.whole.mean(alone.held_out**2)
            method = TunedLasso(names, 0.0, alone=(basis, alone.step))
            return _reported(method.fit(sample, target.whole), report)

        shares = 1 - sample.target_share
        sources = Folds.split(sample, shares, *deal)
        everyone = sources.whole + target.whole
        basis, centred = self._basis(sample, everyone), self._centred(sample, everyone)
        can_validate = counts[0] >= FEWEST_TO_VALIDATE
        if self.guard and can_validate and sample.pool is None:
            chosen = self._screen(centred, basis, target, report)
            if not np.array_equal(chosen[1:] > 0, counts[1:] > 0):
                shares, sources = chosen, Folds.split(sample, chosen, *deal)
        elif counts[0] and not can_validate and (self.guard or self.lambda_target is None):
            report.warnings.append(
                "the target is too small to cross-validate, so theory sets its penalty"
                + (" and no source is checked" if sample.pool is None else "")
            )
        shares[0] = 1.0 if self.pool_target else 0.0
        pool = sources + target if self.pool_target else sources
        transfer, correction, seem_different = self._tune_transfer(
            centred, basis, shares, pool, target, report
        )

        method = TunedLasso(names, 1.0, transfer)
        if self.guard and correction and correction.held_out is not None:
            own_basis, alone = self._tune_alone(sample, target, None)
            assert alone.held_out is not None and alone.curve is not None
            share = transfer_share(target.whole, correction.held_out, alone.held_out, seem_different)
            report.held_out = held_out_losses(target.whole, correction.held_out, alone.held_out, share)
            report.curves["target"] = alone.curve
            own = (own_basis, alone.step) if share < 1 else None
            method = TunedLasso(names, share, transfer if share > 0 else None, own)
        report.transfer_share = method.share
        report.used = ((shares > 0) & (counts > 0) & (method.share > 0))[1:].tolist()
        return _reported(method.fit(sample, target.whole, pool.whole), report)

    def screen(self, sample: Sample) -> Floats | None:
        """Choose among two or more sources, by the target's held-out loss.

        Returns
        -------
        array or None
            As for `Method.screen`.
        """
        if not self.guard or sample.counts[0] < FEWEST_TO_VALIDATE or np.count_nonzero(sample.counts[1:]) < 2:
            return None
        target = Folds.split(sample, sample.target_share, *assign_folds(sample, self.n_folds))
        everyone = sample.gram(1 - sample.target_share) + target.whole
        return self._screen(self._centred(sample, everyone), self._basis(sample, everyone), target, Details())

    def _screen(self, sample: Sample, basis: Basis, target: Folds, report: Details) -> Floats:
        """The task shares of the sources worth pooling."""
        screen = Screen(sample, basis, self._factors(sample, basis), self.pool_target)
        errors = np.full(sample.n_tasks, np.nan)
        errors[screen.sources] = screen.source_errors(sample.weights)
        report.source_errors = errors[1:].tolist()
        if len(screen.sources) == 1:
            return np.isfinite(errors).astype(float)
        return screen.choose(target.in_basis(basis))

    def _tune_transfer(
        self, sample: Sample, basis: Basis, shares: Floats, pool: Folds, target: Folds, report: Details
    ) -> tuple[Transfer, Tuned | None, bool]:
        """Tune both steps. Also returns the correction's tuning, and whether the sources look different."""
        pool, target = pool.in_basis(basis), target.in_basis(basis)
        everyone = pool.whole if self.pool_target else pool.whole + target.whole
        problem = self._first_step(sample, basis, everyone)
        levels = task_levels(problem, sample.task, sample.n_tasks)
        has_levels = self.free_intercept and basis.has_constant
        offsets = levels.offsets if has_levels else np.zeros(sample.n_tasks)
        problem = replace(problem, gram=pool.whole, y=sample.y - offsets[sample.task])
        pooled = tune(
            problem, pool, Choices(self.lambda_source, self.relax, self.adaptive, binary=sample.binary)
        )
        correction, seem_different = None, False
        if target.whole.n:
            correction = self._tune_correction(sample, basis, target, pooled, levels, has_levels)
            corrects_a_term = bool(correction.coef[correction.step.factors > 0].any())
            has_ridge = bool(correction.step.ridge[1:].any())  # which has mended any misfit
            seem_different = corrects_a_term or (
                not has_ridge and misfits(target.whole, sample.y, pooled.coef)
            )
        for name, step in (("pooled", pooled), ("correction", correction)):
            if step and step.curve:
                report.curves[name] = step.curve
        second = correction.step if correction else None
        return Transfer(basis, shares, offsets, pooled.step, second, has_levels), correction, seem_different

    def _tune_correction(
        self, sample: Sample, basis: Basis, target: Folds, pooled: Tuned, levels: TaskLevels, has_levels: bool
    ) -> Tuned:
        factors = self._factors(sample, basis)
        if self.adaptive and self.lambda_target is None:
            factors = np.where(pooled.coef != 0, IN_POOLED_FIT * factors, factors)
        ridge: Floats = np.zeros(len(factors))
        if has_levels:
            factors, ridge = levels.for_correction(factors, ridge)
        design = target.whole.design
        residuals = [sample.y - design.dot(coef) for coef in (pooled.coef, *pooled.fold_coefs)]
        problem = Problem(target.whole, residuals[0], factors, ridge)
        if self.team:  # one lasso on all the terms keeps the numbers of release 0.1.0
            problem = with_difference_ridge(problem, (pooled.coef != 0) & (factors > 0))
        choices = Choices(
            self.lambda_target,
            self.relax,
            self.adaptive,
            sceptical=True,
            noise=levels.noise,
            binary=sample.binary,
        )
        return tune(problem, target, choices, residuals[1:])


def _reported(fit: StageFit, report: Details) -> StageFit:
    """The fit with the tuning's findings beside the solver's."""
    solved = {name: getattr(fit.details, name) for name in ("penalties", "relax", "violation", "stand_ins")}
    fit.details = replace(report, **solved)
    return fit
