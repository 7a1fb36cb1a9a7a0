"""Evaluating policies on target subjects that they were not learnt from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, is_constant, one_thread
from ...errors import TransQError, check_choice, check_integer, count, few, show, warn
from ...results import Results
from ...study import Prepared, prepare_new
from ...trajectories import as_frame, explaining, find_label, locate
from ...trajectories.weights import read_weights
from ..resampling import Units
from .estimators import NAMES, estimate, instability, unseen_noise
from .evaluation import Evaluation
from .fixed import fixed_regimes
from .policies import TARGET_ONLY, Candidate, is_word, named, standard_policies
from .scoring import Scored

# Overlap is poor if more than RARE_SHARE of a stage's choices had a chance below RARELY_TAKEN, since each of
# those that was followed counts 50 times over; or if fewer subjects than this are effective, too few for a t interval.
RARELY_TAKEN, RARE_SHARE, FEWEST_EFFECTIVE = 0.02, 0.01, 15


class Options(NamedTuple):
    """The keyword arguments of `Fit.evaluate` and `Fit.compare`."""

    propensity: Any
    estimator: str
    n_folds: int
    cluster: str | None
    seed: int


def evaluate(fit: Results, data: pd.DataFrame | None, policy: Any, options: Options) -> Evaluation:
    """See `Fit.evaluate`."""
    with one_thread():
        return _evaluated(fit, _scored(fit, data, options), named(fit, [policy]), options)


def compare(fit: Results, data: pd.DataFrame | None, policies: Any, options: Options) -> Evaluation:
    """See `Fit.compare`."""
    with one_thread():
        scored = _scored(fit, data, options)
        given, some_are_unlisted = fixed_regimes(fit, scored) if policies is None else (policies, False)
        result = _evaluated(fit, scored, standard_policies(fit, given), options)
    if some_are_unlisted:
        result.notes.append(
            "Fixed regimes that nobody followed, or that feasible= rules out, are not listed."
        )
    return result


def _scored(fit: Results, data: pd.DataFrame | None, options: Options) -> Scored:
    check_choice("estimator", options.estimator, NAMES)
    check_integer("n_folds", options.n_folds, 2)
    check_integer("seed", options.seed)
    if data is None:
        return Scored(fit.training.prepared, options.propensity)
    with explaining(data := as_frame(data)):
        return Scored(_held_out(fit, data), options.propensity)


def _evaluated(fit: Results, scored: Scored, policies: Mapping[str, Any], options: Options) -> Evaluation:
    prepared, estimator = scored.prepared, options.estimator
    is_own = fit.has_rows and prepared is fit.training.prepared
    units = Units.read(prepared.trajectories, options.cluster)
    unit = np.unique(units.of_subject[scored.kept], return_inverse=True)[1]
    folds = (
        list(_folds(prepared, units, options.n_folds, options.seed)) if is_own else [(scored.is_target, None)]
    )
    returns = scored.rewards.sum(axis=1)
    results, poor, uneventful, notes = [], [], [], []
    for name, policy in policies.items():
        candidate = Candidate(fit, policy, prepared, needs_q=estimator == "dr")
        chosen, q, by_fold = scored.apply(candidate, folds)
        followed = [scored.follow(choices, q) for choices in (chosen, *by_fold)]
        (value, influence, ess), *others = (
            estimate(estimator, each, scored.rewards, scored.weights, scored.scores) for each in followed
        )
        between = instability(np.array([np.bincount(unit, other[1]) for other in others]))
        unseen = 0.0
        if ess >= 2 and is_constant(returns[followed[0].ratio.all(axis=1)]):
            unseen = unseen_noise(ess, _range_of_returns(fit, returns))
            uneventful.append(name)
        results.append((value, np.append(np.bincount(unit, influence), between), ess, unseen))
        rare = scored.share_below(chosen, RARELY_TAKEN)
        if rare > RARE_SHARE:
            poor.append(f"{name} (effective n {ess:.0f}, {rare:.0%} rarely taken)")
        elif ess < min(FEWEST_EFFECTIVE, 0.99 * scored.ess):  # a small sample alone is not poor overlap
            poor.append(f"{name} (effective n {ess:.0f})")
        if candidate.n_infeasible:
            notes.append(f"{name}: {count(candidate.n_infeasible, 'infeasible choice')} left as observed.")

    messages = scored.messages + _leaks(fit, prepared, policies)
    if poor:
        messages.append(
            f"Poor overlap: few subjects were treated as the policy would treat them, so the value and its "
            f"interval are unreliable for {'; '.join(poor)}."
        )
    if uneventful:
        messages.append(
            f"All who followed {few(uneventful)} earned the same, as when there are no events. The interval allows "
            "for outcomes that so few subjects could have missed; there is none if their size is unknown."
        )
    for message in messages:
        warn(message)
    values, influences, sizes, unseen_noises = map(np.array, zip(*results, strict=True))
    n_units = int(unit.max()) + 1
    errors = np.vstack([influences.T * np.sqrt(n_units / max(n_units - 1, 1)), np.diag(unseen_noises)])
    how = f"cross-fitted in {len(folds)} folds" if is_own else "held out"
    who = count(len(unit), "target subject") + (f", in {n_units:,} clusters" if options.cluster else "")
    notes = [f"{NAMES[estimator]} on {who}, {how}. {_source(options.propensity)}", *notes, *messages]
    return Evaluation(
        list(policies), values, errors, sizes, len(unit), n_units, notes, not is_constant(returns)
    )


def _range_of_returns(fit: Results, returns: Floats) -> float:
    """How far apart two returns can be: by those scored and the fit's rewards, or else as 0 and 1 are."""
    stages = fit.training.prepared.arrays.stages if fit.has_rows else []
    seen = [returns, *(stage.reward[np.isfinite(stage.reward)] for stage in stages)]
    widest = max(
        (float(np.ptp(values)) for values in seen if values.size and not is_constant(values)), default=0.0
    )
    return widest or (1.0 if abs(returns[0]) in (0, 1) else np.nan)


