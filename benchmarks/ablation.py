"""What each mechanism of the model of the contrasts does: the value lost without it, over that lost with it.

Each is switched off alone, on the designs that it is there for. A design marked "error" is scored by the squared error
of the coefficients instead. Simulated.
"""

from __future__ import annotations

import argparse
import contextlib
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import transq as tq
from transq.methods import shrinkage
from transq.methods.contrasts import estimator, gestimation, guard, overlap, pooling, prior, stage, summaries

from . import accuracy, cohorts, designs, sepsis, wider
from .common import options, print_table, ratio_se, repeat


@dataclass(frozen=True)
class Coefficients:
    """A design of `designs`, scored by the squared error of the coefficients."""

    design: designs.Design

    def loss(self, method: Any, seed: int) -> dict[str, float]:
        return accuracy.errors(self.design, {"loss": method}, seed)


class LowRisk:
    """Treatment halves a risk of 40% in the target and of 8% in the source. The squared error of the effect."""

    def loss(self, method: Any, seed: int) -> dict[str, float]:
        rng, task = np.random.default_rng(seed), np.repeat(["target", "source"], [200, 600])
        data = pd.DataFrame({"task": task, "x": rng.normal(size=800), "a": rng.integers(2, size=800)})
        data["y"] = 1.0 * (rng.random(800) < np.where(task == "target", 0.4, 0.08) / (1 + data["a"]))
        fit = tq.qlearn("y ~ a * x", data, action="a", task="task", target="target", method=method)
        return {"loss": (fit.params[1, "a"] + 0.2) ** 2}


class Sepsis:
    """500 target stays and the paper's source. The loss is against the best regime."""

    def loss(self, method: Any, seed: int) -> dict[str, float]:
        target, source = sepsis.tasks()
        study = tq.sepsis.simulate(
            {"target": (target, 500), "source": (source, sepsis.SOURCE_SIZE)}, [21, seed]
        )
        return {"loss": target.value("optimal") - target.value(study.fit(method=method, align="start"))}


SEPSIS = "Sepsis (a quarter of the runs)"
CASES: dict[str, Any] = wider.clean_cases(wider.DEVELOPMENT, None) | wider.spoilt_cases(cohorts.SPOILT)
CASES |= wider.spoilt_cases(cohorts.SPOILT_HELD_OUT)
CASES |= {
    f"{name} (error)": Coefficients(design) for name, design in (designs.HARMFUL | designs.MIXED).items()
}
CASES |= {
    "A cohort at low risk (error)": LowRisk(),
    "Rewards that are changes in a score": wider.Case(cohorts.Cohorts(stages=2, size=0.3, early=4.0)),
    "Thirty sources of 8 subjects": wider.Case(cohorts.Cohorts(60, 8, 30)),
    "40 subjects, 100 terms (error)": Coefficients({"target": (designs.PAPER, 40)}),
    SEPSIS: Sepsis(),
}


@dataclass(frozen=True)
class Ablation:
    """The designs; and either arguments of `TransLasso`, or a module or class, one of its names and a stand-in."""

    designs: list[str]
    arguments: dict[str, Any] = field(default_factory=dict)
    patch: tuple[Any, str, Any] | None = None


def _no_dispersion(equations: gestimation.Equations, residuals: np.ndarray) -> np.ndarray:
    return np.ones((len(equations.terms.kind), len(equations.rows)))


def _never_scaled(
    scores: Any, sources: list[int], _: float, original: Any = guard._Scores.with_target
) -> float:
    return original(scores, sources, 1.0)


def _never_apart(pilots: Any, absent: Any, _: bool) -> pooling.JointFit:
    return pooling.JointFit(pilots, absent, False)


def _pooled_scores(pilot: pooling.Pilot) -> pooling.ByTask:
    return pooling.ByTask(np.array(pilot.posterior.by_task()), pilot.posterior.noise)


def _none_prognostic(pilot: pooling.Pilot) -> np.ndarray:
    return np.zeros(len(pilot.terms.kind), bool)


