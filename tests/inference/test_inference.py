import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import central_differences, clustered, dense_model, dense_moments, fit_of

import bayes_gzt as gzt


@pytest.mark.parametrize("options", [{}, {"link": "log"}, {"family": "t"}])
def test_observed_covariance_is_the_inverse_hessian(options):
    data = clustered(n=80)
    data["y"] = dense_model(data, family="t", df=4).simulate([5, 1, 0, 0.2, 0.3, -0.1], seed=0)
    fit = dense_model(data, **options).fit()
    hessian = central_differences(
        lambda theta: fit.model.loglik_and_score(theta)[1], fit.coef.to_numpy()
    )
    np.testing.assert_allclose(fit.cov("observed"), np.linalg.inv(-hessian), rtol=1e-4, atol=1e-8)


def test_cr0_for_all_parts_from_each_clusters_own_score():
    data = clustered(n=25, smallest=7, largest=9)
    fit = dense_model(data).fit()
    scores = np.array(
        [dense_model(rows).loglik_and_score(fit.coef)[1] for _, rows in data.groupby("id")]
    )
    bread = fit.cov().to_numpy()
    np.testing.assert_allclose(fit.cov("cr0"), bread @ scores.T @ scores @ bread, rtol=1e-6)


def test_cr2_and_its_degrees_of_freedom_against_dense_matrices():
    data = clustered(n=15).sort_values("id")
    fit = dense_model(data).fit()
    white = linalg.block_diag(
        *(
            np.linalg.inv(np.linalg.cholesky(dense_moments(r, fit.coef.to_numpy())[1]))
            for _, r in data.groupby("id")
        )
    )
    x, e = white @ np.column_stack([np.ones(len(data)), data["x"]]), white @ fit.residuals()
    bread = np.linalg.inv(x.T @ x)
    annihilator, members = np.eye(len(x)) - x @ bread @ x.T, data.groupby("id").indices.values()
    loadings = [
        linalg.fractional_matrix_power(annihilator[np.ix_(i, i)], -0.5).real @ x[i] @ bread[:, 1]
        for i in members
    ]
    variance = sum((loading @ e[i]) ** 2 for loading, i in zip(loadings, members, strict=True))
    g = np.array(
        [annihilator[:, i] @ loading for loading, i in zip(loadings, members, strict=True)]
    )
    row = fit.table("cr2").loc["mean", "x"]
    np.testing.assert_allclose(
        [row["se"] ** 2, row["df"]],
        [variance, np.trace(g @ g.T) ** 2 / ((g @ g.T) ** 2).sum()],
        rtol=1e-7,
    )


@pytest.mark.parametrize("part", ["formula", "variance", "correlation"])
def test_robust_errors_warn_of_a_dummy_in_one_cluster(part):
    data = clustered(smallest=5).assign(lone=lambda d: d["id"] == 3)
    data["y"] += 2 * data["lone"]
    fit = fit_of(data, **{part: "y ~ lone" if part == "formula" else "~ lone"})
    with pytest.warns(gzt.GZTWarning, match="'lone'.*one cluster only, 3"):
        fit.table("cr0" if part != "formula" else "cr2")


def test_wald_tests(sleep_fit):
    table = sleep_fit.table()
    for key in [("mean", "Days"), ("correlation", "gap(Days)")]:
        test = sleep_fit.wald(key)
        assert (test.statistic, test.pvalue) == pytest.approx(
            (table.loc[key, "statistic"] ** 2, table.loc[key, "pvalue"])
        )
    matrix = np.array([[0, 0, 0, 1, 0, 2], [0, 0, 0, 0, 1, 0]])
    away = matrix @ sleep_fit.coef - [0, 0.5]
    expected = away @ np.linalg.solve(matrix @ sleep_fit.cov("cr0").to_numpy() @ matrix.T, away)
    for contrast in (
        matrix,
        [{("variance", "Days"): 1, "gap(Days)": 2}, ("correlation", "Intercept")],
    ):
        test = sleep_fit.wald(contrast, [0, 0.5], cov="cr0")
        assert (test.statistic, test.df, test.pvalue) == pytest.approx(
            (expected, 2, stats.chi2.sf(expected, 2))
        )
    with pytest.raises(ValueError, match="linearly dependent"):
        sleep_fit.wald([matrix[0], 2 * matrix[0]])


