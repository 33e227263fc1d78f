from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import clustered, dense_model, fit_of

import bayes_gzt as gzt


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("within", [None, "g"])
def test_the_correlogram_against_a_loop_over_pairs(ax, within):
    data = clustered(n=60)
    fit, rows = dense_model(data).fit(), []
    e = fit.residuals("pearson")
    for cluster, members in data.groupby("id"):
        for key, group in members.groupby(within or "id"):
            for a, b in combinations(group.index, 2):
                rows.append(
                    (
                        f"{cluster} {key}",
                        abs(data["t"][a] - data["t"][b]),
                        e[a] * e[b],
                        fit.correlation(cluster).loc[a, b],
                    )
                )
    pairs = pd.DataFrame(rows, columns=["group", "gap", "mean", "fitted"])
    expected = (
        pairs.groupby([pd.cut(pairs["gap"], [0, 0.5, 1, 2]), "group"])
        .mean()
        .groupby(level=0)
        .mean()
    )
    found = gzt.correlogram(fit, "t", bins=[0, 0.5, 1, 2], within=within, ax=ax)
    assert list(found.table.index) == ["[0, 0.5]", "(0.5, 1]", "(1, 2]"] and found.ax is ax
    np.testing.assert_allclose(found.table[list(expected)], expected)


def test_the_empirical_gamma(ax, sleep_fit):
    table = gzt.correlogram(sleep_fit, "Days", kind="gamma", ax=ax).table
    e = sleep_fit.residuals("pearson").to_numpy().reshape(18, 10)
    np.testing.assert_allclose(table["gamma"], gzt.transform(np.corrcoef(e.T)))
    np.testing.assert_allclose(
        table["fitted"], sleep_fit.coef["correlation"] @ np.array([np.ones(45), table["gap"]])
    )
    with pytest.raises(ValueError, match="needs balanced data"):
        gzt.correlogram(fit_of(clustered()), "t", kind="gamma", ax=ax)


def test_under_t_errors_the_products_still_estimate_the_correlation(ax):
    data = clustered(n=3000)
    data["y"] = dense_model(data, family="t", df=2).simulate([0, 1, 0, 0, 0.4, -0.1], seed=1)
    table = gzt.correlogram(dense_model(data, family="t").fit(), "t", ax=ax).table
    assert len(table) == 5 and (abs(table["mean"] - table["fitted"]) < 3 * table["se"]).all()


def test_fitted_curves_show_the_fit(sleep_fit):
    one, two, three = Figure().subplots(3)
    r = sleep_fit.correlation(308).to_numpy()
    line = gzt.plots.correlation(sleep_fit, "Days", ax=one).lines[-1]
    np.testing.assert_allclose(line.get_ydata(), [np.diag(r, lag).mean() for lag in range(1, 10)])
    bars = gzt.plots.variance(sleep_fit, "Days", ax=two).collections[0].get_segments()
    np.testing.assert_allclose(
        bars[0][:, 1], sleep_fit.table().loc[("variance", "Intercept"), ["lower", "upper"]]
    )
    np.testing.assert_allclose(
        gzt.plots.matrix(sleep_fit, 308, ax=three).images[0].get_array()[0, 1:], r[0, 1:]
    )


@pytest.mark.parametrize("sampled", [False, True])
def test_every_plot_renders_with_labels_whatever_the_names(sampled):
    name = r"$\cost$ in_US$"
    data = clustered(n=25).rename(columns={"t": name}).replace({"g": {"b": "$^$"}})
    model = gzt.Model(
        "y ~ g", data, cluster="id", variance=f"~ g + `{name}`", correlation=f"~ gap(`{name}`)"
    )
    result = (
        model.sample(100, sampler="laplace", seed=1, progress=False)
        if sampled
        else model.update(family="t").fit()
    )
    for axes in (
        gzt.correlogram(result, name).ax,
        gzt.plots.correlation(result, name, split="g"),
        gzt.plots.variance(result, name),
        gzt.plots.variance(result, "g"),
        gzt.plots.matrix(result, 0, by="g"),
        gzt.plots.coefficients(result),
        gzt.plots.residuals(result),
    ):
        assert all(one.get_xlabel() and one.get_ylabel() for one in np.ravel(axes))
        np.ravel(axes)[0].figure.canvas.draw()
    plt.close("all")
