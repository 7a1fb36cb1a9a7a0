"""Running the bootstrap: each replicate repeats the backward pass, for the fit and for its debiased estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints, one_thread
from ...errors import TransQError, check_integer, count, few, show, warn
from ...induction import Learnt, StudyArrays, induce
from ...methods import Method
from ...results import Results, Training
from ...results.tables import require_coefficients
from ...solvers import TOLERANCE
from ...study import Prepared, refilled
from ...study.follow_up import FollowUp
from ..parallel import check_n_jobs, map_in_parallel
from ..resampling import Resampling, Units
from .debiased_pass import DebiasedPass, debiased_pass
from .intervals import Bootstrap

# Chakraborty, Laber and Zhao's alpha. With every subject tied, m is n^(2/3); a larger one widens the intervals.
RESAMPLE_ALPHA = 0.5
# At an exact tie the resamples show only about two thirds of the bias from the maximum. The rest is this share
# of what they show, and counts as error of either sign.
UNSEEN_BIAS = 0.5
# Resamples on which the imputation is learnt again. Its share of the variance is small, so a rough figure will do.
N_IMPUTATIONS = 20
_RARE = 30  # a level that more units hold is lost with a chance below exp(-30)


class _Replicate(NamedTuple):
    shrunken: Floats
    debiased: Floats
    drawn: Any  # how often each target unit is among the m drawn
    lost_a_level: bool
    is_uncertified: bool


@dataclass(frozen=True)
class _Job:
    """All that a worker needs: arrays and tuned methods."""

    arrays: StudyArrays
    methods: list[Method]
    subjects: list[Ints]  # by stage, of each row
    follow_up: FollowUp | None
    rare: list[Ints]  # the units that hold each rare action or level
    debiased: DebiasedPass
    units: Units
    m: int
    seed: int
    exact: bool
    refits: bool  # False leaves out the shrunken estimate
    with_gaps: Prepared | None  # the study, if its imputation is to be learnt again in each refit

    def replicate(self, number: int) -> _Replicate:
        counts, drawn = self.units.draw(np.random.default_rng([self.seed, number]), self.m)
        fits = []
        if self.refits:
            copies = counts[self.units.of_subject].astype(float)
            factors = self.follow_up.resampled(copies) if self.follow_up else np.ones((1, len(self.subjects)))
            weights = [(copies * factors[:, t])[subjects] for t, subjects in enumerate(self.subjects)]
            arrays = self.arrays
            if self.with_gaps:
                arrays = refilled(self.with_gaps, [copies[subjects] for subjects in self.subjects]).arrays
            fits = [learnt.fit for learnt in induce(arrays, self.methods, weights=weights, exact=self.exact)]
        return _Replicate(
            shrunken=np.concatenate([np.zeros(0), *(fit.coef for fit in fits)]),
            debiased=self.debiased_at(drawn),
            drawn=drawn.astype(np.int16),
            lost_a_level=any(not counts[holders].any() for holders in self.rare),
            is_uncertified=any((fit.details.violation or 0) > TOLERANCE for fit in fits),
        )

    def debiased_at(self, drawn: Any) -> Floats:
        """The debiased estimate when the target's units have the weights `drawn * n / m`, whose mean is 1."""
        return self.debiased.coefficients(drawn * self.units.n_target / self.m - 1)


def bootstrap(
    fit: Results,
    n_boot: int,
    seed: int,
    n_jobs: int | None,
    cluster: str | None,
    m: int | str,
    exact: bool,
    progress: bool | None,
) -> Bootstrap:
    """See `Fit.bootstrap`."""
    require_coefficients(fit.policy, "bootstrap of them")
    check_integer("n_boot", n_boot, 2)
    check_integer("seed", seed)
    check_n_jobs(n_jobs)
    training = fit.training
    prepared = training.prepared
    units = Units.read(prepared.trajectories, cluster)
    n = units.n_target
    if m not in ("adaptive", "n") and (isinstance(m, str) or check_integer("m", m, 2) > n):
        raise TransQError(f"m must be 'adaptive', 'n', or a whole number from 2 to {n}, not {show(m)}.")
    row_units = [units.of_subject[subjects] for subjects in prepared.subjects]

    with one_thread():
        chain, learnt, caveats = debiased_pass(training, units.of_subject)
        ties = max((chain.tied_share(t, learnt[t]) for t in range(1, len(learnt))), default=0.0)
        size = _adaptive_size(n, ties) if m == "adaptive" else n if m == "n" else int(m)
        rare = _rare_groups(training, row_units)
        # The default intervals do not need the refits, so slow ones wait until they are asked for.
        refits = exact or not (fit.policy.is_binomial or any(method.team for method in training.methods))
        job = _Job(
            prepared.arrays,
            training.tuned_methods,
            prepared.subjects,
            prepared.follow_up,
            rare,
            chain,
            units,
            size,
            seed,
            exact,
            refits,
            prepared if prepared.with_gaps else None,
        )
    replicates = _run(job, n_boot, n_jobs, progress)
    with one_thread():
        estimate, errors = _estimate_and_errors(job, replicates)
        if any(0 in filling.tasks_with_gaps for filling in prepared.with_gaps.values()):
            errors = errors + np.resize(_imputation_errors(job, prepared, learnt), errors.shape)

    projections = list(chain.projections)
    for t, columns in enumerate(fit.policy.columns):
        if projections[t] and np.abs(errors[:, columns]).max() <= 1e-12 * np.abs(estimate[columns]).max():
            projections[t] = None
            caveats.append(
                f"At stage {show(fit.stages[t])} the target's responses show no noise to resample."
            )
    n_lost, n_uncertified = sum(r.lost_a_level for r in replicates), sum(r.is_uncertified for r in replicates)
    resampling = Resampling(n_boot, n, size, ties, cluster, n_lost, n_uncertified, caveats)
    shrunken = _shrunken(replicates) if refits else partial(_refitted, job, n_boot, n_jobs, progress)
    result = Bootstrap(fit, resampling, estimate, errors, shrunken, projections, chain.units)
    _warn(result)
    return result


