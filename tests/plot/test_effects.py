"""The forest plot and the plot against the bound draw the tables' numbers."""

import pytest
from numpy.testing import assert_allclose

import transq as tq


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_the_forest_has_each_group_and_task(fit):
    effects = fit.effects(by="female", bias=0.5)
    ax, tasks = tq.plot.effects(effects, stage=2), effects.by_task().loc[2]
    assert_allclose(drawn(ax, "target").get_xdata(), tasks.xs("rural", level="task")["estimate"])
    assert_allclose(drawn(ax, "with borrowing").get_xdata(), effects.table().loc[2, "estimate"])
    assert len(drawn(ax, "source").get_xdata()) == 9
    assert tq.plot.effects(effects).shape == (2,)


def test_the_interval_is_drawn_against_the_bound(fit):
    effects = fit.effects()
    ax = tq.plot.sensitivity(effects, stage=1, bounds=[0, 0.5, 2])
    expected = [fit.effects(bias=b).table()["estimate"].iloc[0] for b in (0, 0.5, 2)]
    assert_allclose(drawn(ax, "estimate").get_ydata(), expected)


def test_mistakes_are_named(fit, trial):
    with pytest.raises(tq.TransQError, match=r"fit.effects\(\)"):
        tq.plot.effects(fit)
    with pytest.raises(tq.TransQError, match="no group"):
        tq.plot.sensitivity(fit.effects(), group="men")
    with pytest.raises(tq.TransQError, match="no sources"):
        tq.plot.sensitivity(tq.qlearn("Y ~ A1", trial, action="A1").effects())


@pytest.mark.filterwarnings("ignore::transq.TransQWarning")
def test_a_coefficient_without_an_interval_is_not_drawn_as_exact(trial):
    data = trial.assign(twin=trial["age"].where(trial["site"] == "rural", trial["severity"]))
    boot = tq.qlearn("Y ~ A1 + age + twin", data, action="A1", task="site", target="rural").bootstrap(20)
    ax = tq.plot.coefficients(boot, stage=1)
    assert sum(line.get_label() == "no interval" for line in ax.lines) == 2
