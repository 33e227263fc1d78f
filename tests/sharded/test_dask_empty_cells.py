"""Dropped columns and tests of terms on a Dask frame, against the local fit."""

import dask
import dask.dataframe as dd
import pytest
from dask_data import SMALL
from distributed import Client, LocalCluster
from mixed_trial import mixed_trial
from pandas.testing import assert_frame_equal

import bayes_gzt as gzt
from bayes_gzt.api.result import behind


@pytest.mark.slow
def test_an_empty_cell_is_dropped_and_every_row_weighs_the_hypotheses():
    data = mixed_trial().query("arm != 'placebo' or week != 2").reset_index(drop=True)
    here = {"protocol": "tcp://", "host": "127.0.0.1", "n_workers": 1, "threads_per_worker": 1}
    here["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(SMALL),
        LocalCluster(processes=False, **here) as cluster,
        Client(cluster),
    ):
        fits = []
        for frame in (data, dd.from_pandas(data, npartitions=3)):
            with pytest.warns(gzt.GZTWarning, match="aliased") as caught:
                model = gzt.Model("y ~ site + arm * C(week)", frame, cluster="id")
            assert len(caught) == 1
            fits.append(model.fit())
        local, sharded = fits
        assert len(behind(sharded).design.data) < len(data) / 2
        assert_frame_equal(sharded.table(), local.table(), rtol=1e-4)
        for kind in (1, 2, 3):
            assert_frame_equal(sharded.anova(type=kind), local.anova(type=kind), rtol=1e-4)
