"""What the user asked for at each stage, checked against the frame's columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Bools
from ..errors import TransQError, few, show, warn
from ..formula import Expression, Feasibility, Formula, Scope, Texts, Vocabulary, parse_formula
from ..formula.parse import Term, left_side, parse_reward
from ..trajectories import Rows, Table, per_stage
from ..trajectories.table import no_such_column

_NO_DOT = (
    "'.' is refused in wide data of several stages, where it could include columns from the future. "
    "Name each stage's covariates."
)


@dataclass(frozen=True)
class StageModel:
    """One stage's reward, terms, action columns and feasibility rule."""

    text: str
    response: Expression | None
    terms: tuple[Term, ...]
    dropped: tuple[str, ...]  # terms whose lag reaches before the first stage
    action: tuple[str, ...]
    feasibility: Feasibility

    def absent_actions(self, rows: Rows) -> Bools:
        """Action columns by rows: where each is missing."""
        return np.array([rows.get(name).missing for name in self.action])

    def lacks_action(self, rows: Rows) -> Bools:
        """The rows in which every action column is missing."""
        return np.asarray(self.absent_actions(rows).all(axis=0))

    @cached_property
    def factors(self) -> list[Expression]:
        return list({id(factor): factor for term in self.terms for factor in term}.values())

    @property
    def inputs(self) -> list[Expression]:
        """All that a decision reads."""
        return self.factors + self.feasibility.expressions

    @property
    def expressions(self) -> list[Expression]:
        """The inputs, and the reward if there is one."""
        return [*self.inputs, self.response] if self.response else self.inputs

    def check_new(self, table: Table, vocabulary: Vocabulary, with_outcomes: bool = False) -> None:
        """Check that new rows are coded as the fitted ones. Rows that await a decision have no action or reward."""
        terms = [*self.factors, self.response] if with_outcomes and self.response else self.factors
        lagged = {v.name for expression in self.inputs for v in expression.variables if v.lag}
        skip = () if with_outcomes else set(self.action) - lagged
        vocabulary.check(table, terms, self.feasibility.expressions, skip)


Specification = Sequence[StageModel]


def action_columns(action: Any, formula: Any, is_long: bool) -> list[tuple[str, ...]]:
    """The action columns: one entry for long data, and one for each stage of wide data."""
    several = isinstance(formula, list | tuple | Mapping) and len(formula) > 1
    is_joint = is_long or (isinstance(action, tuple) and not several)
    entries = list(action) if isinstance(action, list | tuple) and not is_joint else [action]
    columns = [tuple(entry) if isinstance(entry, list | tuple) else (entry,) for entry in entries]
    names = [name for entry in columns for name in entry]
    if not columns or not all(columns) or not all(isinstance(name, str) for name in names):
        raise TransQError(f"action must be a column name or a list of column names, not {show(action)}.")
    if len(set(names)) < len(names):
        raise TransQError(f"action names a column twice: {few(names)}.")
    if not is_long and len(columns) > 1 and isinstance(formula, str):
        raise TransQError(
            f"Wide data need a formula for each of the {len(columns)} stages that action= lists, but there "
            f"is one formula. If the columns form a single decision, write action=[{tuple(names)!r}]."
        )
    if not is_long and len(columns) == 1 and several:
        raise TransQError(
            f"There are {len(formula)} formulas but one action, and so one stage. For wide data give an "
            "action column for each stage; for long data give id= and stage=."
        )
    return columns


def texts_by_stage(formula: Any, feasible: Any, stages: Sequence[Any]) -> Texts:
    """Each stage's formula and `feasible=` rule. A dict of dicts is by stage, and a plain one by action."""
    formulas = per_stage("formula", formula, stages)
    for text in formulas:
        if not isinstance(text, str) or left_side(text) is None:
            raise TransQError(
                f"A formula is text with a ~, such as 'y ~ a * x' or '~ a * x', not {show(text)}."
            )
    is_nested = isinstance(feasible, Mapping) and any(isinstance(rule, Mapping) for rule in feasible.values())
    by_stage = is_nested or isinstance(feasible, list)
    rules = per_stage("feasible", feasible, stages) if by_stage else [feasible] * len(stages)
    return Texts(formulas, [dict(rule) if isinstance(rule, Mapping) else rule for rule in rules])


