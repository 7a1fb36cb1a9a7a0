import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import transq as tq


def drawn(ax, label):
    (artist,) = (a for a in (*ax.lines, *ax.collections, *ax.containers) if a.get_label() == label)
    return artist


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def ends(ax):
    return np.array(drawn(ax, "interval").get_segments())[:, :, 0]


def test_coefficients_of_a_fit_have_no_intervals(fit):
    for stage, ax in zip(fit.stages, tq.plot.coefficients(fit), strict=True):
        expected = fit.params[stage].drop("Intercept")
        assert rows(ax) == list(expected.index)
        assert_allclose(drawn(ax, "estimate").get_xdata(), expected)
        assert not ax.collections


def test_coefficients_of_a_bootstrap(fit):
    boot, terms = fit.bootstrap(n_boot=50), ["response", "Intercept"]
    ax = tq.plot.coefficients(boot, 2, terms=terms, alpha=0.2)
    assert rows(ax) == terms
    assert_allclose(ends(ax), boot.conf_int(0.2).loc[2].loc[terms])
    assert_allclose(drawn(ax, "debiased").get_xdata(), boot.debiased[2][terms])


def test_many_terms_are_cut_to_the_largest_whatever_their_units():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 398))).add_prefix("z").assign(a=rng.integers(2, size=600))
    frame = frame.assign(y=3 * frame.z7 + 2 * frame.z300 + 0.5 * frame.z1 + rng.normal(size=600))
    ax = tq.plot.coefficients(
        tq.qlearn("y ~ a + .", frame.assign(z7=frame.z7 * 1e3), action="a"), 1, max_terms=2
    )
    assert rows(ax) == ["z7", "z300"]
    assert ax.get_title("left") == "Stage 1: 2 of 400 terms"


def test_correction_draws_both_parts(fit_trial):
    fit = fit_trial(method=tq.TransLasso(guard=False, lambda_target=0.01))
    ax, table = tq.plot.correction(fit, 2), fit.coef_table().loc[2].drop("Intercept")
    assert table["correction"].any()
    for part in ("pooled", "correction"):
        assert_allclose([bar.get_width() for bar in drawn(ax, part)], table[part])


def test_tuning_marks_the_penalties_in_use(fit):
    for rule, ax in zip(fit.policy.rules, tq.plot.tuning(fit), strict=True):
        details = rule.fit.details
        assert set(details.curves) == {"pooled", "correction", "target"}
        for step, curve in details.curves.items():
            assert_allclose(drawn(ax, step).get_data(), [curve["penalty"], curve["error"]])
        marks = {a.get_label().split()[0]: a.get_xdata()[0] for a in ax.lines if "chosen" in a.get_label()}
        assert marks == pytest.approx(details.penalties)


def test_a_penalty_of_zero_keeps_a_linear_axis(fit_trial):
    ax = tq.plot.tuning(fit_trial(method=tq.TransLasso(lambda_source=0)), 2, step="pooled")
    assert ax.get_xscale() == "linear"
    assert list(drawn(ax, "pooled chosen").get_xdata()) == [0]


def test_sources_show_their_difference_and_worth(fit):
    ax, table = tq.plot.sources(fit), fit.source_table().groupby("source").mean()
    table = table.loc[rows(ax)]
    assert table["used"].tolist() == [1, 0, 1]
    assert_allclose(drawn(ax, "used").get_xdata(), table.query("used == 1")["effect_difference"])
    assert_allclose(drawn(ax, "not used").get_xdata(), table.query("used == 0")["effect_difference"])
    assert ax.texts[0].get_text().startswith(f"worth {table['worth'].iloc[0]:.0f} of")


def test_one_lassos_sources_show_relative_error_and_use(fit_trial):
    fit = fit_trial(method=tq.TransLasso(separate_contrasts=False))
    ax, table = tq.plot.sources(fit), fit.source_table()
    ratio = (table["error"] / table["error_target_only"]).unstack("stage")
    assert_allclose(ax.collections[0].get_array(), ratio.loc[rows(ax)])
    dots = {(fit.stages[t], rows(ax)[k]) for t, k in zip(*drawn(ax, "used").get_data(), strict=True)}
    assert dots == set(table.index[table["used"]])


def test_the_names_of_many_sources_do_not_overlap(simulated):
    model = tq.simulate.TwoStage(n_noise=0)
    ax = tq.plot.sources(simulated(model, 20, *[(model, 12)] * 75)[1]())
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 75
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_residuals_are_the_fit_s(fit, trial):
    ax, rural = tq.plot.residuals(fit, 2), trial["site"] == "rural"
    expected = sorted(zip(fit.fittedvalues[2][rural], fit.resid[2][rural], strict=True))
    assert_allclose(sorted(drawn(ax, "target").get_xydata().tolist()), expected)
    assert len(drawn(ax, "sources").get_xdata()) == fit.stage_table().loc[2, "n_source"]


