"""Every simulation study of Chen, Li and Jordan: Table 1, the error figures and the two regret figures."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import transq as tq

from . import designs, online
from .common import fit_model, mean_se, options, print_table, ratio_se, repeat, squared_error
from .peers import AuthorsRecipe, Oracle

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
# The paper's Table 1: by n0, the share of right first actions without transfer, then with n1 = n0 + 10, ..., 50.
TABLE_1 = {
    30: (0.555, [0.965, 0.985, 0.990, 0.970, 0.985]),
    50: (0.860, [0.990, 0.995, 1.0, 1.0, 1.0]),
    70: (0.905, [1.0] * 5),
}
METHODS = {
    "No transfer": tq.Lasso(),
    "As printed": tq.TransLasso.paper(),
    "Authors' recipe": AuthorsRecipe(),
    "Default": tq.TransLasso(),
    "Oracle": Oracle.by_stage(designs.PAPER.params),
}


def offline_run(n0: int, n1: int, seed: int) -> dict[tuple[str, str], float]:
    model = designs.PAPER
    data, fresh = tq.simulate.cohorts(designs.paper(n0, n1), [n0, n1, seed]), model.sample(200, [seed, 1])
    found = {}
    for name, method in METHODS.items():
        fit = fit_model(model, data, method)
        for t in fit.stages:
            new = fresh[fresh["stage"] == t]
            q, truth = fit.predict(new, stage=t).to_numpy(), model.predict(new, t).to_numpy()
            nonzero = np.abs(truth) > 1e-9
            found[name, f"error {t}"] = squared_error(fit.params[t], model.params[t])
            found[name, f"prediction {t}"] = float(np.abs((q - truth)[nonzero] / truth[nonzero]).mean())
            if t == 1:
                found[name, "right"] = float((fit.recommend(new, stage=t) == model.recommend(new, t)).mean())
        found[name, "error"] = found[name, "error 1"] + found[name, "error 2"]
    return found


def offline(args: argparse.Namespace) -> None:
    cells, errors, actions = {}, [], []
    for n0, (alone, shares) in TABLE_1.items():
        for n1, share in zip(range(n0 + 10, n0 + 60, 10), shares, strict=True):
            runs = cells[n0, n1] = repeat(offline_run, args, n0, n1)
            ours = runs["Default", "error"]
            errors.append({"n0": n0, "n1": n1, **{name: mean_se(runs[name, "error"], 2) for name in METHODS}})
            errors[-1]["Default / recipe"] = ratio_se(ours, runs["Authors' recipe", "error"])
            errors[-1]["Default / oracle"] = ratio_se(ours, runs["Oracle", "error"])
            actions.append(
                {"n0": n0, "n1": n1, "Paper: no transfer": f"{alone:.3f}", "Paper: transfer": f"{share:.3f}"}
            )
            actions[-1] |= {name: mean_se(runs[name, "right"]) for name in list(METHODS)[:4]}
    print_table("The share of right first actions (Table 1)", actions)
    print_table("Squared coefficient error, summed over stages", errors)
    _boxes(cells, "error", "Squared coefficient error", "coefficient-error.png")
    _boxes(cells, "prediction", "Relative error of Q", "prediction-error.png")


def _boxes(cells: dict[tuple[int, int], pd.DataFrame], measure: str, label: str, file: str) -> None:
    figure, axes = plt.subplots(2, figsize=(11, 6), sharex=True, layout="constrained")
    for t, ax in enumerate(axes, 1):
        for i, name in enumerate(list(METHODS)[:4]):
            style = {
                "patch_artist": True,
                "boxprops": {"facecolor": f"C{i}"},
                "medianprops": {"color": "black"},
            }
            values = [runs[name, f"{measure} {t}"] for runs in cells.values()]
            ax.boxplot(
                values,
                positions=np.arange(len(cells)) + 0.2 * i - 0.3,
                widths=0.16,
                showfliers=False,
                label=name,
                **style,
            )
        ax.set(yscale="log", ylabel=label, title=f"Stage {t}")
        ax.set_xticks(range(len(cells)), [f"{n0}\n{n1}" for n0, n1 in cells])
    axes[1].set_xlabel("Target subjects (above) and source subjects (below)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    _save(figure, file)


def regret(args: argparse.Namespace) -> None:
    args = argparse.Namespace(**vars(args) | {"runs": max(args.runs // 8, 2)})  # each run holds 20 fits
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    online.exploration(args).plot(
        ax=axes[0], logy=True, xlabel="Episodes explored", ylabel="Regret in the next 100 episodes"
    )
    online.phased(args).plot(
        ax=axes[1], marker="o", legend=False, xlabel="Phase of 100 episodes", ylabel="Cumulative regret"
    )
    _save(figure, "regret.png")


def _save(figure: plt.Figure, file: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / file, dpi=80)


if __name__ == "__main__":
    parts = {"offline": offline, "regret": regret}
    arguments = options(__doc__, 200, parts)
    for part in arguments.only:
        parts[part](arguments)
