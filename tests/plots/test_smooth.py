"""Plots of smooths and shrunk terms show the numbers of `curve`, and of the correlogram."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from smooth_results import DATA, every_part, normal_posterior

import bayes_gzt as gzt


def test_each_level_has_its_curve_its_band_and_its_rug():
    data = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["t"] * 50, "D"))
    fit = gzt.Model("y ~ arm + s(day, by=arm, k=5)", data, cluster="id", correlation="~ 0").fit()
    ax = gzt.plots.smooth(fit, "s( day )", level=0.8, ax=Figure().subplots())
    for i, (arm, curve) in enumerate(fit.curve("day", level=0.8).groupby("by")):
        line, rug = ax.lines[2 * i : 2 * i + 2]
        np.testing.assert_allclose(line.get_ydata(), curve["estimate"])
        heights = ax.collections[i].get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose(heights.max(), curve["upper"].max())
        days = data.loc[data["arm"] == arm, "day"].sort_values().to_numpy()
        assert np.abs(rug.get_xdata() - days).max() < pd.Timedelta("1s")


def test_a_smooth_of_a_gap_lies_over_the_correlogram():
    fit = every_part()
    ax = gzt.plots.smooth(fit, "s(gap(t))", ax=Figure().subplots())
    table = gzt.correlogram(fit, "t", bins=12, ax=Figure().subplots()).table
    np.testing.assert_allclose(ax.lines[1].get_xydata(), table[["gap", "fitted"]])
    np.testing.assert_allclose(ax.lines[2].get_ydata().astype(float), table["mean"])


@pytest.mark.slow
def test_every_term_gets_a_panel():
    axes = gzt.plots.smooth(normal_posterior(every_part(), draws=30))
    plt.close(axes[0].figure)
    assert [ax.get_title() for ax in axes[:2]] == ["s(t) in mean", "shrink(site) in mean"]
    assert len(axes) == 6 and axes[-1].get_ylabel() == "correlation"
    assert [label.get_text() for label in axes[1].get_yticklabels()] == sorted(set(DATA["site"]))
    with pytest.raises(ValueError, match="one axes for each of"):
        gzt.plots.smooth(every_part(), ax=Figure().subplots())


def test_the_plot_of_coefficients_leaves_them_out():
    axes = gzt.plots.coefficients(every_part(), ax=Figure().subplots(3))
    assert [label.get_text() for ax in axes for label in ax.get_yticklabels()] == ["Intercept"] * 3