STRONG, SPOILT = "Strongly confounded, straight, one stage", "One stage: "
FIRST_PATTERN = {"a few terms differ": prior.PATTERNS["a few terms differ"]._replace(probability=1.0)}
ABLATIONS = {
    "Weights from the propensities": Ablation(["Confounded and bent"], {"orthogonal": False}),
    "Least squares under poor overlap": Ablation([STRONG], patch=(overlap, "POOR", 0.0)),
    "Precisions": Ablation(["Uneven noise"], patch=(stage, "precisions", lambda *_: None)),
    "Dispersions": Ablation(
        [SEPSIS],
        patch=(gestimation.Equations, "_dispersion", _no_dispersion),
    ),
    "Noise drawn toward the sources'": Ablation(
        ["Thirty sources of 8 subjects"], patch=(summaries, "NOISE_DF", 0)
    ),
    "Confounders always in the baseline": Ablation([STRONG], patch=(stage, "CONFOUNDER", prior.BASELINE)),
    "Prognostic modifiers": Ablation(
        ["100 covariates"],
        patch=(pooling.Pilot, "prognostic", property(_none_prognostic)),
    ),
    "Estimated probabilities": Ablation(["30 covariates, all modify"], patch=(prior, "GUESS_WEIGHT", 1e6)),
    "Patterns of differences": Ablation(
        ["A mildly wrong source (error)"],
        patch=(prior, "PATTERNS", FIRST_PATTERN),
    ),
    "Features that may be absent": Ablation(
        ["Ten alike stages"],
        patch=(estimator, "ABSENT", dict.fromkeys(estimator.ABSENT, prior.Absent(0, 0, 0, 0))),
    ),
    "The ridge start": Ablation(["Nearly collinear covariates"], patch=(pooling, "MOST_FOR_RIDGE", 0)),
    "The low first noise": Ablation(
        ["40 subjects, 100 terms (error)"],
        patch=(pooling, "FIRST_NOISE", 1.0),
    ),
    "Shared stages": Ablation(["Ten alike stages"], {"share_stages": False}),
    "The response in parts": Ablation(["Ten alike stages"], {"split_response": False}),
    "Parts kept together if their noise cancels": Ablation(
        ["Rewards that are changes in a score"], patch=(stage, "LEAST_SLOPE", -np.inf)
    ),
    "The later residuals": Ablation(["An effect that the later formula omits"], {"carry_residuals": False}),
    "The guard": Ablation(["Two near and four reversed sources"], {"guard": False}),
    "The guard's test of the noise": Ablation(
        [SPOILT + "one outcome of 999", "Twelve small confounded sources"],
        patch=(guard, "NOISE_RATIOS", (1, 1)),
    ),
    "The guard's test for a source that is scaled down": Ablation(
        ["A cohort at low risk (error)"], patch=(guard._Scores, "with_target", _never_scaled)
    ),
    "Unrelated contrasts set apart": Ablation(
        ["Two stages, weak effects: the actions swapped"],
        patch=(estimator, "JointFit", _never_apart),
    ),
    "The guard's fits to each task alone": Ablation(
        ["One helpful, three larger unrelated (error)"],
        patch=(pooling.Pilot, "by_task", property(_pooled_scores)),
    ),
    "The correction's ridge": Ablation(
        ["A mildly wrong source (error)"], patch=(shrinkage, "DIFFERENCE_CAUTION", np.inf)
    ),
    "The guard's test of the spread": Ablation(
        [SPOILT + "a modifier times 88", SPOILT + "a modifier plus 273"],
        patch=(guard, "SPREAD_RATIOS", (1, 1)),
    ),
}


def loss(design: str, without: str | None, seed: int) -> dict[str, float]:
    ablation = ABLATIONS[without] if without else Ablation([])
    with mock.patch.object(*ablation.patch) if ablation.patch else contextlib.nullcontext():
        return CASES[design].loss(tq.TransLasso(**ablation.arguments), seed)


def main(args: argparse.Namespace) -> None:
    from benchmarks.ablation import loss  # the workers must import it, so that they patch their own modules

    whole, rows = {}, []
    for name in args.only:
        for design in ABLATIONS[name].designs:
            runs = argparse.Namespace(jobs=args.jobs, runs=args.runs // (4 if design == SEPSIS else 1))
            if design not in whole:
                whole[design] = repeat(loss, runs, design, None)["loss"]
            without = repeat(loss, runs, design, name)["loss"]
            rows.append({"Mechanism": name, "Design": design, "Ratio": ratio_se(without, whole[design])})
    print_table(f"The value lost without each mechanism over that lost with it, in {args.runs} runs", rows)


if __name__ == "__main__":
    main(options(__doc__, 60, ABLATIONS))
