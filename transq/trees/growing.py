"""Growing each stage's tree, from the last to the first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, Ints, one_thread
from ..errors import TransQError, check_integer
from ..formula import Encoder
from ..induction import Learnt, induce
from ..methods import Method
from ..results import Policy, Results, Rule, Training
from ..results.policy import best_action
from ..results.tree import Leaf, Node, Simplified, Split, StageCost, TreeRule, nodes_of, ranks_of, signature
from ..study import Prepared, StageCoding
from .features import Feature, features_of
from .merits import corrections, fitted_merits, fitted_weights, observed_weights, without_unused
from .search import Branch, Search, earned, room_for_gain, z_statistic

_DEEPEST = 5  # 32 leaves are no simpler than a formula
# The observed merits' tree is taken if it beats the fitted merits' on held-out rows by a standard error. It is
# cross-validated only if it does so by two on its own rows.
_N_FOLDS, _HELD_OUT_GAIN, _OWN_GAIN = 5, 1.0, 2.0
# Further second choices that the search tries for each action. To try every pair would take memory in proportion to
# the square of the number of actions.
_SECOND_CHOICES = 6


@dataclass(frozen=True)
class Grown:
    root: Node
    chosen: Ints  # by row; -1 where there is no decision to make
    follows_outcomes: bool = False


def grow_trees(
    prepared: Prepared, methods: Sequence[Method], depth: int, weights: Sequence[Floats] | None = None
) -> tuple[list[Grown], list[Learnt]]:
    """Each stage's pseudo-outcome is the value of its tree's action, so each tree is best given the later ones."""
    grown: dict[int, Grown] = {}

    def value(t: int, learnt: Learnt) -> Floats:
        row_weights = prepared.weights[prepared.subjects[t], t] * (1 if weights is None else weights[t])
        grown[t] = _grown(prepared, t, learnt, without_unused(learnt, row_weights), depth)
        q = learnt.q[np.arange(len(learnt.q)), grown[t].chosen]
        return q + learnt.residual if learnt.hands_back_regret else q

    learnt = induce(prepared.arrays, methods, weights=weights, value=value, exact=False)
    value(0, learnt[0])
    return [grown[t] for t in range(len(learnt))], learnt


def _grown(prepared: Prepared, t: int, learnt: Learnt, weights: Floats, depth: int) -> Grown:
    merits, task = fitted_merits(learnt), learnt.stage.task
    rows = np.flatnonzero(~np.isnan(merits).all(axis=1) & (weights > 0))
    if not rows.size:
        return Grown(Leaf(tuple(np.flatnonzero(learnt.candidates).tolist()), 1, 0.0), np.full(len(task), -1))
    merits, w = merits[rows], fitted_weights(weights[rows], task[rows])
    is_open = ~np.isnan(merits)
    merits = np.nan_to_num(merits - np.nanmax(merits, axis=1, keepdims=True), nan=0.0)
    weighted = merits * w[:, None]
    order = _preferences(weighted, is_open, learnt.candidates).tolist()
    options = _options(order, is_open, weighted)
    taken = np.column_stack([_first_open(np.array([*option, *order]), is_open) for option in options])

    def as_taken(values: Floats, w: Floats) -> Floats:
        return np.take_along_axis(values, taken, axis=1) * w[:, None]

    fitted, completed = as_taken(merits, w), prepared.completed_rows(t)
    features = features_of(
        prepared.codings[t], completed.take(rows), _leaning(as_taken(merits, np.ones(len(w))))
    )
    x = np.array([feature.values for feature in features]).reshape(-1, len(rows)).T
    branch = Search(len(rows), room_for_gain(fitted), is_noisy=False).tree(x, fitted, depth)

    w_observed = observed_weights(learnt, weights)
    observed = as_taken(merits + corrections(learnt, w_observed)[rows], w_observed[rows])
    among = w_observed[rows] > 0
    better = _from_outcomes(branch, x[among], observed[among], depth)

    shares = weights[rows] * (task[rows] == 0) if (task[rows] == 0).any() else weights[rows]
    leaves = _Leaves(features, options, weighted, is_open, shares / shares.sum())
    root = leaves.node(branch if better is None else better, np.ones(len(rows), bool))
    deciding = ~np.isnan(learnt.q).all(axis=1)
    ranks = np.full(learnt.q.shape, np.nan)
    ranks[deciding] = ranks_of(root, completed.take(deciding), len(learnt.candidates), strict=False)
    return Grown(root, best_action(np.where(np.isnan(learnt.q), np.nan, ranks), -1), better is not None)


def _options(order: list[int], is_open: Bools, merits: Floats) -> list[tuple[int, ...]]:
    """A leaf's first action and, if that is not always feasible, its second. `order` gives the rest.

    The second choices that are tried are those that could gain most over the one that `order` gives.
    """
    options: list[tuple[int, ...]] = [(a,) for a in order]
    for a in (a for a in order if not is_open[:, a].all()):
        can_take, own = is_open[~is_open[:, a]], merits[~is_open[:, a]]
        usual = own[np.arange(len(own)), _first_open(np.array(order), can_take)]
        gains = (np.maximum(own - usual[:, None], 0) * can_take).sum(axis=0)
        others = [b for b in order if can_take[:, b].any()][1:]  # the first is the usual one
        best = sorted(others, key=lambda b: -gains[b])[:_SECOND_CHOICES]
        options += [(a, b) for b in others if b in best]
    return options


def _from_outcomes(fitted: Branch, x: Floats, observed: Floats, depth: int) -> Branch | None:
    """The observed merits' tree, if it is the better one."""
    if len(x) < 2 * _N_FOLDS:
        return None

    def tree(rows: Bools) -> Branch:
        return Search(int(rows.sum()), 0.0, is_noisy=True).tree(x[rows], observed[rows], depth)

    found, before = tree(np.ones(len(x), bool)), earned(fitted, x, observed)
    if z_statistic(earned(found, x, observed) - before) <= _OWN_GAIN:
        return None
    fold, held_out = np.arange(len(x)) % _N_FOLDS, np.zeros(len(x))
    for held in fold == np.arange(_N_FOLDS)[:, None]:
        held_out[held] = earned(tree(~held), x[held], observed[held])
    return found if z_statistic(held_out - before) > _HELD_OUT_GAIN else None


