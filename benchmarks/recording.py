"""Warnings of sources that were recorded differently: false alarms, and the mistakes that they catch.

Studies are prepared and checked, but not fitted.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from transq.api import Call
from transq.formula import caller_scope
from transq.study import recording_notices

from .common import mean_se, options, print_table, repeat

Rng = np.random.Generator
MOST_CELLS = 400_000  # in a simulated study's covariates


def warnings_of(formula: Any, data: pd.DataFrame, **arguments: Any) -> list[str]:
    call = Call(formula, **arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        prepared = call.prepare(data, caller_scope())
    return [notice.text for notice in recording_notices(prepared, call.methods(prepared))]


def covariate(kind: str, z: Any, rng: Rng) -> Any:
    """A column made from the normal variable `z`, whose mean is the case mix."""
    if kind == "normal":
        return rng.choice([0, 3, 10]) + z
    if kind == "skewed":
        return np.exp(rng.choice([0.3, 0.6, 1.0]) * z)
    if kind == "binary":
        return (z > rng.choice([0, 1, 2])).astype(float)
    if kind == "count":
        return rng.poisson(rng.choice([0.3, 2, 10]) * np.exp(0.5 * z))
    return (z > rng.choice([-0.5, 0.5, 1.5])) * np.exp(0.3 * z + rng.normal(size=len(z)))


def outcome(kind: str, signal: Any, rng: Rng) -> Any:
    n = len(signal)
    if kind == "normal":
        return signal + rng.normal(size=n)
    if kind == "t, 3 df":
        return signal + rng.standard_t(3, n)
    if kind == "rare event":
        return (signal + rng.logistic(size=n) > 3).astype(float)
    costs = np.exp(7 + 0.5 * signal + rng.choice([1, 1.5]) * rng.normal(size=n))
    return costs * (rng.random(n) < rng.choice([0.3, 1]))


def clean_study(seed: int) -> dict[str, Any]:
    """Simulated cohorts of a random design, each shifted by up to 2 SD from the target in every covariate."""
    rng = np.random.default_rng(seed)
    n_sources, p = (
        rng.choice([1, 2, 5, 20, 75]),
        rng.choice([2, 5, 20, 100, 1000], p=[0.3, 0.3, 0.2, 0.15, 0.05]),
    )
    n_stages = rng.choice([1, 2, 4])
    sizes = rng.choice([15, 30, 100, 400, 2000], n_sources + 1)
    sizes = np.clip(sizes, 15, max(MOST_CELLS // (p * n_stages * len(sizes)), 15))
    subject = np.repeat(np.arange(sizes.sum()), n_stages)
    task, n = np.repeat(np.arange(len(sizes)), sizes)[subject], len(subject)

    shifts = rng.choice([0, 1, 2]) * rng.uniform(-1.5, 1.5, (len(sizes), p)).clip(-1, 1)
    shifts[0] = 0
    lasting = rng.normal(size=(sizes.sum(), p))[subject]
    z = shifts[task] + 0.8 * lasting + 0.6 * rng.normal(size=(n, p))
    kinds = rng.choice(["normal", "skewed", "binary", "count", "zero-inflated"], p)
    columns = {f"x{j}": covariate(kind, z[:, j], rng) for j, kind in enumerate(kinds)}
    columns["g"] = np.array(list("uvwx"))[np.digitize(z[:, 1], [-1, 0, 1.5])]
    terms = " + ".join(columns)

    action = rng.integers(rng.choice([2, 2, 3, 6]), size=n)
    kind = rng.choice(["normal", "t, 3 df", "rare event", "log-normal costs"])
    y = outcome(kind, 0.7 * z[:, 0] + 0.5 * (action == 1) * z[:, 1], rng)
    data = pd.DataFrame(
        columns | {"id": subject, "t": np.arange(n) % n_stages, "task": task, "a": action, "y": y}
    )
    found = warnings_of(
        f"y ~ C(a) * x0 + {terms}", data, action="a", id="id", stage="t", task="task", target=0
    )
    return {
        "Sources": n_sources,
        "Covariates": p,
        "Outcome": kind,
        "warned": bool(found),
    }


def false_alarms(args: argparse.Namespace) -> None:
    runs = repeat(clean_study, args)
    groups = {"All": runs}
    for key in ("Sources", "Covariates", "Outcome"):
        groups |= {f"{key}: {value}": group for value, group in runs.groupby(key)}
    rows = [
        {
            "Simulated studies": name,
            "Runs": len(group),
            "With a warning, % (SE)": mean_se(100 * group["warned"], 1),
        }
        for name, group in groups.items()
    ]
    print_table("False alarms", rows)


def patients(n: int, rng: Rng, shift: float = 0.0) -> pd.DataFrame:
    """Simulated adults, whose case mix is shifted by so many standard deviations."""
    z = shift + rng.normal(size=(8, n))
    columns = {
        "age": 60 + 12 * z[0],
        "creatinine": np.exp(0.1 + 0.35 * z[1]),
        "weight": 75 * np.exp(0.2 * z[2]),
        "height": 170 + 10 * z[3],
        "temperature": 37.2 + 0.7 * z[4],
        "crp": np.exp(2 + z[5]),
        "pressure": 130 + 18 * z[6],
        "months": np.exp(3 + 0.8 * z[7]),
        "male": rng.integers(2, size=n),
        "meno": rng.choice(["Pre", "Post"], n),
        "a": rng.integers(2, size=n),
        "y": 20 + 5 * rng.normal(size=n),
    }
    return pd.DataFrame(columns)


MISTAKES: dict[str, tuple[str, Callable[[pd.Series], Any]]] = {
    "Creatinine × 88.4": ("creatinine", lambda x: 88.4 * x),
    "Months × 30.44": ("months", lambda x: 30.44 * x),
    "Months × 12": ("months", lambda x: 12 * x),
    "Age × 12": ("age", lambda x: 12 * x),
    "Creatinine × 10": ("creatinine", lambda x: 10 * x),
    "CRP × 10 (very skewed)": ("crp", lambda x: 10 * x),
    "Height / 100": ("height", lambda x: x / 100),
    "Height in inches": ("height", lambda x: x / 2.54),
    "Weight × 2.2": ("weight", lambda x: 2.2 * x),
    "Fahrenheit for Celsius": ("temperature", lambda x: 32 + 1.8 * x),
    "Year of birth for age": ("age", lambda x: 2020 - x),
    "Age standardised": ("age", lambda x: (x - x.mean()) / x.std()),
    "Age centred": ("age", lambda x: x - x.mean()),
    "Pressure all 0": ("pressure", lambda x: 0 * x),
    "Pressure 0 in a third": ("pressure", lambda x: x.where(x.index % 3 > 0, 0)),
    "Weight constant": ("weight", lambda x: 0 * x + 70),
    "Outcome × 10": ("y", lambda x: 10 * x),
    "Outcome / 100": ("y", lambda x: x / 100),
    "Outcome + 100": ("y", lambda x: x + 100),
    "Outcome all 0": ("y", lambda x: 0 * x),
    "One outcome × 1,000": ("y", lambda x: x.where(x.index > 0, 1000 * x)),
    "One outcome in 20 × 100": ("y", lambda x: x.where(x.index % 20 > 0, 100 * x)),
    "Actions 1/2 for 0/1": ("a", lambda x: x + 1),
    "Sex 1/2 for 0/1": ("male", lambda x: x + 1),
    "'postmeno' for 'Post'": ("meno", lambda x: x.str.lower() + "meno"),
}


def one_mistake(name: str, n_target: int, n_source: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    target, source = patients(n_target, rng), patients(n_source, rng, shift=rng.uniform(-0.5, 0.5))
    column, change = MISTAKES[name]
    source[column] = change(source[column])
    data = pd.concat([target.assign(site="T"), source.assign(site="S")], ignore_index=True)
    found = warnings_of("y ~ C(a) + .", data, action="a", task="site", target="T")
    return {"named": any(repr(column) in text for text in found)}


def detection(args: argparse.Namespace) -> None:
    fewer = argparse.Namespace(runs=max(args.runs // 20, 2), jobs=args.jobs)
    rows = []
    for name in MISTAKES:
        row = {"Mistake in the source": name}
        for n_target, n_source in ((20, 40), (100, 500)):
            runs = repeat(one_mistake, fewer, name, n_target, n_source)
            row[f"{n_target} and {n_source} subjects"] = mean_se(100 * runs["named"], 0)
        rows.append(row)
    print_table(f"Simulated mistakes that are named, % (SE) of {fewer.runs} runs", rows)


def real_studies(folder: Path) -> Iterator[tuple[str, Any, pd.DataFrame, dict[str, Any]]]:
    """Each study's name, formula, rows and other arguments."""
    long = {"action": "action", "id": "id", "stage": "stage", "task": "task"}
    for name, file in (("STAR schools", "star"), ("CTN-0030 by sex", "ctn30"), ("CTN arms", "ctn_dose")):
        yield name, "reward ~ action + .", pd.read_csv(folder / f"{file}_long.csv"), long

    wide = pd.read_csv(folder / "ctn30_wide.csv")
    formulas = ["~ A1 * (age + cocaine1)", "Y ~ age + days + cocaine2 + A2 * (R1 + A1)"]
    yield "CTN-0030, wide", formulas, wide, {"action": ["A1", "A2"], "task": "sex"}

    women = pd.read_csv(folder / "gbsg_rotterdam.csv")
    formula = "Surv(months, event, tau=60) ~ hormon + age + meno + size + grade + nodes + pgr + er"
    yield "GBSG and Rotterdam", formula, women, {"action": "hormon", "task": "study"}

    earnings = pd.read_csv(folder / "nsw_cps_psid.csv")
    yield "NSW, CPS and PSID", "re78 ~ treat + .", earnings, {"action": "treat", "task": "study"}

    actg = pd.read_csv(folder / "actg175.csv")
    formula = "Surv(days, cens, tau=365) ~ C(arms) + age + wtkg + karnof + cd40 + cd80 + symptom + gender"
    extremes = actg.query("cd40 < 250 or cd40 > 400").eval("ill = cd40 < 250")
    yield "ACTG 175, CD4 < 250 and > 400", f"{formula} + preanti", extremes, {"action": "arms", "task": "ill"}
    yield "ACTG 175 by sex", f"{formula} + preanti + homo", actg, {"action": "arms", "task": "gender"}
    yield "ACTG 175 by earlier therapy", f"{formula} + preanti", actg, {"action": "arms", "task": "strat"}

    stroke = pd.read_csv(folder / "ist.csv.gz")
    formula = "DIED ~ RXASP + RXHEP + AGE + SEX + RCONSC + RSBP + RDELAY + RVISINF + STYPE"
    yield "IST countries", formula, stroke, {"action": ["RXASP"], "task": "COUNTRY"}
    formula = formula.replace("DIED", "Surv(TD, DIED, tau=180)")
    yield "IST countries, heparin", formula, stroke, {"action": ["RXHEP"], "task": "COUNTRY"}

    indo = pd.read_csv(folder / "indo_rct.csv")
    formula = "outcome == '1_yes' ~ rx + age + risk + gender + sod + pep + recpanc"
    yield "Indomethacin sites", formula, indo, {"action": "rx", "task": "site"}

    calgb = pd.read_csv(folder / "calgb8923.csv").eval("months = time - start").eval("died = status == 1")
    formula = "Surv(months, died, tau=36) ~ a + age + wbc + C(race) + start"
    yield "CALGB 8923 by sex", formula, calgb, {"action": "a", "id": "id", "stage": "stage", "task": "sex"}

    races = pd.read_csv(folder / "blackwell.csv").query("time == 5")
    formula = "demprcnt ~ d.gone.neg + d.neg.frac.l3 + camp.length + deminc + base.poll + base.und"
    yield "Campaigns by office", formula, races, {"action": "d.gone.neg", "task": "office"}


def real_data(args: argparse.Namespace) -> None:
    if args.data is None:
        return
    rows, texts = [], []
    for name, formula, data, arguments in real_studies(args.data):
        targets = data[arguments["task"]].unique()
        found = [warnings_of(formula, data, **arguments, target=target) for target in targets]
        rows.append({"Study": name, "Targets": len(targets), "With a warning": sum(map(bool, found))})
        texts += [f"- {name}: {text}" for each in found for text in each]
    print_table("Real studies, with each task as the target in turn", rows)
    print("", *texts, sep="\n")


PARTS = {"false-alarms": false_alarms, "detection": detection, "real": real_data}

if __name__ == "__main__":
    args = options(__doc__, 1000, PARTS)
    for part in args.only:
        PARTS[part](args)