def _shrunken(replicates: list[_Replicate]) -> Floats:
    if n_uncertified := sum(replicate.is_uncertified for replicate in replicates):
        warn(f"{count(n_uncertified, 'replicate')} failed the optimality check.")
    return np.array([replicate.shrunken for replicate in replicates])


def _refitted(job: _Job, n_boot: int, n_jobs: int | None, progress: bool | None) -> Floats:
    return _shrunken(_run(replace(job, refits=True), n_boot, n_jobs, progress))


def _adaptive_size(n: int, ties: float) -> int:
    """`m = n^((1 + alpha (1 - ties)) / (1 + alpha))`, rounded up: n without ties, and fewer as they grow."""
    return int(np.ceil(n ** ((1 + RESAMPLE_ALPHA * (1 - ties)) / (1 + RESAMPLE_ALPHA)) - 1e-9))


def _estimate_and_errors(job: _Job, replicates: list[_Replicate]) -> tuple[Floats, Floats]:
    """The debiased estimate less its bias, and a draw of its error from each resample.

    Write T(c) for the debiased estimate when the units are drawn c times. T is linear but for the maximum over
    actions, so the bias from that maximum, free of simulation noise in everything linear, is

        bias    = sqrt(m / n) * (mean_b T(c_b) - T(mean_b c_b))
        error_b = sqrt(m / n) * (T(c_b) - mean_b T(c_b))  +/-  UNSEEN_BIAS * bias

    The root takes a resample of m to the scale of n, and the sign alternates from one resample to the next.
    """
    scale = np.sqrt(job.m / job.units.n_target)
    estimates = np.array([replicate.debiased for replicate in replicates])
    mean_draw = np.mean([replicate.drawn for replicate in replicates], axis=0)
    bias = scale * (estimates.mean(axis=0) - job.debiased_at(mean_draw))
    signs = np.resize([1, -1], len(replicates))
    errors = scale * (estimates - estimates.mean(axis=0)) + UNSEEN_BIAS * np.outer(signs, bias)
    return job.debiased.coefficients() - bias, errors


def _imputation_errors(job: _Job, prepared: Prepared, learnt: list[Learnt]) -> Floats:
    """Draws of the error that comes from having estimated the imputation, as between Rubin's imputations.

    It is learnt from covariates alone, so this error is uncorrelated with the residuals', and adds to it.
    """
    draws = []
    for number in range(N_IMPUTATIONS):
        counts, _ = job.units.draw(np.random.default_rng([job.seed, number, 1]), job.m)
        designs = {}
        for t, filling in prepared.with_gaps.items():
            again = filling.reweighted(counts[job.units.of_subject[prepared.subjects[t]]].astype(float))
            designs[t] = prepared.with_states(t, again.encoded.design).take(filling.task == 0)
        draws.append(job.debiased.refilled(designs, learnt))
    return np.array(draws) - np.mean(draws, axis=0)


def _rare_groups(training: Training, row_units: list[Ints]) -> list[Ints]:
    """For each action, category or value of a binary covariate that few rows hold, those rows' units."""
    groups: list[Ints] = []
    for t, coding in enumerate(training.prepared.codings):
        used = np.flatnonzero(training.learnt[t].weights)
        if coding.encoder is None or not used.size:
            continue
        design, rows = training.prepared.arrays.stages[t].design, training.prepared.rows(t).take(used)
        codes: list[Any] = [design.action[used]]
        codes += [
            f.expression.evaluate(rows, f.state).column.values for f in coding.encoder.factors if f.levels
        ]
        head = design.states[used[:50]]  # a few rows rule out most columns quickly
        two_valued = ((head == head.min(axis=0)) | (head == head.max(axis=0))).all(axis=0)
        codes += [column for column in design.states[:, two_valued][used].T if len(np.unique(column)) == 2]
        for code in codes:
            units = row_units[t][used]
            holders = (np.unique(units[code == level]) for level in np.unique(code[~np.isnan(code)]))
            groups += [group for group in holders if len(group) <= _RARE]
    return groups


def _run(job: _Job, n_boot: int, n_jobs: int | None, progress: bool | None) -> list[_Replicate]:
    return map_in_parallel(job.replicate, range(n_boot), "Bootstrap", n_jobs, progress)


def _warn(result: Bootstrap) -> None:
    for caveat in result.resampling.caveats:
        warn(caveat)
    unknown = [f"{term} (stage {stage})" for stage, term in result.debiased.index[result.debiased.isna()]]
    is_explained = result.resampling.caveats and result.debiased.isna().all()
    if unknown and not is_explained:
        warn(
            f"The target's own rows cannot identify {count(len(unknown), 'coefficient')}, so they have no interval: "
            f"{few(unknown)}. There are too few subjects, or the terms are constant or collinear in the target."
        )
    resampling = result.resampling
    if resampling.n_lost:
        warn(
            f"{resampling.n_lost:,} of {resampling.n_boot:,} resamples lost an action or a level. They are kept: the "
            "default intervals allow for it, and percentile and basic intervals use what each resample could estimate."
        )