def test_a_joint_test_of_the_mean_is_the_exact_f_test_of_repeated_measures(sleep):
    fit = gzt.Model("Reaction ~ C(Days)", sleep, cluster="Subject").fit(reml=True)
    test = fit.wald([("mean", f"C(Days)[T.{day}]") for day in range(1, 10)])
    y = sleep["Reaction"].to_numpy().reshape(18, 10)
    f = (
        18
        * y.mean(0).var(ddof=1)
        / (((y - y.mean(0) - y.mean(1)[:, None] + y.mean()) ** 2).sum() / 153)
    )
    assert (test.statistic / 9, test.df_denominator, test.pvalue) == pytest.approx(
        (f, 153, stats.f.sf(f, 9, 153)), rel=1e-3
    )


@pytest.mark.parametrize("reml", [False, True])
def test_profile_limits_lie_where_the_likelihood_ratio_is_critical(sleep_fit, reml):
    fit = sleep_fit.model.fit(reml=reml)
    table = fit.profile(level=0.9)
    assert len(table) == 6 - 2 * reml
    for key, row in table.iterrows():
        for end in ("lower", "upper"):
            assert gzt.lrt(
                fit.model.fit(reml=reml, fixed={key: row[end]}), fit
            ).pvalue == pytest.approx(0.1, rel=1e-4)
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()


def test_the_profile_of_df_is_open_when_gaussian_errors_fit():
    row = fit_of(clustered(3), family="t").profile("family").iloc[0]
    assert np.isfinite(row["lower"]) and row["upper"] == np.inf


def test_an_interval_for_rho_is_fishers_for_pairs():
    data = clustered(n=200, smallest=2, largest=2)
    fit = fit_of(data, "y ~ 1")
    alpha = fit.coef["correlation", "Intercept"]
    expected = np.tanh(alpha + np.array([0, -1, 1]) * stats.norm.ppf(0.975) / np.sqrt(200))
    np.testing.assert_allclose(fit.correlation_intervals(0).iloc[0], expected, rtol=1e-6)


def test_lrt_judges_by_content():
    data = clustered()
    large = fit_of(data, "y ~ poly(x, 2)", correlation="~ within(g) + gap(t)")
    expected = gzt.lrt(fit_of(data, correlation="~ same(g)"), large)
    other = (
        data.sample(frac=1, random_state=1)
        .reset_index(drop=True)
        .assign(id=lambda d: "s" + d["id"].astype(str))
    )
    for copy in (data.copy(), data.sample(frac=1, random_state=2), other):
        test = gzt.lrt(fit_of(copy, "y ~ I(2 * x)", correlation="~ same(g)"), large)
        assert (test.statistic, test.df) == pytest.approx((expected.statistic, 4))
    assert expected.pvalue == pytest.approx(stats.chi2.sf(expected.statistic, 4))
    assert gzt.lrt(fit_of(data, "y ~ offset(x)"), fit_of(data)).df == 1
    assert gzt.lrt(fit_of(data, family="t", df=4), fit_of(data, family="t")).df == 1