def _source(given: Any) -> str:
    if given is None:
        return "The propensities are the actions' frequencies, which assumes that actions were randomised."
    if any(isinstance(part, str) and "~" in part for part in (given if isinstance(given, list) else [given])):
        return "The propensities are fitted, which assumes no unmeasured confounding."
    return "The propensities are taken as known."


def _held_out(fit: Results, data: pd.DataFrame) -> Prepared:
    """New target subjects, in the fit's coding."""
    layout, table = fit.policy.layout, fit.policy.table(data)
    task = layout.task if layout.task in table else None
    if task is not None:
        codes, labels = table.codes(task)
        position = find_label(layout.tasks[0], labels)
        if position is None or not (codes == position).any():
            raise TransQError(
                f"The data have no rows of the target {show(layout.tasks[0])}. To evaluate on them all the same, "
                f"drop the column {task!r}."
            )
        table = fit.policy.table(table.frame[(codes == position) | (codes < 0)])
    id = layout.id if layout.is_long or layout.id in table else None
    found = locate(table, id, layout.stage, task, target=None, align=layout.align, stages=layout.stages)
    if fit.record.is_weighted and fit.record.weights_column is None:
        raise TransQError(
            "The fit's weights were an array, so the held-out ones are unknown. Fit with a column's name."
        )
    fit.policy.check_new(table, range(len(layout.stages)), with_outcomes=True)
    weights = read_weights(found, fit.record.weights_column)
    return prepare_new(found, [rule.coding for rule in fit.policy.rules], weights, fit.record.gamma)


def _folds(prepared: Prepared, units: Units, n_folds: int, seed: int) -> Iterator[tuple[Bools, list[Floats]]]:
    """Each fold's subjects, and the row weights that leave them out with the rest of their clusters."""
    if units.n_target < 4:
        raise TransQError(
            f"Cross-fitting needs at least 4 target subjects or clusters; there are {units.n_target}."
        )
    fold = np.full(len(units.stratum), -1)
    fold[: units.n_target] = np.random.default_rng(seed).permutation(units.n_target) % n_folds
    for number in range(fold.max() + 1):
        held = fold[units.of_subject] == number
        yield held, [np.where(held[subjects], 0.0, 1.0) for subjects in prepared.subjects]


def _leaks(fit: Results, scored: Prepared, policies: Mapping[str, Any]) -> list[str]:
    """Warnings for policies that were learnt from the very subjects they are scored on."""
    leaked = []
    for name, policy in policies.items():
        learner = fit if policy is None or is_word(policy, TARGET_ONLY) else policy
        trained = learner.training.prepared if getattr(learner, "has_rows", False) else None
        if trained is None or (learner is fit and trained is scored):
            continue
        shared = [c for c in scored.trajectories.table.names if c in trained.trajectories.table]
        seen, new = (_fingerprints(prepared, shared) for prepared in (trained, scored))
        # Rows of a few discrete columns repeat by chance, so only distinctive rows count.
        if seen.nunique() > 0.9 * len(seen) and new.isin(seen).mean() > 0.2:
            leaked.append(name)
    if not leaked:
        return []
    return [
        f"The policy {few(leaked)} was learnt from subjects that it is scored on, so its value is optimistic. "
        "Use other subjects, or call that fit's evaluate() without data to cross-fit it."
    ]


def _fingerprints(prepared: Prepared, columns: list[Any]) -> pd.Series:
    """A hash of each target subject's last row, without the id, which other subjects may reuse."""
    found = prepared.trajectories
    last = np.zeros(len(found.task), np.int64)
    for positions in found.positions.T:
        last = np.where(positions >= 0, positions, last)
    rows = found.table.frame.iloc[last[found.task == 0]][[c for c in columns if c != found.layout.id]]
    return pd.util.hash_pandas_object(rows.select_dtypes(["number", "bool"]).astype(float), index=False)
