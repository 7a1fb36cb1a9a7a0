"""Running the bootstrap: each replicate repeats the backward pass, for the fit and for its debiased estimate."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from ..arrays import Ints, one_thread
from ..errors import TransQError, check_integer, count, few, show, warn
from ..induction import Study, induce
from ..methods import Method
from ..results.tables import require_coefficients, term_index
from ..results.training import Training
from ..solvers import TOLERANCE
from .debiased_pass import DebiasedPass, debiased_pass
from .intervals import Bootstrap, Resampling
from .resampling import Units

if TYPE_CHECKING:
    from ..results import Fit

_ALPHA = 0.5  # m = n^((1 + alpha (1 - ties)) / (1 + alpha)), after Chakraborty, Laber and Zhao
_RARE = 30  # a level with more rows than this is never lost


@dataclass(frozen=True)
class _Job:
    """All that a worker needs: arrays and tuned methods."""

    study: Study
    methods: list[Method]
    row_units: list[Ints]
    rare: list[Ints]  # the units that hold each rare action or level
    debiased: DebiasedPass
    units: Units
    m: int
    seed: int
    exact: bool

    def run(self, numbers: Iterable[int]) -> list[tuple[Any, ...]]:
        with one_thread():
            return [self._replicate(number) for number in numbers]

    def _replicate(self, number: int) -> tuple[Any, ...]:
        counts, smaller = self.units.draw(np.random.default_rng([self.seed, number]), self.m)
        weights = [counts[unit] for unit in self.row_units]
        fits = [learnt.fit for learnt in induce(self.study, self.methods, weights=weights, exact=self.exact)]
        deviations = smaller * len(smaller) / self.m - 1
        return (
            np.concatenate([fit.coef for fit in fits]),
            self.debiased.coefficients(deviations),
            smaller.astype(np.int16),
            any(not counts[holders].any() for holders in self.rare),
            any((fit.details.violation or 0) > TOLERANCE for fit in fits),
        )


def bootstrap(
    fit: Fit,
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
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise TransQError(f"n_jobs must be a number of workers, or -1 for every core, not {show(n_jobs)}.")
    training = fit.training
    prepared = training.prepared
    units = Units.read(prepared.trajectories, cluster)
    n = units.n_target
    if m not in ("adaptive", "n") and (isinstance(m, str) or check_integer("m", m, 2) > n):
        raise TransQError(f"m must be 'adaptive', 'n', or a whole number from 2 to {n}, not {show(m)}.")
    row_units = [units.of_subject[subjects] for subjects in prepared.subjects]

    with one_thread():
        chain, learnt, caveats = debiased_pass(training, row_units)
        ties = max((chain.tied_share(t, learnt[t]) for t in range(1, len(learnt))), default=0.0)
        adaptive = int(np.ceil(n ** ((1 + _ALPHA * (1 - ties)) / (1 + _ALPHA)) - 1e-9))
        size = adaptive if m == "adaptive" else n if m == "n" else int(m)
        rare = _rare_groups(training, row_units)
        job = _Job(prepared.study, training.tuned_methods, row_units, rare, chain, units, size, seed, exact)
    shrunken, debiased, drawn, lost, uncertified = map(
        np.array, zip(*_run(job, n_boot, n_jobs, progress), strict=True)
    )

    with one_thread():
        # The mean replicate less the pass at the mean resample is the bias from the maximum over actions,
        # free of the simulation noise in everything linear.
        scale, centre = np.sqrt(size / n), debiased.mean(axis=0)
        bias = scale * (centre - chain.coefficients(drawn.mean(axis=0) * n / size - 1))
        estimate = chain.coefficients() - bias
    # At a tie the resamples show only about two thirds of that bias. The rest counts as error, of either sign.
    errors = scale * (debiased - centre) + np.outer(np.resize([0.5, -0.5], n_boot), bias)
    projections, ends = (
        list(chain.projections),
        np.cumsum([len(s.structure.names) for s in prepared.study.stages]),
    )
    for t, columns in enumerate(np.split(np.arange(ends[-1]), ends[:-1])):
        if projections[t] and np.abs(errors[:, columns]).max() <= 1e-12 * np.abs(estimate[columns]).max():
            projections[t] = None
            caveats.append(
                f"At stage {show(fit.stages[t])} the target's responses show no noise to resample."
            )
    resampling = Resampling(n_boot, n, size, ties, cluster, int(lost.sum()), int(uncertified.sum()), caveats)
    result = Bootstrap(fit, resampling, estimate, errors, shrunken, projections, chain.units)
    _warn(result, term_index(fit.policy))
    return result


def _rare_groups(training: Training, row_units: list[Ints]) -> list[Ints]:
    """For each action, category or value of a binary covariate that few rows hold, those rows' units."""
    groups: list[Ints] = []
    for t, coding in enumerate(training.prepared.codings):
        used = np.flatnonzero(training.learnt[t].weights)
        if coding.encoder is None or not used.size:
            continue
        design, rows = training.prepared.study.stages[t].design, training.prepared.rows(t).take(used)
        codes: list[Any] = [design.action[used]]
        codes += [
            f.expression.evaluate(rows, f.state).column.values for f in coding.encoder.factors if f.levels
        ]
        head = design.states[used[:50]]
        two_valued = ((head == head.min(axis=0)) | (head == head.max(axis=0))).all(axis=0)
        codes += [column for column in design.states[:, two_valued][used].T if len(np.unique(column)) == 2]
        for code in codes:
            _, index = np.unique(code, return_inverse=True)
            units = row_units[t][used]
            holders = (np.unique(units[index == level]) for level in range(index.max() + 1))
            groups += [group for group in holders if len(group) <= _RARE]
    return groups


def _run(job: _Job, n_boot: int, n_jobs: int | None, progress: bool | None) -> list[tuple[Any, ...]]:
    from tqdm import tqdm

    workers = effective_n_jobs(n_jobs)
    size = 5 if workers == 1 else -(-n_boot // (10 * workers))
    tasks = (delayed(job.run)(range(start, min(start + size, n_boot))) for start in range(0, n_boot, size))
    try:
        parallel = Parallel(n_jobs, max_nbytes=None, return_as="generator")
    except ValueError:  # this backend returns its results all at once
        parallel = Parallel(n_jobs, max_nbytes=None)
    shown = sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
    results: list[tuple[Any, ...]] = []
    with tqdm(
        total=n_boot, desc="Bootstrap", disable=not shown, delay=0 if progress else 2, leave=bool(progress)
    ) as bar:
        for part in parallel(tasks):
            results += part
            bar.update(len(part))
    return results


def _warn(result: Bootstrap, index: Any) -> None:
    for caveat in result.resampling.caveats:
        warn(caveat)
    unknown = [f"{term} (stage {stage})" for stage, term in index[result.debiased.isna().to_numpy()]]
    if unknown:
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
    if resampling.n_uncertified:
        warn(f"{count(resampling.n_uncertified, 'replicate')} failed the optimality check.")
