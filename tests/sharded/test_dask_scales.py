"""Tests of shrunk terms on Dask, against those in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster
from shared_data import curved

import bayes_gzt as gzt

DATA = curved(n=30, rows=4)
HERE = {"protocol": "tcp://", "host": "127.0.0.1", "n_workers": 1, "threads_per_worker": 1}
HERE["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
# Several pieces, and a sample that leaves most clusters out.
SMALL = {"bayes-gzt.shards": 1, "bayes-gzt.piece-rows": 50, "bayes-gzt.sample-rows": 1}


@pytest.fixture(scope="module")
def frame():
    with dask.config.set(SMALL), LocalCluster(processes=False, **HERE) as cluster, Client(cluster):
        yield dd.from_pandas(DATA, npartitions=2)


def fit_of(mean, data, **options):
    return gzt.Model(f"y ~ {mean}", data, cluster="id", correlation="~ 0").fit(**options)


@pytest.mark.slow
@pytest.mark.parametrize("mean", ["t + shrink(site)", "s(t, k=5)"])
def test_a_scale_is_tested_as_in_memory(frame, mean, tmp_path):
    ours, local = (
        {name: fit_of(name, data, reml=True) for name in ("t", mean)} for data in (frame, DATA)
    )
    expected = pytest.approx(vars(gzt.lrt(*local.values())), rel=1e-5)
    assert vars(gzt.lrt(*ours.values())) == expected
    np.testing.assert_allclose(gzt.compare(ours), gzt.compare(local), atol=1e-5)
    paths = tmp_path / "small.gzt", tmp_path / "large.gzt"
    for fit, path in zip(ours.values(), paths, strict=True):
        fit.save(path)
    assert vars(gzt.lrt(*map(gzt.load, paths))) == expected


@pytest.mark.slow
def test_a_shrunk_factor_is_profiled_as_in_memory_and_is_no_ordinary_one(frame):
    ours, local = (fit_of("shrink(site)", data) for data in (frame, DATA))
    np.testing.assert_allclose(ours.profile("scale"), local.profile("scale"), rtol=1e-4)
    with pytest.raises(ValueError, match="not nested: the mean"):
        gzt.lrt(ours, fit_of("site", frame))