def specify(
    given: Texts,
    actions: Sequence[tuple[str, ...]],
    stages: Sequence[Any],
    columns: Collection[Any],
    scope: Scope,
    *,
    is_long: bool,
    keys: Collection[Any],
) -> list[StageModel]:
    """Parse and check every stage's model. `keys` are the id, stage, task and weight columns."""
    texts = given.formulas
    actions = list(actions) * len(stages) if is_long else actions
    known = dict.fromkeys(columns)
    for name in (name for entry in actions for name in entry if name not in known):
        raise no_such_column(name, known)
    for name in (name for entry in actions for name in entry if name in keys):
        raise TransQError(f"Column {name!r} cannot be the action as well as the id, stage, task or weights.")
    rules = [Feasibility.parse(rule, known, scope) for rule in given.rules]
    lefts = [parse_reward(left_side(text) or "", known, scope) for text in texts]
    if not any(lefts):
        raise TransQError("No formula has a left side, so there is no reward to maximise or minimise.")
    if any(left and left.is_survival for left in lefts) and not all(
        left and left.is_survival for left in lefts
    ):
        raise TransQError(
            "Surv() must be the left side at every stage, with the time spent in that stage. Those who are "
            "censored or die in an early stage could not be weighted otherwise."
        )
    rewards = [left.outcome() if left else set() for left in lefts]
    special = {*keys, *actions[0]}.union(
        *(left.current() for left in lefts if left), *(rule.columns for rule in rules)
    )
    dot = [name for name in known if isinstance(name, str) and name not in special]
    parsed = {
        t: parse_formula(t, known, scope, dot if is_long or len(stages) == 1 else _NO_DOT)
        for t in dict.fromkeys(texts)
    }

    models = [_model(parsed[texts[t]], t, actions[t], rules[t], is_long) for t in range(len(stages))]
    _refuse_the_future(models, rewards, stages, is_long)
    silent = [
        label
        for label, model in zip(stages, models, strict=True)
        if not set(model.action) <= set().union(*(factor.current() for factor in model.factors))
    ]
    if silent:
        names = few(dict.fromkeys(name for model in models for name in model.action))
        warn(
            f"The formula at stage {few(silent)} leaves out the action ({names}), so it cannot tell actions "
            "apart."
        )
    return models


def _model(formula: Formula, t: int, action: tuple[str, ...], rule: Feasibility, is_long: bool) -> StageModel:
    """The stage's model, without the terms that look back past the first stage."""
    if foreseen := [e.name for e in [*formula.factors, *rule.expressions] if e.is_final]:
        raise TransQError(
            f"{foreseen[0]} is not known when a decision is made: final() belongs on the left side."
        )
    if misplaced := [e.name for e in [*formula.factors, *rule.expressions] if e.is_survival]:
        raise TransQError(f"{misplaced[0]} is an outcome, and belongs on the left side.")
    if formula.response and formula.response.is_final and not is_long:
        raise TransQError(
            f"{formula.response.name} needs long data (id= and stage=). In wide data, put the outcome on the left "
            "of the last formula, and leave the earlier left sides empty."
        )
    lagged = [e for e in [*formula.factors, formula.response, *rule.expressions] if e and e.deepest_lag]
    if lagged and not is_long:
        raise TransQError(
            f"{lagged[0].name} needs long data (id= and stage=). In wide data, name the earlier column."
        )
    void = {id(e) for e in lagged if e.is_void(t)}
    if formula.response and id(formula.response) in void:
        raise TransQError(
            f"The reward {formula.response.name} looks back past the first stage. Use lag(x, fill=0)."
        )
    terms = tuple(term for term in formula.terms if not void & set(map(id, term)))
    dropped = tuple(":".join(f.name for f in term) for term in formula.terms if void & set(map(id, term)))
    # A condition whose lags all have fill values can be answered at the first stage too, so it stays.
    unanswerable = [e for e in rule.expressions if e.lacks_fill(t)]
    if unanswerable:
        dropped += tuple(f"the feasible condition {e.name}" for e in unanswerable)
        rule = replace(rule, conditions=[pair for pair in rule.conditions if pair[1] not in unanswerable])
    return StageModel(formula.text, formula.response, terms, dropped, action, rule)


def _refuse_the_future(
    models: Specification, rewards: list[set[str]], stages: Sequence[Any], is_long: bool
) -> None:
    """Refuse a stage that reads what is known only after its decision."""
    outcomes = _outcomes(models, rewards, is_long)
    doubtful: set[str] = set()
    for t, model in enumerate(models):
        used = set().union(*(expression.current() for expression in model.inputs))
        hint = "Use lag() for the previous stage's value." if is_long else "Remove it from that formula."
        for later in range(t, len(models)):
            reward = outcomes[later]
            doubtful |= reward & used
            if reward and reward <= used:
                whose = "its own" if later == t else "a later"
                raise TransQError(
                    f"Stage {show(stages[t])} uses {whose} reward, {few(sorted(reward))}, which is not "
                    f"known when the decision is made. {hint}"
                )
            if is_long or later == t:
                continue
            if used & set(models[later].action):
                raise TransQError(
                    f"Stage {show(stages[t])} uses a later action, "
                    f"{few(sorted(used & set(models[later].action)))}, which is not known when the decision "
                    f"is made. {hint}"
                )
            first, second = model.response, models[later].response
            if first and second and first.code == second.code:
                raise TransQError(
                    f"{first.name} is the reward of stages {t + 1} and {later + 1}, so it would count twice. "
                    "For a final outcome, leave the earlier left side empty: '~ ...'."
                )
    if doubtful:
        warn(
            f"{few(sorted(doubtful))} is both a covariate and part of a reward. That is right only if it is "
            "known before the decision, as a baseline value is."
        )


def _outcomes(models: Specification, rewards: list[set[str]], is_long: bool) -> list[set[str]]:
    """By stage, the reward's columns that are not actions or, in wide data, earlier rewards."""
    known = {name for model in models for name in model.action}
    outcomes = []
    for reward in rewards:
        outcomes.append(reward - known)
        if not is_long:
            known |= reward
    return outcomes
