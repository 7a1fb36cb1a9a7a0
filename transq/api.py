"""`qlearn`: from a frame and formulas to a fit."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .arrays import one_thread, without_collecting
from .errors import TransQError, check_choice, check_flag, check_integer, check_number, show, warn
from .fit import Fit
from .formula import Scope, caller_scope
from .induction import induce
from .learner import check_learner
from .methods import Lasso, Method, TransLasso
from .methods.base import Aligning
from .results import Training, draw_up
from .study import ByStage, Prepared, StageModel, prepare, specify, with_censoring, with_propensities
from .study.by_stage import is_formula
from .study.by_task import entries
from .study.imputing import DROP, IMPUTE, MISSING
from .study.learning import with_learnt_terms
from .study.specification import action_columns, texts_by_stage
from .trajectories import Table, as_column, explaining, locate, per_stage
from .trajectories.weights import is_by_row, names_columns


def qlearn(
    formula: str | Sequence[str] | Mapping[Any, str],
    data: pd.DataFrame,
    *,
    action: str | Sequence[Any],
    id: str | None = None,
    stage: str | None = None,
    task: str | None = None,
    target: Any = None,
    gamma: float = 1.0,
    method: Method | Sequence[Method] | Mapping[Any, Method] | None = None,
    feasible: Any = None,
    weights: Any = None,
    align: str = "start",
    seed: int = 0,
    propensity: Any = None,
    minimize: bool = False,
    censoring: str | Sequence[str | None] | None = None,
    missing: str = "drop",
    learner: Any = None,
) -> Fit:
    """Learn a dynamic treatment regime for a target cohort, borrowing from source cohorts.

    From the last stage to the first, every row gets the response `reward + gamma * max Q`, where Q is the
    target's fitted function at the next stage, and `method` regresses it on the formula's terms.

    Parameters
    ----------
    formula : str, list of str, or dict by stage label
        `reward ~ terms`: one for all stages, or one for each. The left side is arithmetic, as in `y - cost`,
        and an empty one means no reward at that stage. In long data `lag(x)` is the subject's previous value.
        `final(y)` is earned once, at a subject's last row. `Surv(months, died, tau=36)` is the time lived in that
        stage before `tau`, with weights for censoring. `Surv(start, stop, died, tau=36)` works too.
    data : DataFrame
        From pandas, polars or Arrow. Long (a row per subject and stage) if `stage` is given, and otherwise
        wide (a row per subject).
    action : str or list
        The action column. In wide data, a list with one for each stage. In long data, a list of columns
        makes each observed combination an action; in wide data, give a tuple for that stage.
    id, stage : str, optional
        The columns that identify the subject and the stage. Long data need both.
    task : str, optional
        The column that says which cohort a subject is from.
    target : optional
        The cohort to learn for. All the others are sources.
    gamma : float
        The discount, between 0 and 1.
    method : optional
        `TransLasso()` by default when there are sources, and otherwise `Lasso()`. Also `OLS()`, `DWOLS()`,
        `TransLasso.paper()`, `TwoStep(...)`, or a list with one for each stage.
    feasible : dict, str, callable or list, optional
        Which actions are open to a row: a dict from action to a condition or True/False column, such as
        `{"surgery": "age < 80"}`; a column that lists the open actions; a function `f(rows, action)`; or
        a list of these by stage. Conditions may use `&`, `|` and `lag()`.
    weights : str, array or list of str, optional
        Each row's weight, or a column's name for each stage. Only their ratios matter.
    align : {"start", "end"}
        With "end", trajectories of different lengths share their last stage.
    seed : int
        Seeds the folds.
    propensity : optional
        How the actions were assigned, in every task: a formula to fit, such as `"~ age + lag(a)"`; a column
        with the probability of the action taken; a dict by action; a number; or a list of these by stage.
        `by_task({...})` gives each task its own. By default they are fitted by task on the formula's covariates.
        `Fit.evaluate` inherits what is given.
    minimize : bool
        Lower rewards are better, as for pain or death. Coefficients, Q-values and values stay in their units.
    censoring : str or list, optional
        A formula for who is lost to follow-up, such as `"~ age + a"`, or one for each stage. It is fitted within
        each task and stage. With `Surv()` it is a Cox model, in place of each arm's Kaplan-Meier curve; the action
        and `strata(site)` give it separate baselines, and `"~ 1"` is one curve for all. With another outcome it is
        a logistic one, and a subject whose reward is missing or whose rows stop early counts as a drop-out.
    missing : {"drop", "impute"}
        What becomes of a row that lacks a covariate. "impute" fills the gap by a regression on what is known of the
        subject before that decision, also where a whole task lacks the column, and does the same for new subjects.
        Actions and rewards are never filled. That assumes that values are missing at random: see `Fit.imputed`.
    learner : "boost" or a scikit-learn regressor, optional
        For effects that the formula cannot follow, such as thresholds, optima and products. It learns a baseline and
        each action's effect from the formula's covariates, and `method` fits those beside the formula's own terms.
        "boost" needs the extra of that name.

    Returns
    -------
    Fit
        With `summary()`, `params`, `predict()`, `recommend()`, `bootstrap()` and `evaluate()`.

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459.

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial()
    >>> formulas = ["~ A1 * severity", "Y ~ A1 * severity + A2 * (response + A1)"]
    >>> fit = tq.qlearn(formulas, trial, action=["A1", "A2"], task="site", target="rural")
    >>> fit.recommend(trial.head(2), stage=1).tolist()
    [...]
    """
    call = Call(
        formula,
        action,
        id,
        stage,
        task,
        target,
        gamma,
        method,
        feasible,
        weights,
        align,
        seed,
        propensity,
        minimize,
        censoring,
        missing,
        learner,
    )
    scope = caller_scope()
    prepared = call.prepare(data, scope)
    prepared, censoring_models = call.add_censoring(prepared, scope)
    return call.fit(*call.add_propensities(prepared, scope), censoring_models)


@dataclass(frozen=True)
class Call:
    """The arguments of `qlearn`, apart from the data."""

    formula: Any
    action: Any
    id: str | None = None
    stage: str | None = None
    task: str | None = None
    target: Any = None
    gamma: float = 1.0
    method: Any = None
    feasible: Any = None
    weights: Any = None
    align: str = "start"
    seed: int = 0
    propensity: Any = None
    minimize: bool = False
    censoring: Any = None
    missing: str = DROP
    learner: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.formula, pd.DataFrame):
            raise TransQError("The formula comes first, and then the data.")
        for name in ("action", "id", "stage", "task", "feasible", "weights", "propensity", "censoring"):
            object.__setattr__(self, name, as_column(getattr(self, name)))
        for name, value in vars(self).items():
            if name not in ("weights", "propensity") and isinstance(value, np.ndarray | pd.Series | pd.Index):
                raise TransQError(
                    f"{name} cannot be an array or a Series. Give a column by its name, and several values "
                    "as a list."
                )
        check_number("gamma", self.gamma, 0, 1)
        check_choice("align", self.align, ("start", "end"))
        check_choice("missing", self.missing, MISSING)
        check_learner(self.learner)
        check_integer("seed", self.seed)
        check_flag("minimize", self.minimize)
        keys = {
            name: getattr(self, name) for name in ("id", "stage", "task") if getattr(self, name) is not None
        }
        for name, column in keys.items():
            if not isinstance(column, str):
                raise TransQError(f"{name} must be the name of a column, not {show(column)[:80]}.")
        if len(set(keys.values())) < len(keys):
            raise TransQError("id, stage and task must be different columns.")
        if pd.api.types.is_list_like(self.target) and not isinstance(self.target, tuple):
            raise TransQError("target must be one task. To join several, give them one label in the frame.")

    def prepare(
        self,
        data: pd.DataFrame,
        scope: Scope,
        stages: tuple[Any, ...] | None = None,
        is_growing: bool = False,
    ) -> Prepared:
        """The frame as arrays.

        An agent or a stream knows its `stages`, and its study `is_growing`: the target, or a label that a
        formula names, may have no rows yet.
        """
        table = Table.of(data, labels=[name for entry in self.actions for name in entry], keys=self.keys)
        if not table.n:
            raise TransQError("The frame is empty: it has no rows.")
        # A copy, so that later edits to the frame do not reach the fit.
        table = Table(table.frame.copy(deep=not _copies_on_write()), table.label_columns)
        stages = stages if self.stage is not None else tuple(range(1, len(self.actions) + 1))
        with explaining(table.frame), _within_memory(), one_thread(), without_collecting():
            found = locate(
                table,
                *self.keys,
                target=self.target,
                align=self.align,
                stages=stages,
                needs_target=not is_growing,
            )
            models = self.models(found.layout.stages, table.names, scope)
            sign = -1 if self.minimize else 1
            gamma, seed = float(self.gamma), int(self.seed)
            return prepare(found, models, self.weights, gamma, seed, is_growing, sign, self.missing == IMPUTE)

    def add_censoring(self, prepared: Prepared, scope: Scope) -> tuple[Prepared, ByStage | None]:
        table, stages = prepared.trajectories.table, prepared.trajectories.layout.stages
        with explaining(table.frame), _within_memory(), one_thread():
            given = None
            if self.censoring is not None:
                by_stage = per_stage("censoring", self.censoring, stages)
                given = ByStage.of("censoring", by_stage, stages, table.names, scope)
            return with_censoring(prepared, given), given

    def add_propensities(self, prepared: Prepared, scope: Scope) -> tuple[Prepared, ByStage | None]:
        if self.propensity is None:
            return prepared, None
        table, stages = prepared.trajectories.table, prepared.trajectories.layout.stages
        with explaining(table.frame), _within_memory(), one_thread():
            given = ByStage.of("propensity", self.propensity, stages, table.names, scope)
            is_used = [method.uses_propensities for method in self.methods(prepared)]
            return with_propensities(prepared, given, is_used), given

    def fit(
        self, prepared: Prepared, propensities: ByStage | None = None, censoring: ByStage | None = None
    ) -> Fit:
        # Garbage collection stays on with a learner, which can run for minutes and leave reference cycles.
        collection = without_collecting() if self.learner is None else nullcontext()
        with _within_memory(), one_thread(), collection:
            training = learn(prepared, self.methods(prepared), self.learner)
            record, notices = draw_up(
                training, self.describe(len(prepared.codings)), self.weights, propensities, censoring
            )
        for notice in notices:
            warn(*notice)
        return Fit(training.policy, record, training)

    @property
    def keys(self) -> tuple[Any, Any, Any]:
        return self.id, self.stage, self.task

    @property
    def actions(self) -> list[tuple[str, ...]]:
        """The action columns: one entry for long data, and one for each stage of wide data."""
        return action_columns(self.action, self.formula, is_long=self.stage is not None)

    def given_methods(self, stages: Sequence[Any]) -> list[Method | None]:
        """Each stage's method; None where the default is wanted."""
        methods = per_stage("method", self.method, stages)
        for method in methods:
            if not isinstance(method, Method | None):
                is_class = isinstance(method, type)
                hint = f"write {method.__name__}(), with brackets" if is_class else f"not {method!r:.80}"
                raise TransQError(
                    f"method must be tq.TransLasso(), tq.Lasso(), tq.OLS(), tq.DWOLS() or tq.TwoStep(...): {hint}."
                )
        return methods

    def weight_columns(self, stages: Sequence[Any]) -> list[str]:
        """The columns that hold weights, density ratios or propensities."""
        shifts = [method.shift for method in self.given_methods(stages) if method and method.shift]
        names = [*self.weights] if names_columns(self.weights) else [self.weights]
        names += [getattr(shift, "ratio", None) for shift in shifts]
        names += entries([self.propensity])
        return [name for name in names if isinstance(name, str) and not is_formula(name)]

    def models(self, stages: Sequence[Any], columns: Collection[Any], scope: Scope) -> list[StageModel]:
        texts = texts_by_stage(self.formula, self.feasible, stages)
        keys = [*self.keys, *self.weight_columns(stages)]
        return specify(texts, self.actions, stages, columns, scope, is_long=self.stage is not None, keys=keys)

    def methods(self, prepared: Prepared) -> list[Method]:
        default = TransLasso() if prepared.arrays.n_tasks > 1 else Lasso()
        methods = [method or default for method in self.given_methods(prepared.trajectories.layout.stages)]
        structures = [stage.structure for stage in prepared.arrays.stages]
        terms = dict.fromkeys(t for s in structures for t in (*s.names, *(block.term for block in s.blocks)))
        for method in methods:
            method.check_terms(terms)
        return methods

    def describe(self, n_stages: int = 0) -> dict[str, str]:
        """The arguments that differ from their defaults, as text."""
        shown = {}
        for name, value in vars(self).items():
            if name in ("weights", "propensity") and is_by_row(
                value, n_stages if name == "propensity" else 0
            ):
                shown[name] = "<array>"
            elif name == "propensity" and isinstance(value, list):
                shown[name] = f"[{', '.join('<array>' if is_by_row(v) else _describe(v) for v in value)}]"
            elif name not in ("formula", "method") and value != getattr(Call, name, None):
                shown[name] = _describe(value)
        return shown


