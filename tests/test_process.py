"""A call leaves the process as it found it, and does not depend on the compiler's cache."""

import importlib
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

import transq as tq


def analyse(number):
    trial = tq.datasets.load_trial()
    method = tq.TwoStep(Ridge(), Ridge()) if number % 3 == 0 else None
    fit = tq.qlearn(
        "Y ~ A1 * log(severity) + age", trial, action="A1", task="site", target="rural", method=method
    )
    return fit.predict(trial).sum().sum() + fit.evaluate(propensity="~ age", n_folds=2).value


def test_calls_from_several_threads_leave_warnings_and_blas_as_they_were():
    expected = [analyse(number) for number in range(3)] * 8
    with threadpool_limits(2, "blas"):
        filters, limits = list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(analyse, range(24))) == expected
        assert warnings.filters == filters
        assert [pool["num_threads"] for pool in threadpool_info()] == limits


def test_the_solvers_give_no_warning_to_hide():
    rng = np.random.default_rng(0)
    trial = (
        tq.datasets.load_trial()
        .eval("twin = age")
        .assign(twin=lambda d: d.twin + 1e-4 * rng.normal(size=len(d)))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = tq.qlearn(
            "Y ~ A1 * (age + twin)", trial, action="A1", method=tq.TransLasso.paper(lambda_target=1e-7)
        )
    assert fit.stage_table()["violation"].item() <= 1e-8


@pytest.mark.parametrize("fault", ["*.nbi", "*.nbc", "unwritable"])
def test_a_damaged_or_unwritable_cache_only_costs_a_compilation(fault, tmp_path, monkeypatch):
    code = "from transq.solvers.compiling import compiled\n\n@compiled\ndef double(x):\n    return 2 * x\n"
    (tmp_path / "kernel.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    module = importlib.reload(importlib.import_module("kernel"))
    assert module.double(1.0) == 2
    files = list((tmp_path / "cache").rglob("*.nb?" if fault == "unwritable" else fault))
    assert files
    for file in files:
        if fault == "unwritable":  # as root can write anywhere, a folder takes the file's place
            file.unlink()
            file.mkdir()
        else:
            file.write_bytes(file.read_bytes()[:40])
    assert importlib.reload(module).double(2.0) == 4
    assert bool(importlib.reload(module).double(2.0) and module.double.stats.cache_hits) == (
        fault != "unwritable"
    )


def test_the_user_is_told_once_that_the_solver_is_being_compiled(tmp_path):
    code = "from transq.solvers.compiling import compiled\n"
    code += "".join(f"@compiled\ndef {name}(x):\n    return x\n{name}(1.0)\n" for name in "fg")
    (tmp_path / "script.py").write_text(code)
    command, environment = (
        [sys.executable, tmp_path / "script.py"],
        os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
    )
    first, second = (
        subprocess.run(command, capture_output=True, text=True, env=environment, check=True) for _ in "12"
    )
    assert first.stderr.count("compiling") == 1
    assert first.stdout + second.stdout + second.stderr == ""