def test_values_and_differences(fit):
    result = fit.compare(policies={"_$5 or $6": ["medication", "switch"]}, propensity=0.5, n_folds=2)
    table, ax = result.table(0.1), tq.plot.values(result, alpha=0.1)
    assert rows(ax) == list(table.index)
    assert_allclose(drawn(ax, "estimate").get_xdata(), table["value"])
    assert_allclose(ends(ax), table[["lower", "upper"]])
    ax = tq.plot.values(result, difference=True, alpha=0.1)
    assert_allclose(ends(ax), table[["difference_lower", "difference_upper"]].iloc[1:])


def test_regret_accumulates():
    episodes = pd.DataFrame({"regret": [2.0, 1.0, 0.0, 0.5], "exploring": [True, True, False, False]})
    ax = tq.plot.regret({"_first": episodes, "second": episodes[["regret"]] * 2})
    assert_allclose(drawn(ax, "_first").get_ydata(), [0, 2, 3, 3, 3.5])
    assert_allclose(drawn(ax, "second").get_ydata(), [0, 4, 6, 6, 7])
    assert_allclose(drawn(ax, "exploration ends").get_xydata(), [[2, 3]])
    assert [text.get_text() for text in ax.figure.legends[0].get_texts()][:2] == ["_first", "second"]


def test_given_axes_are_used_and_returned(fit):
    _, axes = plt.subplots(2, 1)
    assert list(tq.plot.residuals(fit, ax=axes)) == list(axes)
    assert tq.plot.tuning(fit, 1, ax=axes[0]) is axes[0]
    assert len(plt.get_fignums()) == 1


def test_names_are_never_read_as_mathematics(trial):
    name = r"_$\oops{<b>$"
    frame = trial.assign(
        **{"$^$": trial["severity"], "kind": np.where(trial["female"], name, "Other")},
        site=trial["site"].replace("city", name),
        A1=trial["A1"].replace("medication", name),
    )
    fit = tq.qlearn("Y ~ A1 * (Q('$^$') + kind)", frame, action="A1", task="site", target="rural")
    plots = [tq.plot.sources(fit), tq.plot.rule(fit, "$^$", "kind", stage=1)]
    for ax in [*plots, tq.plot.rule(fit, "kind", stage=1), tq.plot.coefficients(fit, 1)]:
        ax.figure.canvas.draw()  # raises if the name is parsed
        assert any(name in text.get_text() for text in ax.figure.findobj(Text))


def test_a_loaded_fit_has_all_but_its_rows(fit, loaded):
    for plot in (tq.plot.coefficients, tq.plot.correction, tq.plot.tuning):
        assert_allclose(plot(loaded, 2).lines[1].get_xydata(), plot(fit, 2).lines[1].get_xydata())
    with pytest.raises(tq.TransQError, match="rows"):
        tq.plot.residuals(loaded)


def test_two_step_has_a_rule_but_no_coefficients(fit_trial):
    fit = fit_trial(method=tq.TwoStep(Ridge(), Ridge()))
    assert np.isfinite(drawn(tq.plot.rule(fit, "severity", stage=1), "medication").get_ydata()).all()
    for plot in (tq.plot.coefficients, tq.plot.correction):
        with pytest.raises(tq.TransQError, match="no coefficients"):
            plot(fit)
    with pytest.raises(tq.TransQError, match="no tuning curve"):
        tq.plot.tuning(fit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: tq.plot.coefficients(fit.params), "needs a fit"),
        (lambda fit: tq.plot.coefficients(fit, 3), "no stage 3"),
        (lambda fit: tq.plot.coefficients(fit, []), "empty list"),
        (lambda fit: tq.plot.coefficients(fit, terms="severty"), "Did you mean 'severity'"),
        (lambda fit: tq.plot.coefficients(fit, max_terms=0), "max_terms"),
        (lambda fit: tq.plot.tuning(fit, step="first"), "step must be"),
        (lambda fit: tq.plot.residuals(fit, ax=plt.gca()), "2 panels, but ax holds 1"),
        (lambda fit: tq.plot.sources(fit, ax=plt.figure()), "must be matplotlib Axes"),
        (lambda fit: tq.plot.values(fit), "fit.compare"),
        (lambda fit: tq.plot.values(fit.evaluate(n_folds=2), difference=True), "several policies"),
        (lambda fit: tq.plot.regret({}), "run_episodes"),
        (lambda fit: tq.plot.regret(pd.DataFrame({"regret": [np.nan]})), "true_q"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(tq.TransQError, match=message):
        call(fit)


def test_a_target_only_fit_has_no_sources(fit_trial):
    with pytest.raises(tq.TransQError, match="no sources"):
        tq.plot.sources(fit_trial(method=tq.OLS()))


def test_without_matplotlib_the_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(tq.TransQError, match=r"\[plot\]"):
        tq.plot.coefficients(fit)
