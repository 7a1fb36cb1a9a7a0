import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import transq as tq
from benchmarks.courses import Course
from transq.simulate import Chain, TwoStage

MODEL = TwoStage(n_noise=3)


@pytest.fixture(scope="module")
def study(simulated):
    data, fit = simulated(MODEL, 120, (TwoStage((1, 1.2, 1, 1, 1, 1, 1), n_noise=3), 200))
    return data, fit()


@pytest.fixture(scope="module")
def boot(study):
    return study[1].bootstrap(200, seed=1)


@pytest.mark.parametrize("cluster", [None, "school"])
def test_last_stage_errors_agree_with_statsmodels(simulated, cluster):
    data, fit = simulated(MODEL, 400)
    data["school"] = data["id"] // 4
    data["R"] += (data["stage"] == 2) * (data["S"] * data["z1"] + 2 * np.sin(data["school"]))
    result, last = fit(tq.OLS()).bootstrap(1500, cluster=cluster), data[data["stage"] == 2]
    robust = (
        {"cov_type": "cluster", "cov_kwds": {"groups": last["school"]}} if cluster else {"cov_type": "HC2"}
    )
    expected = smf.ols(MODEL.formulas[1], last).fit(**robust)
    np.testing.assert_allclose(result.debiased[2], expected.params, atol=1e-9)
    np.testing.assert_allclose(result.bse[2], expected.bse, rtol=0.08)
    np.testing.assert_allclose(result.replicates[2].std(), expected.bse, rtol=0.08)


def test_first_stage_errors_carry_the_second_stages(simulated):
    spread = pd.concat(
        [simulated(MODEL, 300, seed=s)[1](tq.OLS()).params[1] for s in range(150)], axis=1
    ).std(axis=1)
    np.testing.assert_allclose(
        simulated(MODEL, 300)[1](tq.OLS()).bootstrap(400).bse[1][:4], spread[:4], rtol=0.25
    )


def test_intervals_cover_with_more_terms_than_subjects_and_a_biased_source(simulated):
    model, covered = TwoStage(n_noise=70), []
    for seed in range(20):
        fit = simulated(model, 60, (TwoStage((1, 1.3, 1, 0.7, 1, 1.3, 1), n_noise=70), 300), seed=seed)[1]()
        ends = fit.bootstrap(60, seed).conf_int()
        covered.append(model.params.reindex(ends.index, fill_value=0).between(ends["lower"], ends["upper"]))
    covered = pd.concat(covered, axis=1)
    assert covered.loc[model.params.index].mean(axis=None) > 0.88
    assert 0.92 < covered.mean(axis=None) < 0.985


def test_results_depend_on_the_seed_and_not_on_the_workers(study, boot):
    parallel = study[1].bootstrap(200, seed=1, n_jobs=2)
    assert parallel.coef_table().equals(boot.coef_table())
    assert study[1].bootstrap(6, n_jobs=2).replicates.equals(study[1].bootstrap(6).replicates)
    assert not study[1].bootstrap(200, seed=2).conf_int().equals(boot.conf_int())


def test_a_dask_cluster_gives_the_serial_result(study, boot):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        remote = study[1].bootstrap(200, seed=1, n_jobs=-1)
        regrets = joblib.Parallel(-1)(joblib.delayed(MODEL.regret)(study[1], 100, seed) for seed in range(2))
    assert remote.coef_table().equals(boot.coef_table())
    assert regrets == [MODEL.regret(study[1], 100, seed) for seed in range(2)]


def test_replicates_through_cvxpy_agree(study):
    np.testing.assert_allclose(
        study[1].bootstrap(8, exact=True).replicates, study[1].bootstrap(8).replicates, atol=1e-8
    )


def test_m_shrinks_only_when_later_actions_tie(simulated):
    def size(kappa):
        return simulated(TwoStage(kappa, n_noise=0), 1000)[1](tq.OLS()).bootstrap(5)

    assert size((1,) * 7).m == 1000
    assert 100 < size((1, 1, 1, 1, 0.5, 0, 0.5)).m < 1000
    tied = size((1, 1, 1, 1, 0, 0, 0))
    assert tied.m == 100  # n^(2/3)
    assert "m = 100" in str(tied.summary(details=True))


def test_resamples_that_lose_an_action_are_counted(simulated):
    data, fit = simulated(Chain(1, 2, n_noise=0), 60)
    data.loc[0, "A"] = 2
    with pytest.warns(tq.TransQWarning, match="lost an action or a level"):
        result = fit(tq.OLS(), formula="R ~ C(A) + health").bootstrap(300)
    assert (
        result.n_lost == result.replicates[1, "C(A)[T.2]"].isna().sum() == pytest.approx(300 / np.e, rel=0.25)
    )
    assert result.bse[1, "C(A)[T.2]"] > 0.7  # one subject's noise, not the 0 that its residual suggests


