"""A regime of shallow trees, as data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Bools, Floats
from ..errors import TransQError, few
from ..formula import Expression
from ..imputation import Gaps
from ..methods import StageFit
from ..study import StageCoding
from ..trajectories import Column, Rows
from .base import Results
from .policy import Policy, Rule


@dataclass(frozen=True)
class Leaf:
    actions: tuple[int, ...]  # the first of these that is feasible is taken
    n_needed: int  # how many of them the fitted rows came to
    share: float  # of the target


def feature_values(feature: Expression, rows: Rows) -> Column:
    """A feature that itself asks whether a value is missing sees the gap, and any other the imputed value."""
    return feature.evaluate(rows.as_recorded() if feature.may_be_missing else rows, []).column


@dataclass(frozen=True)
class Question:
    """Whether a feature is at most a threshold, or else among some levels."""

    feature: Expression
    threshold: float | None
    among: tuple[Any, ...] = ()
    others: tuple[Any, ...] = ()
    takes_missing: bool = False  # a missing value, as some fitted rows had, is answered with no

    def answers(self, rows: Rows, strict: bool) -> Floats:
        """1 for yes, 0 for no, and NaN where it is unknown. Unless `strict`, that and a new level mean no."""
        column, name = feature_values(self.feature, rows), self.feature.name
        if self.threshold is None:
            values = column.codes_among(name, [*self.among, *self.others], strict)
            is_yes = values < len(self.among)
        elif (numbers := column.numbers()) is not None:
            values, is_yes = numbers, numbers <= self.threshold
        else:
            raise TransQError(
                f"{name} held numbers in fitting, but here has text: {few(column.present_levels())}."
            )
        return np.where(np.isnan(values) & (strict and not self.takes_missing), np.nan, is_yes)


@dataclass(frozen=True)
class Split:
    question: Question
    yes: Node
    no: Node


Node: TypeAlias = Leaf | Split


def nodes_of(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Split):
        yield from nodes_of(node.yes)
        yield from nodes_of(node.no)


def ranks_of(node: Node, rows: Rows, n_actions: int, strict: bool = True) -> Floats:
    """Rows by actions: each one's place in the row's leaf; NaN where a question on the way has no answer."""
    ranks = np.full((len(rows), n_actions), np.nan)
    if isinstance(node, Leaf):
        ranks[:, list(node.actions)] = np.arange(len(node.actions))
    elif len(rows):
        answers = node.question.answers(rows, strict)
        for answer, branch in ((1, node.yes), (0, node.no)):
            ranks[answers == answer] = ranks_of(branch, rows.take(answers == answer), n_actions, strict)
    return ranks


@dataclass(frozen=True)
class TreeRule(Rule):
    """Its coding has the tree's features for terms, and no columns. Its fit holds only which way is better."""

    root: Node

    @classmethod
    def of(
        cls, coding: StageCoding, candidates: Bools, saw_no_decision: bool, root: Node | None, sign: int
    ) -> TreeRule:
        """`root` is None at a stage that had no decisions to fit."""
        aim = StageFit(np.zeros(1), np.zeros(1)) if root else StageFit.unfitted(1, "there were no decisions")
        aim.sign = sign
        return cls(coding, aim, candidates, saw_no_decision, root or Leaf((), 0, 0.0))

    def gaps(self, rows: Rows) -> Gaps | None:
        encoder, imputer = self.coding.encoder, self.coding.imputer
        return imputer.fill_columns(encoder, rows) if encoder and imputer else None

    def q_values(self, rows: Rows, supported: bool = False) -> Floats:
        """Numbers that put a row's feasible actions in its leaf's order."""
        gaps = self.gaps(rows)
        ranks = ranks_of(self.root, gaps.completed_rows if gaps else rows, len(self.candidates))
        allowed, _ = self.coding.open_actions(rows, np.asarray(np.isfinite(ranks).any(axis=1)))
        return np.where(allowed, -self.fit.sign * ranks, np.nan)


@dataclass(frozen=True)
class StageCost:
    """What a stage's tree gives up, by the fit's Q-values, as means over the target's decisions there."""

    lost: float  # against the fit's own advice
    lost_by_constant: float  # what the best single action would lose
    agreement: float  # the share that is given the fit's advice
    weight: float  # of this stage in the value: the discounted share of subjects who decide here
    follows_outcomes: bool  # it was grown on the observed outcomes, which showed more than the formula does


@dataclass(frozen=True)
class Simplified:
    """A tree for each stage."""

    policy: Policy
    depth: int
    costs: list[StageCost]
    origin: tuple[float, ...]  # the `signature` of the fit that it came from
    fit: Results | None = None  # that fit, unless the tree was loaded

    @property
    def cost(self) -> float:
        """The value given up for each subject, over all stages."""
        return float(sum(cost.weight * cost.lost for cost in self.costs))

    def comes_from(self, fit: Results) -> bool:
        return fit is self.fit or np.array_equal(self.origin, signature(fit), equal_nan=True)


def signature(fit: Results) -> tuple[float, ...]:
    """Numbers that no two fits share, unless they are the same fit to the same data."""
    sizes = [
        np.nan if rule.fit.coef is None else np.nansum(np.abs(rule.fit.coef)) for rule in fit.policy.rules
    ]
    return (fit.record.value, float(fit.record.n_valued), *map(float, sizes))
