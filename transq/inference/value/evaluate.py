"""Evaluating policies on target subjects that they were not learnt from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import is_constant, one_thread
from ...errors import TransQError, check_choice, check_integer, check_optional_integer, count, few, show, warn
from ...formula import caller_scope
from ...results import Results
from ...study import Prepared, prepare_new, with_censoring
from ...trajectories import as_frame, explaining, find_label, locate
from ...trees import Tree
from ..parallel import check_n_jobs
from ..resampling import Units
from .bounds import Bounds
from .candidates import Candidate, GivenPolicy, LearntPolicy, as_candidate
from .crossfit import cross_fit
from .estimators import NAMES
from .evaluation import Evaluation
from .fixed import fixed_regimes
from .notes import assumptions, attrition, doubts, shrinkage, spread_of_splits
from .policies import TARGET_ONLY, is_word, named, standard_policies
from .scoring import Scored
from .splits import Split, default_repeats, random_splits
from .valuer import Valuer, averaged, error_columns


class Options(NamedTuple):
    """The keyword arguments of `Fit.evaluate` and `Fit.compare`."""

    propensity: Any
    estimator: str
    n_folds: int
    n_repeats: int | None
    cluster: str | None
    seed: int
    n_jobs: int | None
    progress: bool | None


def evaluate(fit: Results, data: pd.DataFrame | None, policy: Any, options: Options) -> Evaluation:
    """See `Fit.evaluate`."""
    with one_thread():
        return _evaluated(fit, _scored(fit, data, options), named(fit, [policy]), options)


def compare(fit: Results, data: pd.DataFrame | None, policies: Any, options: Options) -> Evaluation:
    """See `Fit.compare`."""
    with one_thread():
        scored = _scored(fit, data, options)
        given, some_are_unlisted = fixed_regimes(fit, scored) if policies is None else (policies, False)
        listed = standard_policies(fit, given)
        cannot_relearn = fit.record.uses_sources and not fit.has_rows
        if cannot_relearn:
            del listed[TARGET_ONLY]
        result = _evaluated(fit, scored, listed, options)
    if cannot_relearn:
        result.notes.append(
            "The target-only policy is not listed, since a saved fit has no rows to learn it from."
        )
    if some_are_unlisted:
        result.notes.append(
            "Fixed regimes that nobody followed, or that feasible= rules out, are not listed."
        )
    return result


def _scored(fit: Results, data: pd.DataFrame | None, options: Options) -> Scored:
    check_choice("estimator", options.estimator, NAMES)
    check_integer("n_folds", options.n_folds, 2)
    check_optional_integer("n_repeats", options.n_repeats, 1)
    check_integer("seed", options.seed)
    check_n_jobs(options.n_jobs)
    needs_propensity = options.estimator != "fqe"
    given, scope, inherited = options.propensity, caller_scope(), fit.record.propensities
    if given is None and inherited is not None and needs_propensity:
        if inherited.is_by_row and data is not None:
            raise TransQError(
                "The fit's propensities were an array, so these subjects' are unknown. Give propensity= here, or "
                "fit with a column's name."
            )
        given, scope = inherited.by_stage, inherited.scope
    suspect = [t for t, rule in enumerate(fit.policy.rules) if rule.fit.details.propensities == "fitted"]
    if data is None:
        return Scored(fit.training.prepared, given, scope, needs_propensity, suspect)
    with explaining(data := as_frame(data)):
        return Scored(_held_out(fit, data), given, scope, needs_propensity, suspect)


def _evaluated(fit: Results, scored: Scored, policies: Mapping[str, Any], options: Options) -> Evaluation:
    prepared, estimator = scored.prepared, options.estimator
    units = Units.read(prepared.trajectories, options.cluster)
    valuer = Valuer(fit, scored, units, estimator)
    candidates = {
        name: as_candidate(fit, policy, prepared, needs_q=estimator == "dr")
        for name, policy in policies.items()
    }
    some_are_learnt = any(isinstance(each, LearntPolicy) for each in candidates.values())
    splits, how = _splits(fit, scored, units, some_are_learnt, options)
    needed = {name: _needed(candidate, splits, scored, options) for name, candidate in candidates.items()}
    by_split = {}
    for name, fitted in cross_fit(scored, candidates, needed, options.n_jobs, options.progress).items():
        valued = [valuer.value(each) for each in fitted]
        by_split[name] = valued if len(valued) == len(splits) else [valued[0] for _ in splits]
    found = {name: averaged(each) for name, each in by_split.items()}

    bounds = Bounds.of(scored, valuer.range_of_returns)
    withheld = [name for name, each in found.items() if bounds.is_far_from(each.value)]
    messages = scored.messages + _leaks(fit, prepared, policies) + doubts(found, scored, estimator, bounds)
    for message in messages:
        warn(message)

    who = count(len(scored.weights), "target subject")
    who += f", in {valuer.n_units:,} clusters" if options.cluster else ""
    notes = [f"{NAMES[estimator]} on {who}, {how}. {assumptions(scored, estimator)}"]
    notes += attrition(scored) + shrinkage(found)
    shown = {name: each for name, each in by_split.items() if name not in withheld}
    notes += spread_of_splits({name: [split.value for split in each] for name, each in shown.items()})
    for name, candidate in candidates.items():
        if isinstance(candidate, GivenPolicy) and candidate.n_infeasible:
            notes.append(f"{name}: {count(candidate.n_infeasible, 'infeasible choice')} left as observed.")

    values = np.array([np.nan if name in withheld else each.value for name, each in found.items()])
    errors = np.where(np.isnan(values), np.nan, error_columns(list(found.values())))
    sizes = np.array([each.ess for each in found.values()])
    has_events, follow_up = not is_constant(valuer.returns), scored.prepared.follow_up
    return Evaluation(
        list(policies),
        values,
        errors,
        sizes,
        len(scored.weights),
        valuer.n_units,
        notes + messages,
        has_events,
        minimize=fit.policy.sign < 0,
        largest=1.0 if fit.policy.is_binomial else follow_up.tau if follow_up else None,
    )


def _splits(
    fit: Results, scored: Scored, units: Units, some_are_learnt: bool, options: Options
) -> tuple[list[Split], str]:
    """The splits into folds, and the words for them."""
    whole: list[Split] = [[(scored.is_target, None)]]
    if not fit.has_rows or scored.prepared is not fit.training.prepared:
        return whole, "held out"
    if options.estimator == "fqe" and not some_are_learnt:
        return whole, "those of the fit"
    n_repeats = options.n_repeats or default_repeats(fit.training, units, options.estimator)
    splits = random_splits(scored.prepared, units, options.n_folds, n_repeats, options.seed)
    how = f"cross-fitted in {len(splits[0])} folds"
    if some_are_learnt and n_repeats == 1 and options.n_repeats is None:
        how += " (one random split; n_repeats= averages over several)"
    return splits, how


def _needed(candidate: Candidate, splits: list[Split], scored: Scored, options: Options) -> list[Split]:
    """The splits under which to value a policy: all of them, or one that stands for all."""
    if isinstance(candidate, LearntPolicy):
        return splits
    if not candidate.needs_q:  # the folds play no part
        return [[(scored.is_target, None)]]
    # The split moves a given policy's value only through its Q-function, and so too little to repeat unasked.
    return splits[:1] if options.n_repeats is None else splits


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
    codings, record = [rule.coding for rule in fit.policy.rules], fit.record
    prepared = prepare_new(found, codings, record.weights_column, record.gamma, fit.policy.sign)
    return with_censoring(prepared, record.censoring)


def _leaks(fit: Results, scored: Prepared, policies: Mapping[str, Any]) -> list[str]:
    """Warnings for policies that were learnt from the very subjects they are scored on."""
    leaked = []
    for name, policy in policies.items():
        learner = fit if policy is None or is_word(policy, TARGET_ONLY) else policy
        if isinstance(policy, Tree):
            learner = fit if policy.trees.comes_from(fit) else policy.trees.fit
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
