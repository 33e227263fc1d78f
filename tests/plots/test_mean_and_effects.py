"""The fitted mean over the data, the random effects, and the other plots of mixed models."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from mixed_data import grouped
from scipy import special

import bayes_gzt as gzt


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, marker):
    """The points (n, 2) of each line with that marker."""
    return [line.get_xydata() for line in ax.lines if line.get_marker() == marker]


def test_each_level_has_its_own_line_band_and_rows(ax):
    data = gzt.datasets.orthodont().sample(frac=1, random_state=0)
    data.loc[data.index[:3], "distance"] = np.nan
    fit = gzt.Model("log(distance) ~ Sex * age", data, cluster="Subject").fit()
    gzt.plots.mean(fit, "age", "Sex", level=0.9, ax=ax)
    sexes = [text.get_text() for text in ax.get_legend().texts]
    for sex, line, dots, band in zip(
        sexes, drawn(ax, "None"), drawn(ax, "."), ax.collections, strict=True
    ):
        rows = data[data["Sex"] == sex].dropna()
        np.testing.assert_allclose(dots, rows[["age", "distance"]])
        new = {"age": line[:, 0], "Sex": [sex] * len(line)}
        expected = np.exp(fit.predict(new, interval="confidence", level=0.9))
        np.testing.assert_allclose(line[:, 1], expected["mean"])
        heights = band.get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose(heights.min(), expected["lower"].min(), rtol=1e-6)
    assert "transformed back" in ax.get_ylabel()


def test_a_glmm_shows_the_population_unless_asked(ax):
    data = grouped(n=40)
    fit = gzt.Model("successes ~ t + (1 | id)", data, family="binomial", trials=6).fit()
    intercept, slope, sd = fit.coef
    gzt.plots.mean(fit, "t", ax=ax)
    assert "population average" in ax.get_ylabel()
    np.testing.assert_allclose(drawn(ax, "o")[0][:, 1], data.groupby("t")["successes"].mean() / 6)
    gzt.plots.mean(fit, "t", population=False, data=False, ax=ax)
    assert "typical group" in ax.get_ylabel() and len(drawn(ax, "o")) == 1
    average, typical = drawn(ax, "None")
    eta = intercept + slope * typical[:, 0]
    u, weights = special.roots_hermitenorm(40)
    expected = np.average(special.expit(eta + sd * u[:, None]), 0, weights)
    np.testing.assert_allclose(average[:, 1], expected, rtol=1e-5)
    np.testing.assert_allclose(typical[:, 1], special.expit(eta))


def test_a_factor_gets_points_and_a_covariate_its_percentiles(ax):
    data = grouped(n=20)
    fit = gzt.Model("y ~ C(t) + x", data, cluster="id").fit()
    gzt.plots.mean(fit, "t", "x", ax=ax)
    for points, x in zip(
        drawn(ax, "s"), data["x"].quantile([0.1, 0.5, 0.9], "nearest"), strict=True
    ):
        np.testing.assert_allclose(points[:, 1], fit.predict({"t": range(4), "x": [x] * 4})["mean"])
    assert sum(map(len, drawn(ax, "."))) == len(data)
    with pytest.raises(ValueError, match="does not depend on 'id'"):
        gzt.plots.mean(fit, "x", "id", ax=ax)


def test_effects_keep_their_groups_in_every_panel(sleep):
    fit = gzt.Model("Reaction ~ Days + (Days | Subject)", sleep).fit()
    panels = gzt.plots.effects(fit, level=0.9, ax=Figure().subplots(1, 2))
    for panel, term in zip(panels, ["Intercept", "Days"], strict=True):
        subjects = [int(label.get_text()) for label in panel.get_yticklabels()]
        expected = fit.effects().xs(term, level="term").loc["Subject"].loc[subjects]
        np.testing.assert_allclose(drawn(panel, "o")[0][:, 0], expected["estimate"])
        widths = [np.ptp(segment[:, 0]) for segment in panel.collections[0].get_segments()]
        np.testing.assert_allclose(widths, 2 * special.ndtri(0.95) * expected["sd"])
    assert (np.diff(drawn(panels[0], "o")[0][:, 0]) > 0).all()
    with pytest.raises(ValueError, match="one axes for each"):
        gzt.plots.effects(fit, ax=panels[0])
    with pytest.raises(ValueError, match="Days"):
        gzt.plots.effects(fit, term="days")


@pytest.mark.slow
def test_a_posterior_with_many_groups():
    model = gzt.Model("y ~ x + (1 | id)", grouped(n=45))
    post = model.sample(sampler="laplace", draws=100, seed=1, progress=False)
    first, second = Figure().subplots(1, 2)
    gzt.plots.effects(post, ax=first)
    np.testing.assert_allclose(drawn(first, "o")[0][:, 0], np.sort(post.effects()["mean"]))
    line = drawn(gzt.plots.mean(post, "x", ax=second), "None")[0]
    np.testing.assert_allclose(line[:, 1], np.polyval(post.coef["mean"][::-1], line[:, 0]))


@pytest.mark.slow
def test_the_zero_part_and_a_typical_groups_variance_are_named(ax):
    data = grouped(n=30)
    fit = gzt.Model("sparse_count ~ x + (1 | id)", data, family="poisson", zero="~ t").fit()
    panels = gzt.plots.coefficients(fit, ax=Figure().subplots(2))
    assert [panel.get_ylabel() for panel in panels] == ["mean", "zero"]
    assert "population" in gzt.plots.residuals(fit, "mean", ax=ax).get_xlabel()
    fit = gzt.Model("y ~ x + (1 | id)", data, variance="~ t + (1 | id)").fit()
    assert "typical group" in gzt.plots.variance(fit, "t", ax=ax).get_ylabel()
    with pytest.raises(ValueError, match="'id'"):
        gzt.plots.variance(fit, "id", ax=ax)