@pytest.mark.parametrize(
    "small, message",
    [
        (lambda d: fit_of(d[1:]), "different rows"),
        (lambda d: fit_of(d.assign(y=d["y"] + 1e-6)), "different responses"),
        (lambda d: fit_of(d.assign(id=d["id"] // 2)), "different clusters"),
        (lambda d: fit_of(d, "y ~ g"), "not nested: the mean"),
        (lambda d: fit_of(d.assign(x=d["x"] ** 2)), "not nested: the mean"),
        (lambda d: fit_of(d, "y ~ offset(t)"), "not nested: the mean"),
        (lambda d: fit_of(d, variance="~ t"), "not nested: the variance"),
        (lambda d: fit_of(d, correlation="~ gap(x)"), "not nested: the correlation"),
        (lambda d: fit_of(d, correlation="~ same(g)"), "not nested: the correlation"),
        (lambda d: fit_of(d, link="log"), "links differ"),
        (lambda d: fit_of(d, family="t", df=5), "distributions differ"),
        (lambda d: dense_model(d).fit(), "same model"),
        (lambda d: dense_model(d).update(formula="y ~ x + t").fit(), "smaller model first"),
        (lambda d: fit_of(d).model.fit(reml=True), "by REML and the other is not"),
        (lambda d: fit_of(d).model.fit(priors="default"), "has priors"),
        (lambda d: fit_of(d).model.fit(max_iterations=0), "did not converge"),
        (lambda d: fit_of(d).model, "two fits"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_lrt_refuses_with_the_reason(small, message):
    data = clustered()
    with pytest.raises((ValueError, TypeError), match=message):
        gzt.lrt(small(data), dense_model(data).fit())


def test_reml_and_boundary_refusals():
    model = dense_model(clustered())
    large = model.fit(reml=True)
    assert gzt.lrt(model.update(correlation="~ 1").fit(reml=True), large).df == 1
    for formula in ("y ~ 1", "y ~ I(2 * x)"):
        other = model.update(formula=formula, correlation="~ 1").fit(reml=True)
        with pytest.raises(ValueError, match="means differ"):
            gzt.lrt(other, large)
        with pytest.raises(ValueError, match="means differ"):
            gzt.compare({"a": other, "b": large})
    with pytest.raises(ValueError, match="boundary"):
        gzt.lrt(model.fit(), model.update(family="t").fit())


def test_compare(sleep_fit, sleep):
    fits = {"exchangeable": sleep_fit.model.update(correlation="~ 1").fit(), "gap": sleep_fit}
    table = gzt.compare(fits)
    assert list(table.index) == ["gap", "exchangeable"]
    assert table.loc["exchangeable", "delta_aic"] == pytest.approx(
        gzt.lrt(*fits.values()).statistic - 2
    )
    with pytest.raises(ValueError, match="Cannot compare 'less'.*different rows"):
        gzt.compare(fits | {"less": fit_of(sleep[1:], "Reaction ~ 1", cluster="Subject")})


def with_missing_t():
    data = clustered(n=80)
    return data.assign(t=data["t"].mask(data.index < 9))


def test_drop1_keeps_the_rows_and_the_margins():
    data = with_missing_t()
    fit = fit_of(data, "y ~ x * g", correlation="~ gap(t)")
    table = fit.drop1()
    assert table["df"].to_dict() == {("mean", "x:g"): 2, ("correlation", "gap(t)"): 1}
    expected = gzt.lrt(fit_of(data.dropna(), "y ~ x * g"), fit)
    assert table.loc[("correlation", "gap(t)"), "pvalue"] == pytest.approx(expected.pvalue)
    assert list(fit.model.fit(reml=True).drop1().index) == [("correlation", "gap(t)")]


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_search_against_fitting_every_model_by_hand(criterion):
    data = with_missing_t()
    data["y"] = 1 + data["y"].sub(3) * np.exp(data["x"] / 2)
    model = gzt.Model("y ~ x", data, cluster="id", variance="~ x * t", correlation="~ gap(t)")
    by_hand = pd.Series(
        {
            (v, c): getattr(fit_of(data.dropna(), variance=v, correlation=c), criterion)
            for v in ("~ 1", "~ x", "~ t", "~ x + t", "~ x + t + x:t")
            for c in ("~ 1", "~ gap(t)")
        }
    ).sort_values()
    found = model.search(criterion=criterion)
    assert found.method == "exhaustive"
    assert list(zip(found.table["variance"], found.table["correlation"], strict=True)) == list(
        by_hand.index
    )
    np.testing.assert_allclose(found.table[criterion], by_hand)
    stepwise = model.search(criterion=criterion, method="stepwise")
    assert (
        getattr(stepwise.best, criterion) == pytest.approx(by_hand.iloc[0])
        and len(stepwise.table) < 10
    )
    with pytest.raises(ValueError, match="REML cannot compare"):
        model.search("mean", reml=True)
