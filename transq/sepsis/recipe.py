"""The paper's sepsis analysis, for a table extracted from MIMIC-III."""

from __future__ import annotations

import inspect
import keyword
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..api import qlearn
from ..arrays import Bools, Floats
from ..errors import TransQError, check_choice, count, few, nearest, show, warn
from ..fit import Fit
from ..trajectories import as_frame
from .doses import ACTIONS, action_codes, find_cuts
from .reward import Reward, penalty
from .stays import Stays

GAMMA = 0.98
# The 44 of the paper's appendix, less gender, which is constant within a task.
COVARIATES = (
    *("age", "elixhauser", "re_admission", "Weight_kg", "GCS", "HR", "SysBP", "MeanBP", "DiaBP", "RR"),
    *("SpO2", "Temp_C", "FiO2_1", "Potassium", "Sodium", "Chloride", "Glucose", "BUN", "Creatinine"),
    *("Magnesium", "Calcium", "Ionised_Ca", "CO2_mEqL", "SGOT", "SGPT", "Total_bili", "Albumin", "Hb"),
    *("WBC_count", "Platelets_count", "PTT", "PT", "INR", "Arterial_pH", "paO2", "paCO2", "Arterial_BE"),
    *("Arterial_lactate", "HCO3", "Shock_Index", "PaO2_FiO2", "SOFA", "SIRS"),
)
DOSES_FOLLOW_STATE = "doses follow the state"  # a key of `DataFrame.attrs`, which simulated tables have
_ADDED = ("stage", "action", "reward")
_IMPLAUSIBLE = 4  # a median this many times beyond a range suggests other units


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A sepsis study that is ready to fit. Made by `prepare` and `simulate`.

    Attributes
    ----------
    data : DataFrame
        The decisions in order of stay and time, with the columns `stage` (from 1 in each stay), `action`
        (fluid, then vasopressor, as in "high/low") and `reward`.
    formula : str
        A linear Q-function for each action.
    arguments : dict
        The rest of the call: `tq.qlearn(study.formula, study.data, **study.arguments)`.
    cuts : dict
        Each drug's largest low dose and largest medium dose. Pass as `doses=` to code new stays alike.
    """

    data: pd.DataFrame
    formula: str
    arguments: dict[str, Any]
    cuts: dict[str, tuple[float, float]]

    def fit(self, **changes: Any) -> Fit:
        """Run `qlearn`. Keywords such as `method=`, `align=` or `formula=` replace the study's own.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import transq as tq
        >>> cohort = tq.sepsis.Cohort(horizon=3)
        >>> study = tq.sepsis.simulate({"target": (cohort, 200), "source": (cohort, 400)})
        >>> study.fit(method=tq.Lasso(), align="start").stages
        [1, 2, 3]
        """
        known = inspect.signature(qlearn).parameters
        for name in changes:
            if name not in known:
                raise TransQError(f"qlearn has no argument {name!r}. {nearest(name, known)}")
        return qlearn(**{"formula": self.formula, "data": self.data, **self.arguments, **changes})

    def __repr__(self) -> str:
        stays = count(self.data[self.arguments["id"]].nunique(), "stay")
        target = show(self.arguments["target"])
        if self.arguments["task"] == "gender" and self.arguments["target"] in (0, 1):
            target += f" ({'women' if self.arguments['target'] else 'men'}, in the public MIMIC-III extracts)"
        return f"<transq sepsis study: {stays}, target {target}; see .data and .fit()>"


def prepare(
    data: pd.DataFrame,
    *,
    id: str = "icustayid",
    stage: str = "bloc",
    task: str = "gender",
    target: Any = 1,
    fluid: str = "input_4hourly",
    vasopressor: str = "max_dose_vaso",
    doses: str | Mapping[str, tuple[float, float]] = "raw",
    died: str | Sequence[str] = ("died_in_hosp", "mortality_90d"),
    covariates: Sequence[str] | None = None,
    reward: Reward | Mapping[Any, Reward] | None = None,
    pairing: str | None = None,
) -> Study:
    """Set up the paper's study: nine actions, its reward, alignment at the last stage, and gamma = 0.98.

    Parameters
    ----------
    data : DataFrame
        A row per stay and four-hour step, in clinical units and with gaps filled. It is not changed.
    id, stage : str
        The columns that identify the stay and order its rows (numbers or times).
    task : str
        The column to transfer across.
    target : optional
        The task to learn for. In the public MIMIC-III extracts gender 1 is female, so the default selects women.
        The paper's target is men, whom it calls gender 1: for them, give 0 there.
    fluid, vasopressor : str
        The columns with the doses given during the row's own step.
    doses : {"raw", "levels"} or dict
        "levels" are 1 to 5, of which 1 and 2 are low, 3 is medium, and 4 and 5 are high. For "raw" amounts,
        level 1 is none and the others are the quarters of the doses above 0, in which tied doses take
        their mid-rank. A dict gives each dose column's `(largest low, largest medium)`.
    died : str or list of str
        0/1 columns. A stay ends in death if any of them is 1 on any of its rows.
    covariates : list of str, optional
        By default those of the paper's appendix.
    reward : Reward or dict by task, optional
        By default `Reward()`.
    pairing : {"next", "same"}, optional
        A row's action is the dose of the stay's "next" row, as in the paper. The last row then gives only its dose,
        and the row before it earns the outcome. "same" takes the row's own dose, and warns, since an extract's
        measurements already reflect that dose. The default is "next", except for a table from `Cohort.sample`,
        whose doses follow their row's state.

    Returns
    -------
    Study

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459.

    Examples
    --------
    >>> import pandas as pd
    >>> import transq as tq
    >>> made_up = pd.DataFrame({"icustayid": [7, 7, 7, 8, 8], "bloc": [1, 2, 3, 1, 2], "gender": [1, 1, 1, 0, 0],
    ...                         "HR": [90, 140, 120, 80, 85], "iv": [2, 1, 3, 1, 5], "vaso": [1, 4, 2, 1, 1],
    ...                         "dead": [0, 0, 0, 1, 1]})
    >>> study = tq.sepsis.prepare(made_up, fluid="iv", vasopressor="vaso", doses="levels", died="dead",
    ...                           covariates=["HR"], reward=tq.sepsis.Reward(ranges={"HR": (60, 100)}))
    >>> study.data[["stage", "action", "reward"]].round(1)
       stage      action  reward
    0      1    low/high    -3.8
    1      2  medium/low   100.0
    3      1    high/low  -100.0
    >>> study.formula
    'reward ~ action * (HR)'
    """
    deaths = _names("died", died)
    terms = _names("covariates", [c for c in COVARIATES if c != task] if covariates is None else covariates)
    reward = Reward() if reward is None else reward
    measured = _measured(reward)
    roles = {"id": id, "stage": stage, "task": task, "fluid": fluid, "vasopressor": vasopressor}
    data = as_frame(data)
    is_next = _pairs_with_next(pairing, doses_follow_state=bool(data.attrs.get(DOSES_FOLLOW_STATE)))
    _check_roles(roles, deaths, terms, measured, is_next)
    stays = Stays(data, id, stage, task, [fluid, vasopressor, *deaths, *terms, *measured])
    tasks = stays.frame[task].unique().tolist()
    if not pd.api.types.is_scalar(target) or pd.isna(target) or target not in tasks:
        raise TransQError(f"Column {task!r} has no target {show(target)}. {nearest(target, tasks)}")

    given = {name: stays.numbers(name) for name in (fluid, vasopressor)}
    cuts = {name: find_cuts(name, values, doses) for name, values in given.items()}
    codes = action_codes(given[fluid], given[vasopressor], cuts[fluid], cuts[vasopressor])
    decides = _decisions(stays) if is_next else np.ones(len(codes), bool)
    is_last = np.roll(stays.is_last, -1) if is_next else stays.is_last
    frame = stays.frame.assign(
        stage=stays.stage,
        action=pd.Categorical.from_codes(np.roll(codes, -1) if is_next else codes, pd.Index(ACTIONS)),
        reward=_rewards(stays, task, deaths, reward, is_last),
    )[decides]
    frame = frame.assign(action=frame["action"].cat.remove_unused_categories())
    arguments = {"action": "action", "id": id, "stage": "stage", "task": task, "target": target}
    formula = f"reward ~ action * ({' + '.join(map(_quoted, terms))})"
    return Study(frame, formula, arguments | {"gamma": GAMMA, "align": "end"}, cuts)


def _pairs_with_next(pairing: str | None, doses_follow_state: bool) -> bool:
    if pairing is None:
        return not doses_follow_state
    if check_choice("pairing", pairing, ("next", "same")) == "same" and not doses_follow_state:
        warn(
            "With pairing='same' a row's covariates may already reflect its action. In the public MIMIC-III extracts "
            "its SOFA counts that row's vasopressor, and its vitals are means over the dosing window. A useless drug "
            "then seems to help. Use it only if each row was measured before its dose."
        )
    return pairing == "next"


def _decisions(stays: Stays) -> Bools:
    """The rows that a dose follows."""
    if stays.is_last.all():
        raise TransQError(
            "Every stay has a single row, so no dose follows any state. See pairing= in prepare."
        )
    if (is_alone := stays.is_last & (stays.stage == 1)).any():
        warn(f"Left out, since no dose follows their single row: {stays.describe(is_alone)}.")
    return ~stays.is_last


def _names(argument: str, given: Any) -> list[str]:
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise TransQError(f"{argument} must name one column or more, not {show(given)[:80]}.")
    return list(dict.fromkeys(names))


def _measured(reward: Any) -> list[str]:
    """The columns that the rewards read."""
    rewards = list(reward.values()) if isinstance(reward, Mapping) else [reward]
    if not all(isinstance(one, Reward) for one in rewards):
        raise TransQError(
            f"reward must be tq.sepsis.Reward(...) or a dict of them by task, not {show(reward)[:80]}."
        )
    return list(dict.fromkeys(name for one in rewards for name in one.ranges))


def _check_roles(
    roles: dict[str, Any], deaths: list[str], terms: list[str], measured: list[str], is_next: bool
) -> None:
    for role, name in roles.items():
        if not isinstance(name, str):
            raise TransQError(f"{role} must be the name of a column, not {show(name)[:80]}.")
    if len(set(roles.values())) < len(roles):
        raise TransQError("id, stage, task, fluid and vasopressor must be different columns.")
    unknown = deaths if is_next else [*deaths, roles["fluid"], roles["vasopressor"]]
    if leaks := [name for name in terms if name in unknown]:
        raise TransQError(f"covariates must be known before the doses are chosen, unlike {few(leaks)}.")
    read = [name for role, name in roles.items() if (role, name) != ("stage", "stage")]
    if taken := [name for name in (*read, *deaths, *terms, *measured) if name in _ADDED]:
        raise TransQError(f"prepare writes its own column {taken[0]!r}. Rename yours.")


def _rewards(
    stays: Stays, task: str, deaths: list[str], reward: Reward | Mapping[Any, Reward], is_last: Bools
) -> Floats:
    died = np.any([stays.flagged(name) for name in deaths], axis=0)
    rewards = np.empty(len(died))
    codes, labels = pd.factorize(stays.frame[task])
    if not isinstance(reward, Mapping):
        groups = [(reward, codes >= 0)]
    elif lacking := [label for label in labels if label not in reward]:
        raise TransQError(f"reward has no entry for the task {few(lacking)}.")
    else:
        groups = [(reward[label], codes == code) for code, label in enumerate(labels)]
    for own, rows in groups:
        now = {name: stays.numbers(name)[rows] for name in own.ranges}
        _check_units(own, now)
        following = {name: np.roll(values, -1) for name, values in now.items()}
        final = np.where(died[rows], own.died, own.survived)
        rewards[rows] = np.where(is_last[rows], final, 0.0 - penalty(own, now, following))
    return rewards


def _check_units(reward: Reward, values: Mapping[str, Floats]) -> None:
    odd = [
        name
        for name, (low, high) in reward.ranges.items()
        if low > 0 and not low / _IMPLAUSIBLE <= np.median(values[name]) <= high * _IMPLAUSIBLE
    ]
    if odd:
        warn(
            f"Most values of {few(odd)} lie far outside the reward's ranges. If they are standardised or in "
            "other units, convert them or give Reward(ranges=...)."
        )


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