def test_a_term_that_only_sources_inform_has_no_interval(simulated):
    data, fit = simulated(MODEL, 60, (MODEL, 100))
    data.loc[data["task"] == "target", "z1"] = 0.0
    with pytest.warns(tq.TransQWarning, match="cannot identify"):
        ends = fit().bootstrap(20).conf_int()
    assert ends.index[ends["lower"].isna()].tolist() == [(1, "z1"), (2, "z1")]


def test_contrasts_agree_with_the_table_and_with_advantages(study, boot):
    single = boot.contrast({(2, "A:S"): 1}).iloc[0]
    np.testing.assert_allclose(single, boot.coef_table().loc[2, "A:S"], rtol=1e-9)
    new = study[0].query("stage == 2 and S == 1 and prev_A == 1").head(1)
    advantage = boot.advantage(new, stage=2).iloc[0]
    expected = boot.contrast({"A": 2, "A:S": 2, "A:prev_A": 2}, stage=2).iloc[0]
    np.testing.assert_allclose(advantage[expected.index].astype(float), expected, rtol=1e-9)
    assert (advantage["recommended"], advantage["next_best"], advantage["plausible"]) == (1, -1, (1,))


def test_plausible_sets_hold_the_truly_best_action(simulated):
    model = Chain(2, 4, n_noise=1)
    data, fit = simulated(model, 300)
    rows = data[data["stage"] == 1].head(40)
    sets = fit(tq.OLS()).bootstrap(100).advantage(rows)["plausible"]
    assert all(best in found for best, found in zip(model.recommend(rows, 1), sets, strict=True))
    assert sets.map(len).min() < 4 and sets.map(len).max() > 1


def test_percentile_and_basic_intervals_mirror_each_other(study, boot):
    percentile, basic = (boot.conf_int(0.1, method) for method in ("percentile", "basic"))
    np.testing.assert_allclose(percentile["upper"], boot.replicates.quantile(0.95))
    np.testing.assert_allclose(basic["lower"], 2 * study[1].params - percentile["upper"])


@pytest.mark.parametrize(
    "given", [{"n_boot": 1}, {"m": "half"}, {"m": 10**6}, {"n_jobs": 0}, {"cluster": "stage"}], ids=str
)
def test_bad_arguments_are_named(study, given):
    with pytest.raises(tq.TransQError, match=next(iter(given))):
        study[1].bootstrap(**given)


def test_earlier_stages_have_no_interval_if_the_target_never_took_a_recommended_action(simulated):
    data, fit = simulated(MODEL, 200, (MODEL, 300))
    untreated = MODEL.sample(200, 1, lambda rows, stage: -1 if stage == 2 else 1 - 2 * (rows["z1"] > 0))
    data = pd.concat([untreated.assign(task="target"), data[data["task"] != "target"]])
    with pytest.warns(tq.TransQWarning) as caught:
        result = fit(data=data).bootstrap(10)
    assert "earlier stages have no intervals" in str(caught[0].message)
    assert result.bse[1].isna().all()


def test_a_target_without_events_gets_no_interval(simulated):
    data, fit = simulated(MODEL, 40, (MODEL, 100))
    data["R"] = (data["R"] > 2) & (data["task"] != "target")
    with pytest.warns(tq.TransQWarning) as caught:
        ends = fit(data=data).bootstrap(10).conf_int()
    assert "no noise" in str(caught[0].message)
    assert ends.isna().all(axis=None)


def test_one_treated_cluster_has_the_error_of_a_cluster():
    rng = np.random.default_rng(0)
    school = np.repeat(range(30), 10)
    data = pd.DataFrame(
        {"school": school, "a": school == 0, "y": rng.normal(size=30)[school] + rng.normal(size=300)}
    )
    with pytest.warns(tq.TransQWarning, match="lost an action"):
        result = tq.qlearn("y ~ a", data, action="a", method=tq.OLS()).bootstrap(400, cluster="school")
    assert result.bse.iloc[1] == pytest.approx(np.sqrt(1.1), rel=0.35)


@pytest.mark.filterwarnings("ignore:The action at stage 1 predicts")
def test_contrasts_are_debiased_under_confounding_with_a_bent_baseline():
    course = Course(covariates=3, confounding=1.5, bend=1.0)
    data = course.sample(3000, np.random.default_rng(0))
    keys = {"action": "A", "id": "id", "stage": "stage"}
    errors = {}
    for method in (tq.Lasso(), tq.OLS()):
        table = (
            tq.qlearn(course.formula, data, **keys, method=method)
            .bootstrap(60)
            .coef_table()
            .xs("A:x0", level="term")
        )
        errors[repr(method)] = (table["debiased"] + 0.8).abs() / table["se"]
    assert errors["Lasso()"].max() < 3 < errors["OLS()"].min()


def test_the_shrunken_replicates_are_the_same_whenever_they_are_made():
    fit = tq.qlearn("Y ~ A1 * severity", tq.datasets.load_trial(), action="A1", task="site", target="rural")
    later, at_once = fit.bootstrap(4, seed=1), fit.bootstrap(4, seed=1, exact=True)
    np.testing.assert_allclose(later.replicates, at_once.replicates, atol=1e-8)
    assert later.replicates.std().min() > 0
