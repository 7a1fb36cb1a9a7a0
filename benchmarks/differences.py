"""Sources whose later rewards, transitions or own few terms differ, and the options that allow for that."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

import transq as tq
from transq.simulate import Chain, TwoStage

from . import designs
from .common import fit_model, mean_se, options, print_table, ratio_se, repeat, squared_error

BASE = Chain(4, 2)
ONE_LASSO = {"separate_contrasts": False}


def _scores(design: designs.Design, methods: dict[str, Any], seed: int) -> dict[Any, float]:
    model, data, found = design["target"][0], tq.simulate.cohorts(design, seed), {}
    for name, method in methods.items():
        fit = fit_model(model, data, method)
        found[name, "error"] = squared_error(fit.params, model.params)
        found[name, "lost"] = model.regret(fit, n=2000, seed=[seed, 1])
    return found


def _table(
    args: argparse.Namespace, title: str, cases: dict[str, designs.Design], methods: dict[str, Any]
) -> None:
    """Each method's ratio is to the first."""
    rows, first = [], next(iter(methods))
    for design_name, design in cases.items():
        runs = repeat(_scores, args, design, methods)
        rows += [
            {
                "Design": design_name if name == first else "",
                "Method": name,
                "Error": mean_se(runs[name, "error"]),
            }
            | {"Ratio": "" if name == first else ratio_se(runs[name, "error"], runs[first, "error"])}
            | {"Value lost": mean_se(runs[name, "lost"])}
            for name in methods
        ]
    print_table(f"{title} ({args.runs} runs)", rows)


def retargeting(args: argparse.Namespace) -> None:
    cases = {
        "The source's last reward differs": designs.pair(
            BASE, replace(BASE, reward_shift=(0, 0, 0, 1.0)), 50, 300
        )
    }
    _table(args, "Re-targeting", cases, {"Default": None, "No re-targeting": tq.TransLasso(retarget=False)})


def _shifted(**settings: Any) -> dict[str, Any]:
    shifts = {"No shift": None, "Aligned features": tq.AlignedFeatures(), "MMD weights": tq.MMDWeights()}
    shifts["Importance weights"] = tq.ImportanceWeights()
    return {name: tq.TransLasso(shift=shift, **settings) for name, shift in shifts.items()}


def transitions(args: argparse.Namespace) -> None:
    cases = {
        "They differ": designs.pair(BASE, replace(BASE, transition_shift=-3.0), 100, 500),
        "They agree": designs.pair(BASE, BASE, 100, 500),
    }
    _table(args, "Transitions, with one lasso", cases, _shifted(**ONE_LASSO))
    cases["They differ at one stage"] = designs.pair(
        BASE, replace(BASE, transition_shift=(0, -3, 0, 0)), 100, 500
    )
    cases["The paper's model, reversed"] = designs.pair(
        TwoStage(n_noise=20), TwoStage(b=(-1, -1), n_noise=20), 100, 500
    )
    _table(args, "Transitions", cases, _shifted())


def _own_terms(k: int, size: float) -> TwoStage:
    """A source that differs in two of the seven true terms, and in three others."""
    rng = np.random.default_rng(k)
    kappa, effects = np.ones(7), np.zeros(92)
    kappa[rng.choice(np.arange(1, 7), 2, replace=False)] += size * rng.choice([-1, 1], 2)
    effects[rng.choice(92, 3, replace=False)] = size * rng.choice([-1, 1], 3)
    return TwoStage(tuple(kappa), effects=tuple(effects))


def per_source(args: argparse.Namespace) -> None:
    cases = {
        f"Ten sources, each with five terms off by {size}": {"target": (designs.PAPER, 50)}
        | {f"s{k}": (_own_terms(k, size), 100) for k in range(10)}
        for size in (2, 0.5)
    }
    cases["Three unrelated sources"] = designs.HARMFUL["Three unrelated sources"]
    cases["One helpful, two larger reversed"] = designs.MIXED["One helpful, two larger reversed"]
    _table(
        args,
        "Each source's own difference",
        cases,
        {"Default": None, "per_source=True": tq.TransLasso(per_source=True)},
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (retargeting, transitions, per_source)}
    arguments = options(__doc__, 60, parts)
    for part in arguments.only:
        parts[part](arguments)