def learn(prepared: Prepared, methods: Sequence[Method], learner: Any = None) -> Training:
    """Run the backward pass; a second time if a method has a `shift=`, which needs a first."""
    if learner is None:
        learnt = induce(prepared.arrays, methods)
    else:
        prepared, learnt = with_learnt_terms(prepared, methods, learner, exact=True)
    if any(method.shift for method in methods):
        stages = list(prepared.arrays.stages)
        for t, method in enumerate(methods):
            if not method.shift:
                continue
            stages[t] = replace(
                stages[t], weights=stages[t].weights * method.shift.row_weights(prepared, learnt, t)
            )
            sharing = [u for u, other in enumerate(methods) if other.shift == method.shift]
            if t == sharing[0] and isinstance(method.shift, Aligning):
                for u, alignment in method.shift.alignments(prepared, learnt, sharing).items():
                    stages[u] = replace(stages[u], alignment=alignment)
        prepared = replace(prepared, arrays=replace(prepared.arrays, stages=stages))
        learnt = induce(prepared.arrays, methods)
    return Training(prepared, list(methods), learnt, learner)


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise TransQError(
            f"The design is too large for the memory at hand. Use fewer terms. {error}"
        ) from None


def _describe(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_describe, value))}]"
    return getattr(value, "__name__", "<function>") if callable(value) else show(value)


def _copies_on_write() -> bool:
    return int(pd.__version__.split(".")[0]) >= 3
