import doctest
import os
import signal
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats
from support import clustered, dense_model, fit_of

import bayes_gzt as gzt
from bayes_gzt.runtime import runner

QUIET = {"seed": 3, "progress": False}


def test_results_do_not_depend_on_the_workers(sleep_fit):
    one, two = (sleep_fit.bootstrap(12, workers=workers, **QUIET).draws for workers in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert not one.equals(sleep_fit.bootstrap(12, seed=4).draws)


@pytest.mark.slow
def test_dask_survives_a_killed_worker_and_serves_the_search(tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def task(rng):
        value = rng.random()
        if value > 0.9 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.005)
        return value

    model = dense_model(clustered())
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, Client(cluster) as client:
        study = gzt.replicate(task, 80, client=client, **QUIET)
        searched = model.search(client=client, progress=False)
    assert marker.exists() and study.failures.empty
    assert study.table.equals(gzt.replicate(task, 80, workers=1, **QUIET).table)
    assert searched.table.equals(model.search(workers=1).table)


def test_failures_are_counted_with_their_reasons():
    model = dense_model(clustered())

    def task(rng):
        draw = rng.integers(3)
        return model.fit(max_iterations=50 * draw).coef if draw < 2 else 1 / 0

    with pytest.warns(gzt.GZTWarning, match=r"\d+ of 20 replicates failed"):
        study = gzt.replicate(task, 20, **QUIET)
    assert sorted([*study.table.index, *study.failures.index]) == list(range(20))
    assert set(study.failures.str.split(":").str[0]) == {"ConvergenceWarning", "ZeroDivisionError"}
    assert "correlation:gap(t)" in study.table
    with pytest.raises(RuntimeError, match="3 of 3 replicates failed.*ZeroDivisionError"):
        gzt.replicate(lambda rng: 1 / 0, 3)


def test_results_of_one_name_do_not_overwrite_each_other():
    with pytest.raises(RuntimeError, match="Several results are called 'a'"):
        gzt.replicate(lambda rng: pd.Series([1, 2], ["a", "a"]), 2)


def test_the_docstring_examples_run():
    failed, attempted = doctest.testmod(runner)
    assert attempted and not failed


def test_a_study_resumes(tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def task(rng):
        calls.append(1)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return {"a": rng.normal(), "b": np.nan}

    with pytest.raises(KeyboardInterrupt):
        gzt.replicate(task, 10, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-5])
    resumed = gzt.replicate(task, 10, checkpoint=path)
    assert len(calls) == 7 + 5 + 5  # the torn sixth is done again, and five are checked
    pd.testing.assert_frame_equal(
        resumed.table, gzt.replicate(task, 10, seed=resumed.seed).table, check_exact=True
    )
    before = path.read_bytes()
    with pytest.raises(ValueError, match="different study"):
        gzt.replicate(lambda rng: {"a": rng.random(), "b": np.nan}, 10, checkpoint=path)
    with pytest.raises(ValueError, match="made with seed"):
        gzt.replicate(task, 10, checkpoint=path, seed=1)
    assert path.read_bytes() == before


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n1,2")
    with pytest.raises(ValueError, match="not a checkpoint"):
        gzt.replicate(lambda rng: 1, 2, checkpoint=tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == "a,b\n1,2"


def test_a_bootstrap_draw_is_a_fit_to_resampled_clusters():
    data = clustered()
    chosen = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(0,))).choice(40, 40)
    resampled = pd.concat(
        [data[data["id"] == old].assign(id=new) for new, old in enumerate(chosen)]
    )
    np.testing.assert_allclose(
        dense_model(data).fit().bootstrap(1, **QUIET).draws.iloc[0],
        dense_model(resampled).fit().coef,
        atol=1e-5,
    )


def test_bootstrap_errors_are_near_the_robust_ones():
    fit = dense_model(clustered(n=200)).fit()
    np.testing.assert_allclose(
        fit.bootstrap(300, workers=1, **QUIET).table()["se"], fit.table("cr0")["se"], rtol=0.15
    )


def test_the_simulated_likelihood_ratio_follows_chi_squared():
    data = clustered(n=100)
    small, large = fit_of(data), fit_of(data[::-1], correlation="~ gap(t) + same(g)")
    test = gzt.bootstrap_lrt(small, large, 200, workers=1, **QUIET)
    assert stats.kstest(test.draws, stats.chi2(2).cdf).pvalue > 0.01
    assert test.statistic == gzt.lrt(small, large).statistic
    assert test.pvalue == pytest.approx(gzt.lrt(small, large).pvalue, abs=0.1)


def test_the_bootstrap_can_test_gaussian_against_t_errors():
    data = clustered(n=80)
    data["y"] = dense_model(data, family="t", df=3).simulate([0, 1, 0, 0, 0.3, 0], seed=1)
    test = gzt.bootstrap_lrt(fit_of(data), fit_of(data, family="t"), 49, workers=1, **QUIET)
    assert test.pvalue == 1 / 50 and 0.3 < (test.draws < 0.01).mean() < 0.9
