"""Learning while acting: explore, transfer, then commit or keep refitting."""

from __future__ import annotations

import copy
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..api import Call
from ..arrays import Bools, Floats, looked_up
from ..errors import Notice, TransQError, check_flag, count, holding_warnings, show, warn, warn_once
from ..fit import Fit
from ..formula import caller_scope
from ..results.imputed import imputed_table, with_values
from ..storage import save
from ..trajectories import Rows, find_label, label_key
from ..trajectories.columns import plain
from .checkpoint import write_agent
from .exploration import exploring_probabilities
from .frames import plain_value
from .halves import Halves
from .intake import as_row
from .log import Row
from .plan import PROBABILITY, Plan, make_plan
from .progress import Progress
from .refit import draws_for, refit, start_from_source
from .thompson import thompson_probabilities


class Agent:
    """Choose actions for new subjects, and learn from their rewards with the help of source cohorts.

    The agent explores until `explore` episodes have finished. It then fits them with the source, as `qlearn`
    would, and by default takes the best action from there on, breaking ties at random. Any number of episodes may be
    open at once. A call that is refused leaves the agent as it was.

    Parameters
    ----------
    formula : str, list of str, or dict by stage label
        As for `qlearn` on long data. The left side names the column in which rewards are recorded.
    source : DataFrame or None
        Long data from earlier cohorts. The agent's stages take its labels; without it they are 1, 2, ...
    action, id, stage : str
        The names of these columns, in `source` and in `history`. A list of action columns takes tuples.
    actions : list, or dict of lists by stage label
        The actions to choose among.
    horizon : int
        The most stages an episode has.
    explore : int
        How many episodes must finish before the first fit. With 0, it starts from the source alone or, lacking
        one, explores until the first refit.
    refit_every : int, optional
        Fit again each time this many more episodes have finished. By default the first fit is kept.
    exploration : dict or callable, optional
        Probabilities by action, or a function `f(state, stage)` that returns such a dict or an action. By
        default the feasible actions are equally likely.
    task : str, optional
        The column of `source` that tells several sources apart.
    target : optional
        The task label of the agent's own episodes. Rows of `source` with this label count as target data.
    gamma, method, feasible, minimize
        As for `qlearn`.
    seed : int
        Seeds the random actions and the folds.
    strategy : {"greedy", "thompson"}
        How it acts on a fit. "thompson" takes each action with the probability that it is the best, given that the
        source may be wrong wherever the target's own episodes leave room. It needs `refit_every`.
    missing : {"drop", "impute"}
        By default a state that lacks a covariate is refused. With "impute" it may hold NaN or None, which is filled as
        in `qlearn`, with a warning that gives the values. `history` keeps the gaps.

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459, Algorithm 2. Osband, Van Roy and Wen (2016), "Generalization and
    Exploration via Randomized Value Functions", for the sampling.

    Examples
    --------
    >>> import transq as tq
    >>> source = tq.simulate.TwoStage(n_noise=0).sample(200)
    >>> formulas = ["R ~ S * A", "R ~ lag(S) * lag(A) + A * (S + lag(A))"]
    >>> keys = {"action": "A", "id": "id", "stage": "stage"}
    >>> agent = tq.Agent(formulas, source, **keys, actions=[-1, 1], horizon=2, explore=0, refit_every=50)
    >>> agent.act("Ada", {"S": 1})
    1
    >>> agent.observe("Ada", 0.0)
    >>> agent.act("Ada", {"S": 1})
    1
    >>> agent.observe("Ada", 6.5)
    >>> agent.history
        id  stage  S  A    R  probability
    0  Ada      1  1  1  0.0          1.0
    1  Ada      2  1  1  6.5          1.0
    """

    def __init__(
        self,
        formula: str | Sequence[str] | Mapping[Any, str],
        source: pd.DataFrame | None = None,
        *,
        action: str | Sequence[str],
        id: str = "id",
        stage: str = "stage",
        actions: Sequence[Any] | Mapping[Any, Sequence[Any]],
        horizon: int,
        explore: int,
        refit_every: int | None = None,
        exploration: Any = None,
        task: str | None = None,
        target: Any = "target",
        gamma: float = 1.0,
        method: Any = None,
        feasible: Any = None,
        seed: int = 0,
        minimize: bool = False,
        strategy: str = "greedy",
        missing: str = "drop",
    ) -> None:
        call = Call(formula, action, id, stage, task, target, gamma, method, feasible)
        call = replace(call, seed=seed, minimize=minimize, missing=missing)
        scope = caller_scope()
        with holding_warnings() as held:
            plan = make_plan(
                call, source, actions, horizon, explore, refit_every, exploration, strategy, scope
            )
            fit = None if source is None else start_from_source(plan)
            due, draws = plan.explore or plan.refit_every, draws_for(plan, fit, 0)
            self._start(plan, Progress(np.random.default_rng(seed), due, fit=fit, draws=draws))
        if self._progress.fit is None and self._progress.due is None:
            raise TransQError(
                "With explore=0 and no source that the method uses, the agent would never learn. Give explore= "
                "at least 1, or refit_every=."
            )
        warn_once(held, self._progress.warned)

    def _start(self, plan: Plan, progress: Progress) -> None:
        self._plan, self._progress, self._halves = plan, progress, Halves(plan)
        self._earlier_ids: set[Any] = set()  # the target's subjects in the source
        if plan.source is not None:
            id, _, task = plan.call.keys
            ours = [
                label for label in plan.source[task].unique() if find_label(label, [plan.call.target]) == 0
            ]
            self._earlier_ids = set(plan.source.loc[plan.source[task].isin(ours), id])

    @property
    def fit(self) -> Fit | None:
        """The fit that the agent acts on, or None while it explores."""
        return self._progress.fit

    @property
    def history(self) -> pd.DataFrame:
        """The finished episodes as long data for `qlearn`, with the probability of each action in `probability`."""
        return self._plan.history(self._progress.log.rows())

    @property
    def open_episodes(self) -> dict[Hashable, str]:
        """The episodes under way, each with the call it waits for: "act" or "observe"."""
        return {key: "observe" if key in self._progress.waiting else "act" for key in self._progress.log.open}

    def act(self, episode_id: Hashable, state: Mapping[str, Any] | pd.Series) -> Any:
        """Choose the action for an episode's next stage.

        Parameters
        ----------
        episode_id
            A new id begins an episode. A finished episode's id cannot be used again.
        state : dict or Series
            The covariates known now, by column name. The agent remembers earlier stages for `lag()`.

        Returns
        -------
        label
            One of `actions`.
        """
        progress, key = self._progress, self._key(episode_id)
        if key in progress.waiting:
            raise TransQError(f"Episode {show(key)} is waiting for a reward: call observe() before act().")
        earlier, kinds = progress.log.open.get(key, []), dict(progress.kinds)
        t, before = len(earlier), progress.rng.bit_generator.state
        try:
            with self._about(key, t), holding_warnings() as held:
                halves = self._halves_for(state)
                row = halves.state(key, t, state, kinds)
                view = halves.intake.at([*earlier, row], t)
                probabilities = self._probabilities(row, view, t, halves.open_actions(view, t))
                choice = int(progress.rng.choice(len(probabilities), p=probabilities))
                label = self._plan.actions[t][choice]
                rows = [
                    *earlier,
                    row | self._plan.action_cells(label) | {PROBABILITY: float(probabilities[choice])},
                ]
                halves.intake.look_ahead(rows)
            warn_once(held, progress.warned)
            self._warn_of_gaps(key, view, t)
        except BaseException:
            progress.rng.bit_generator.state = before
            raise
        self._plan, self._halves, progress.kinds = halves.plan, halves, kinds
        progress.log.record(key, rows, is_over=False)
        progress.waiting.add(key)
        return label

    def observe(self, episode_id: Hashable, reward: Any, *, done: bool = False) -> None:
        """Record the reward of an episode's latest action, and fit if that is now due.

        Parameters
        ----------
        episode_id
        reward : float
            The value of the column on the formula's left; a dict if there are several; 0 if there is none.
        done : bool
            The episode ends here, before the horizon, and nothing more will be earned. See also `censor`.
        """
        progress, key = self._progress, self._key(episode_id)
        if key not in progress.waiting:
            status = "has had its reward" if key in progress.log.open else "has not begun"
            raise TransQError(f"Episode {show(key)} {status}: call act() before observe().")
        check_flag("done", done)
        rows = progress.log.open[key]
        with self._about(key, len(rows) - 1):
            rows = [*rows[:-1], self._halves.outcome(rows, reward)]
            if not done:
                self._halves.intake.look_ahead(rows)
        if done or len(rows) == len(self._plan.stages):
            self._finish(key, rows)
        else:
            progress.log.record(key, rows, is_over=False)
            progress.waiting.remove(key)

    def censor(self, episode_id: Hashable, state: Mapping[str, Any] | pd.Series | None = None) -> None:
        """Close an open episode whose remaining rewards will never be known, as when a patient moves away.

        In `history` it ends with a missing reward, which is never read as 0.

        Parameters
        ----------
        episode_id
        state : dict or Series, optional
            The state that followed the last reward. Its fitted value then stands in for the unseen future, and
            the last step can be learnt from.
        """
        progress, plan, halves, key = self._progress, self._plan, self._halves, self._key(episode_id)
        if key not in progress.log.open:
            raise TransQError(f"Episode {show(key)} has not begun.")
        rows, kinds = list(progress.log.open[key]), dict(progress.kinds)
        is_cut = key in progress.waiting
        if state is not None:
            if is_cut:
                raise TransQError(
                    f"Episode {show(key)} is waiting for a reward, so it has no next state yet."
                )
            t, is_cut = len(rows), True
            with self._about(key, t):
                rows.append(halves.state(key, t, state, kinds))
                halves.open_actions(halves.intake.at(rows, t), t)
                halves.intake.look_ahead(rows)
        if is_cut:
            rows[-1] = rows[-1] | dict.fromkeys(halves.outcomes[len(rows) - 1], np.nan)
        # Only a stage that has a reward can show that it is missing.
        while len(rows) < len(plan.stages) and not (is_cut and halves.models[len(rows) - 1].response):
            rows.append(
                dict(zip(plan.call.keys, (key, plan.stages[len(rows)], plan.call.target), strict=True))
            )
            is_cut = True
        self._finish(key, rows, kinds)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint that `transq.load` resumes. It holds the source's rows and every episode's."""
        save(path, "agent", lambda functions: write_agent(self._plan, self._progress, functions))

    def _key(self, episode_id: Any) -> Hashable:
        key = episode_id if isinstance(episode_id, bytes) else plain(plain_value(episode_id))
        if not pd.api.types.is_hashable(key) or key != key:
            raise TransQError(f"An episode's id must be a number or text, not {show(episode_id)[:80]}.")
        if key in self._progress.log.finished or key in self._earlier_ids:
            raise TransQError(f"Episode {show(key)} is finished. Give a new episode a new id.")
        twin = plain(label_key(key)) if isinstance(key, str) else str(key)
        if isinstance(key, str) != isinstance(twin, str) and str(twin) == str(key) and self._has_used(twin):
            raise TransQError(
                f"Episode {show(key)} would be confused with {show(twin)}. Write each id one way."
            )
        return key

    def _has_used(self, key: Hashable) -> bool:
        return (
            key in self._progress.log.finished or key in self._progress.log.open or key in self._earlier_ids
        )

    @contextmanager
    def _about(self, key: Hashable, t: int) -> Iterator[None]:
        try:
            yield
        except TransQError as error:
            raise TransQError(
                f"Episode {show(key)}, stage {show(self._plan.stages[t])}: {error}"
            ) from error.__cause__

    def _halves_for(self, state: Any) -> Halves:
        """Without a source, the first state says what `.` in a formula stands for."""
        plan, progress = self._plan, self._progress
        if progress.log.open or progress.log.finished or plan.source is not None or not plan.texts.has_dot:
            return self._halves
        names = [name for name in as_row(state, "A state") if name != PROBABILITY]
        return Halves(replace(plan, columns=tuple(dict.fromkeys([*names, *plan.columns]))))

    def _warn_of_gaps(self, key: Hashable, view: Rows, t: int) -> None:
        """Every time, since it concerns this subject's advice."""
        coding = self.fit.policy.rules[t].coding if self.fit else None
        if coding and coding.encoder and coding.imputer:
            filled = imputed_table({t: coding.imputer.fill(coding.encoder, view, strict=False)})
            if len(filled):
                warn(f"Episode {show(key)}, stage {show(self._plan.stages[t])}: {with_values(filled)}")

    def _probabilities(self, row: Row, view: Rows, t: int, is_open: Bools) -> Floats:
        """Each action's probability."""
        plan, probabilities = self._plan, self._fitted_probabilities(view, t, is_open)
        if probabilities is None:
            state = copy.deepcopy(row) if callable(plan.exploration) else row
            return exploring_probabilities(plan.exploration, state, plan.stages[t], plan.actions[t], is_open)
        return probabilities

    def _fitted_probabilities(self, view: Rows, t: int, is_open: Bools) -> Floats | None:
        """By the stage's actions; None if the fit has nothing to say."""
        actions, fit, draws = self._plan.actions[t], self._progress.fit, self._progress.draws
        rule = None if fit is None else fit.policy.rules[t]
        if rule is None or rule.coding.encoder is None or not rule.fit.is_fitted:
            return None
        # A source shows which levels exist. A few episodes do not, so without one a new level is no mistake.
        encoded = rule.coding.encode(view, strict=self._plan.source is not None)
        if not encoded.complete.all():
            causes = ", ".join(
                [*encoded.missing_by, *(f"{name} (unseen level)" for name in encoded.unseen_by)]
            )
            if self._plan.source is not None:
                raise TransQError(f"{causes} is undefined for these values.")
            warn(f"The fit cannot score {causes}, so the agent explores in such states.")
            return None
        codes = np.array([rule.coding.encoder.actions.index(label) for label in actions])
        is_candidate = rule.candidates & np.isin(np.arange(len(rule.candidates)), codes[is_open])
        if not is_candidate.any():
            return None
        if draws is None:
            q = looked_up(rule.fit.supported_q_values(encoded.design, is_candidate[None])[0], codes, np.nan)
            best = q == rule.fit.best_value(q[None])
            return best / best.sum()
        # An action that the fit has never seen is as likely to be the best as any.
        untried = (is_open & ~looked_up(is_candidate, codes, False)) / is_open.sum()
        drawn = looked_up(thompson_probabilities(rule, draws[t], encoded.design, is_candidate), codes, 0.0)
        return untried + (1 - untried.sum()) * drawn

    def _finish(self, key: Hashable, rows: list[Row], kinds: dict[str, str] | None = None) -> None:
        progress, plan = self._progress, self._plan
        fit, draws, due, n = progress.fit, progress.draws, progress.due, len(progress.log.finished) + 1
        held: list[Notice] = []
        if due is not None and n >= due:
            try:
                with holding_warnings() as held:
                    new = refit(plan, progress.log.rows() + rows)
                    fit, draws = new, draws_for(plan, new, n)
                due = None if plan.refit_every is None else n + plan.refit_every
            # Too few rows for a spline, say, or another library's warning made an error. The reward must not be lost.
            except (TransQError, Warning) as error:
                outcome = "goes on exploring" if fit is None else "keeps its last fit"
                text = f"The agent cannot fit yet, so it {outcome} and will try again. {error}"
                held = [Notice(text, topic=f"cannot fit after {progress.due} episodes")]
        progress.log.record(key, rows, is_over=True)
        progress.waiting.discard(key)
        progress.fit, progress.draws, progress.due, progress.kinds = fit, draws, due, kinds or progress.kinds
        warn_once(held, progress.warned)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps((self._plan, self._progress))  # the plan may hold lambdas and modules

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(vars(resume(*cloudpickle.loads(state))))

    def __repr__(self) -> str:
        log, due = self._progress.log, self._progress.due
        mode = "committed" if due is None else "acting on its fit"
        ahead = "" if due is None else f", next fit at {max(due, len(log.finished) + 1):,}"
        counts = f"{count(len(log.finished), 'episode')} finished, {len(log.open):,} open"
        return f"<transq agent, {'exploring' if self.fit is None else mode}: {counts}{ahead}>"


def resume(plan: Plan, progress: Progress) -> Agent:
    """The agent that a checkpoint or a pickle describes."""
    agent = Agent.__new__(Agent)
    with holding_warnings():  # they were given when it was made
        agent._start(plan, progress)
    return agent