def _leaning(merits: Floats) -> Floats:
    """Each row's place along the direction in which the actions' merits vary most."""
    centred = merits - merits.mean(axis=1, keepdims=True)
    centred -= centred.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]


def _preferences(merits: Floats, is_open: Bools, candidates: Bools, first: Sequence[int] = ()) -> Ints:
    """The candidates in order: each is the best, on average, for the rows that could take none before it."""
    order, left = list(first), np.asarray(~is_open[:, list(first)].any(axis=1))
    while remaining := [a for a in np.flatnonzero(candidates).tolist() if a not in order]:
        counted = is_open & (left[:, None] if is_open[left][:, remaining].any() else True)
        means = np.where(
            counted.any(axis=0), (merits * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1), -np.inf
        )
        order.append(remaining[int(np.argmax(means[remaining]))])
        left &= ~is_open[:, order[-1]]
    return np.array(order)


def _first_open(order: Ints, is_open: Bools) -> Ints:
    return order[np.argmax(is_open[:, order], axis=1)]


@dataclass(frozen=True)
class _Leaves:
    """Turns the search's branches, whose actions are places in `options`, into nodes."""

    features: list[Feature]
    options: list[tuple[int, ...]]
    merits: Floats
    is_open: Bools
    shares: Floats

    def node(self, branch: Branch, rows: Bools) -> Node:
        if not isinstance(branch, int):
            feature = self.features[branch.feature]
            is_yes = feature.values <= branch.threshold
            yes, no = self.node(branch.yes, rows & is_yes), self.node(branch.no, rows & ~is_yes)
            return Split(feature.question(branch.threshold), yes, no)
        is_open, candidates = (
            self.is_open[rows],
            np.isin(np.arange(self.is_open.shape[1]), np.concatenate(self.options)),
        )
        actions = _preferences(self.merits[rows], is_open, candidates, self.options[branch])
        n_needed = 1 + int(np.argmax(is_open[:, actions], axis=1).max(initial=0))
        return Leaf(tuple(actions.tolist()), n_needed, float(self.shares[rows].sum()))


def simplified(fit: Results, depth: int) -> Simplified:
    """See `Fit.simplify`."""
    if check_integer("depth", depth) > _DEEPEST:
        raise TransQError(f"depth must be at most {_DEEPEST}: a deeper tree is no simpler than rules().")
    training = fit.training
    with one_thread():
        grown, _ = grow_trees(training.prepared, training.tuned_methods, depth)
    rules: list[Rule] = [_rule(rule, each.root) for rule, each in zip(fit.policy.rules, grown, strict=True)]
    costs = [_cost(training, t, each) for t, each in enumerate(grown)]
    vocabulary = fit.policy.vocabulary.of([e for rule in rules for e in rule.coding.model.expressions])
    return Simplified(Policy(fit.policy.layout, rules, vocabulary), int(depth), costs, signature(fit), fit)


def _rule(rule: Rule, root: Node) -> TreeRule:
    """With a coding that reads only what the tree asks, so that new rows need no other column."""
    features = dict.fromkeys(node.question.feature for node in nodes_of(root) if isinstance(node, Split))
    model = replace(rule.coding.model, terms=tuple((feature,) for feature in features), dropped=())
    encoder = rule.coding.encoder and Encoder((), [], [], rule.coding.encoder.actions)
    fitted_root = root if rule.fit.is_fitted else None
    asked = {v[:2] for feature in features if not feature.may_be_missing for v in feature.variables}
    imputer = rule.coding.imputer.of_columns(asked) if rule.coding.imputer and asked else None
    return TreeRule.of(
        StageCoding(model, encoder, imputer=imputer),
        rule.candidates,
        rule.saw_no_decision,
        fitted_root,
        rule.fit.sign,
    )


def _cost(training: Training, t: int, grown: Grown) -> StageCost:
    prepared, learnt = training.prepared, training.learnt[t]
    subjects, merits = prepared.subjects[t], fitted_merits(learnt)
    weights = prepared.subject_weights * (prepared.trajectories.task == 0)
    w = weights[subjects] * (grown.chosen >= 0) * ~np.isnan(merits).all(axis=1)
    if not w.any():
        return StageCost(0.0, 0.0, np.nan, 0.0, grown.follows_outcomes)
    if prepared.follow_up is not None:  # those who came this far also stand for the censored
        w = w * prepared.follow_up.own[subjects, :t].prod(axis=1)
    rows = np.flatnonzero(w)
    regrets, w = np.nanmax(merits[rows], axis=1, keepdims=True) - merits[rows], w[rows]
    is_open, lost = ~np.isnan(regrets), regrets[np.arange(len(rows)), grown.chosen[rows]]
    order = _preferences(-np.nan_to_num(regrets) * w[:, None], is_open, learnt.candidates)
    by_constant = regrets[np.arange(len(rows)), _first_open(order, is_open)]
    since_entry = t - np.argmax(prepared.trajectories.positions[subjects[rows]] >= 0, axis=1)
    weight = w @ prepared.arrays.gamma**since_entry / weights.sum()
    means = np.average([lost, by_constant, lost == 0], axis=1, weights=w).tolist()
    return StageCost(means[0], means[1], means[2], float(weight), grown.follows_outcomes)
