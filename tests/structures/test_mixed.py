"""Random terms and named structures, against lme4, nlme, glmmTMB, mmrm and dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
from peer_data import growth
from scipy import linalg, stats
from support import ROOT, correlation_from, gaps, reference

import bayes_gzt as gzt
from bayes_gzt.cli import main

PEERS = json.loads((ROOT / "tests/peers/mixed.json").read_text())
DATA = growth()


def model_of(formula="y ~ t", data=DATA, cluster="id", **options):
    return gzt.Model(formula, data, cluster=cluster, **options)


@pytest.mark.parametrize("name", PEERS["fits"])
def test_against_r(name):
    """The tolerances are those at which the peers' optimisers stop."""
    entry = PEERS["fits"][name]
    fit = model_of(**entry["model"]).fit(reml=entry["reml"])
    table, components = fit.table().loc["mean"], fit.components()["estimate"]
    assert -1e-8 < fit.loglik - entry["loglik"] + 1e-7 < 1e-6
    np.testing.assert_allclose(table["estimate"], entry["mean"], rtol=1e-4)
    if "mean_se" in entry:
        np.testing.assert_allclose(table["se"], entry["mean_se"], rtol=1e-4)
    if "structure" in entry:
        found = components.filter(regex="^(rho|range|nugget)")
        np.testing.assert_allclose(found, entry["structure"], rtol=1e-3)
    else:
        np.testing.assert_allclose(table["df"], entry["df"], rtol=1e-4)
        found = components.filter(regex="^(sd|cor)")
        np.testing.assert_allclose(np.sort(found), np.sort(entry["components"]), rtol=1e-5)
        effects = fit.effects()
        np.testing.assert_allclose(np.sort(effects["estimate"]), entry["effects"], atol=1e-5)
        np.testing.assert_allclose(np.sort(effects["sd"]), entry["effect_sds"], rtol=1e-5)


def test_the_sixteen_reference_fits_in_shuffled_order(shared):
    entries = reference("structures")
    assert len(entries) == 16
    for name, entry in entries.items():
        data = pd.read_csv(shared / "data" / entry["file"]).sample(frac=1, random_state=0)
        fit = model_of(data=data, **entry["model"]).fit(reml=entry["reml"])
        assert abs(fit.loglik - entry["loglik"]) < 1e-8, name
        np.testing.assert_allclose(fit.se["mean"], entry["mean_se"], rtol=1e-5, err_msg=name)
        if "effects_of_308" in entry:
            df, effects = fit.table().loc["mean", "df"], fit.effects().loc["id", 308]
            np.testing.assert_allclose(df, entry["satterthwaite_df"], rtol=1e-5)
            np.testing.assert_allclose(effects["estimate"], entry["effects_of_308"], rtol=1e-5)


def test_the_profile_of_an_sd_is_lme4s():
    found = model_of("y ~ t + (1 | id)").fit().profile("random")
    np.testing.assert_allclose(found.iloc[0, 1:], PEERS["profile_of_sd"], rtol=1e-4)


COMPOSITE = {
    "formula": "y ~ t + (t | id)",
    "variance": "~ t",
    "correlation": "~ exponential(t, nugget=True) + same(rater)",
}
THETA = {
    "mean": [0.1, 0.5],
    "variance": [0.4, 0.05],
    "correlation": [0.2],
    "structure": [np.log(2), -1.0],
    "random": [1.1, 0.1, 0.2],
}


def dense(rows):
    """The mean and Σ of one cluster under COMPOSITE and THETA, from the model's definition."""
    x, root = np.column_stack([np.ones(len(rows)), rows["t"]]), np.array([[1.1, 0], [0.1, 0.2]])
    base = np.exp(-gaps(rows["t"]) / 2) / (1 + np.exp(-1.0))
    np.fill_diagonal(base, 1)
    rater = rows["rater"].to_numpy(str)
    r = correlation_from(linalg.logm(base) + 0.2 * (rater == rater[:, None]))
    sd = np.exp(x @ THETA["variance"] / 2)
    return x @ THETA["mean"], x @ root @ root.T @ x.T + r * np.outer(sd, sd), x @ root, root


@pytest.mark.parametrize("df", [None, 5.0])
def test_the_composite_model_is_its_definition(df):
    data = DATA[DATA["id"] < 12]
    data = data.assign(y=data["y"].mask(data.index % 6 == 0))
    options = {"family": "t", "df": df} if df else {}
    fit = model_of(data=data, missing="marginalize", **COMPOSITE, **options).fit(fixed=THETA)
    loglik, predicted = 0, fit.predict(data[data["y"].isna()], given=data)
    for name, rows in data.groupby("id"):
        (mean, scale, loadings, root), seen = dense(rows), rows["y"].notna().to_numpy()
        np.testing.assert_allclose(fit.scale_matrix(name), scale, rtol=1e-9)
        sd = np.sqrt(np.diag(scale))
        np.testing.assert_allclose(fit.correlation(name), scale / np.outer(sd, sd), rtol=1e-9)
        np.testing.assert_allclose(fit.predict(rows)["sd"], sd * np.sqrt(5 / 3 if df else 1))
        block, e = scale[np.ix_(seen, seen)], (rows["y"] - mean).to_numpy()[seen]
        np.testing.assert_allclose(fit.residuals("pearson")[rows.index[seen]], e / sd[seen])
        law = (
            stats.multivariate_t(shape=block, df=df) if df else stats.multivariate_normal(cov=block)
        )
        loglik, quad = loglik + law.logpdf(e), e @ np.linalg.solve(block, e)
        np.testing.assert_allclose(fit.mahalanobis().loc[name, "squared_distance"], quad)
        factor = (df + quad) / (df + len(e) - 2) if df else 1
        for cross, own, centre, found in [
            (
                scale[np.ix_(~seen, seen)],
                np.diag(scale)[~seen],
                mean[~seen],
                predicted.loc[rows.index[~seen]],
            ),
            (root @ loadings[seen].T, np.diag(root @ root.T), 0, fit.effects().loc["id", name]),
        ]:
            weights = np.linalg.solve(block, cross.T).T
            np.testing.assert_allclose(found.iloc[:, 0], centre + weights @ e, rtol=1e-8)
            np.testing.assert_allclose(found["sd"] ** 2, factor * (own - (weights * cross).sum(1)))
    np.testing.assert_allclose(fit.loglik, loglik, rtol=1e-11)


def test_whitened_residuals_of_a_mixed_model_are_uncorrelated():
    data = DATA[DATA["id"] == 0].drop(columns="id")
    data = pd.DataFrame({"id": range(6000)}).merge(data, how="cross")
    data["y"] = model_of(data=data, **COMPOSITE).simulate(THETA, seed=0)
    expected, by_cluster = dense(DATA[DATA["id"] == 0])[1], (6000, -1)
    np.testing.assert_allclose(
        np.cov(data["y"].to_numpy().reshape(by_cluster).T), expected, rtol=0.08
    )
    white = model_of(data=data, **COMPOSITE).fit(fixed=THETA).residuals("whitened").to_numpy()
    np.testing.assert_allclose(
        np.cov(white.reshape(by_cluster).T), np.eye(len(expected)), atol=0.05
    )


def test_toeplitz_and_antedependence_are_their_definitions():
    rows = DATA[DATA["id"] == DATA.groupby("id").size().idxmax()]
    assert len(rows) == 7
    fit = model_of(correlation="~ toeplitz(visit)").fit()
    matrix = fit.correlation(rows["id"].iloc[0]).to_numpy()
    np.testing.assert_allclose(matrix, linalg.toeplitz([1, *fit.components()["estimate"][1:]]))
    for lag, z in enumerate(fit.coef["structure"], 1):
        p = np.linalg.inv(matrix[: lag + 1, : lag + 1])
        np.testing.assert_allclose(-p[0, -1] / np.sqrt(p[0, 0] * p[-1, -1]), np.tanh(z))
    fit = model_of(correlation="~ antedependence(visit)").fit()
    steps = np.append(0, np.log(fit.components()["estimate"][1:]).cumsum())
    np.testing.assert_allclose(fit.correlation(rows["id"].iloc[0]), np.exp(-gaps(steps)))


def test_by_gives_each_level_its_own_fit():
    both = model_of("y ~ arm * t", variance="~ arm", correlation="~ ar1(visit, by=arm)").fit()
    each = [model_of(data=d, correlation="~ ar1(visit)").fit() for _, d in DATA.groupby("arm")]
    np.testing.assert_allclose(both.loglik, sum(fit.loglik for fit in each), rtol=1e-11)
    expected = [fit.components().loc["rho"].iloc[:3] for fit in each]
    found = both.components().loc[["rho[a]", "rho[b]"]].iloc[:, :3]
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-5)


def test_a_lag_counts_levels_even_if_no_used_row_has_one():
    data = DATA.assign(
        y=DATA["y"].mask(DATA["visit"] == 3), week="week " + DATA["visit"].astype(str)
    )
    by_name, by_number = (model_of(data=data, correlation=f"~ ar1({v})") for v in ("week", "visit"))
    np.testing.assert_allclose(by_name.fit().loglik, by_number.fit().loglik, rtol=1e-12)
    doubled = data.assign(week="week " + (2 * data["visit"]).astype(str))  # week 10 follows week 8
    by_label = model_of(data=doubled, correlation="~ ar1(week)")
    np.testing.assert_allclose(by_label.fit().loglik, by_number.fit().loglik, rtol=1e-12)


def test_negative_correlations():
    for structure, rho in (("ar1(visit)", -0.6), ("exchangeable()", -0.12)):
        model = model_of(correlation=f"~ {structure}")
        y = model.simulate({"mean": 0, "variance": 0, "structure": np.arctanh(rho)}, seed=0)
        found = model_of(data=DATA.assign(y=y), correlation=f"~ {structure}").fit().components()
        assert found.loc["rho", "lower"] < rho < found.loc["rho", "upper"] < 0


@pytest.mark.parametrize("origin, unit", [(2000, 1), (0, 1e5), (-3, 1e-4)])
def test_units_and_origins_do_not_matter(origin, unit):
    options = {"formula": "y ~ t + (t | id)", "correlation": "~ exponential(t)"}
    plain = model_of(**options).fit()
    moved = model_of(
        data=DATA.assign(t=origin + unit * DATA["t"], y=1e3 * DATA["y"]), **options
    ).fit()
    np.testing.assert_allclose(moved.loglik + len(DATA) * np.log(1e3), plain.loglik, atol=1e-6)
    found, expected = (
        fit.components().loc["range"].iloc[:3].astype(float) for fit in (moved, plain)
    )
    np.testing.assert_allclose(found, unit * expected, rtol=1e-3)


def test_large_clusters_with_random_slopes_need_no_dense_matrix():
    rng, m = np.random.default_rng(0), 5000
    data = pd.DataFrame({"id": np.repeat(np.arange(8), m), "t": np.tile(rng.normal(size=m), 8)})
    data["y"] = rng.normal(size=8)[data["id"]] * data["t"] + rng.normal(size=(8, 1)).repeat(m)
    data["y"] += rng.normal(size=len(data))
    table = model_of("y ~ t + (t | id)", data).fit(reml=True).table().loc[("mean", "t")]
    slopes = [np.polyfit(rows["t"], rows["y"], 1)[0] for _, rows in data.groupby("id")]
    np.testing.assert_allclose(
        table[["estimate", "se", "df"]], [np.mean(slopes), stats.sem(slopes), 7], rtol=1e-4
    )


def test_the_default_correlation_follows_the_random_terms():
    model = model_of("y ~ t + (1 | id)")
    assert list(model.terms.get_level_values("part")) == ["mean", "mean", "variance", "random"]
    assert ("correlation", "Intercept") in model.update(formula="y ~ t").terms
    assert ("correlation", "Intercept") not in model_of(correlation="~ ar1(visit) + gap(t)").terms
    assert ("correlation", "Intercept") in model_of(correlation="~ 1 + ar1(visit)").terms


def test_selection_covers_random_terms_and_structures():
    fit = model_of("y ~ t + (t | id)", correlation="~ ar1(visit) + same(rater)").fit(reml=True)
    table = fit.drop1()
    smaller = {
        ("correlation", "same(rater)"): {"correlation": "~ ar1(visit)"},
        ("structure", "ar1(visit)"): {"correlation": "~ 0 + same(rater)"},
        ("random", "t | id"): {"formula": "y ~ t + (1 | id)"},
    }
    assert list(table.index) == list(smaller)
    for key, changes in smaller.items():
        test = gzt.lrt(fit.model.update(**changes).fit(reml=True), fit)
        np.testing.assert_allclose(table.loc[key, ["df", "pvalue"]], [test.df, test.pvalue])
    found = model_of("y ~ t + (1 | id)", correlation="~ ar1(visit)").search(
        ["random", "correlation"], workers=1, progress=False
    )
    assert len(found.table) == 4
    np.testing.assert_allclose(found.best.aic, found.table["aic"][0])


@pytest.mark.parametrize(
    "options, message",
    [
        (
            {"formula": "y ~ t + (1 | id)", "correlation": "~ exchangeable()"},
            r"exchangeable\(\) and \(1 \| id\)",
        ),
        ({"formula": "y ~ t + (1 | id) + (t | id)"}, r"redundant: \(1 \| id\) and \(t \| id\)"),
        ({"formula": "y ~ t + (1 | id:visit)"}, r"the residual variance and \(1 \| id:visit\)"),
        ({"formula": "y ~ t + (arm | id)"}, r"cannot determine .* in \(arm \| id\)"),
        (
            {
                "correlation": "~ exchangeable() + pair(visit)",
                "missing": "marginalize",
                "data": DATA.groupby("id").filter(lambda rows: len(rows) == 7),
            },
            r"pair\(visit\) and exchangeable",
        ),
        ({"formula": "y ~ t * (1 | id)"}, "added on its own"),
        ({"formula": "y ~ t + (0 | id)"}, "needs an effect"),
        ({"formula": "y ~ t + (1 | idd)"}, "Did you mean 'id'"),
        ({"formula": "y ~ ar1(visit)"}, "in the correlation formula"),
        ({"correlation": "~ ar1(visit) + exchangeable()"}, "takes one"),
        ({"correlation": "~ arm:ar1(visit)"}, "by=group"),
        ({"correlation": "~ ar1(t)"}, r"whole steps.*exponential\(t\)"),
        ({"correlation": "~ ar1(visit // 2)"}, "cluster 0.*correlation of 1"),
        ({"correlation": "~ exponential(visit // 2)"}, "add nugget=True"),
        ({"correlation": "~ exponential(t, nuget=True)"}, "Did you mean 'nugget'"),
        ({"correlation": "~ exponential(gap(t))"}, "not pair terms"),
        ({"correlation": "~ exponential(rater)"}, "needs numbers"),
        ({"correlation": "~ exchangeable(id)"}, r"write it as exchangeable\(\)"),
        ({"correlation": "~ matern(t, nu=1)"}, "1.5 or 2.5"),
        ({"correlation": "~ ar1(visit, by=rater)"}, "constant in a cluster"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        model_of(**options)


def test_a_smooth_structure_without_a_nugget_says_that_it_is_singular():
    data = DATA.assign(y=np.sin(DATA["id"] + DATA["t"] / 9))
    with pytest.warns(gzt.ConvergenceWarning, match="singular.*nugget=True"):
        assert not model_of("y ~ 1", data, correlation="~ gaussian(t)").fit().converged


def test_the_command_line_gives_components_and_effects(tmp_path, capsys):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    entry, effects = PEERS["fits"]["slope"], tmp_path / "effects.csv"
    arguments = ["--formula", entry["model"]["formula"], "--cluster", "id", "--reml", "--json"]
    assert main(["fit", str(tmp_path / "data.csv"), *arguments, "--effects-csv", str(effects)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["correlation"] == "~ 0"
    estimates = [row["estimate"] for row in found["components"][:4]]
    np.testing.assert_allclose(estimates, entry["components"], rtol=1e-5)
    np.testing.assert_allclose(
        np.sort(pd.read_csv(effects)["estimate"]), entry["effects"], atol=1e-5
    )


def test_crossed_factors_in_one_cluster_are_the_two_way_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = np.round(2 * rng.normal(size=(24, 1)) + 2 * rng.normal(size=6) + rng.normal(size=(24, 6)))
    y = np.clip(y, *np.quantile(y, [0.1, 0.9], method="nearest"))  # so that every value repeats
    a, b = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"y": y.ravel(), "a": a, "b": b, "id": 0})
    found = model_of("y ~ (1 | a) + (1 | b)", data).fit(reml=True).components()["estimate"][:3]
    error = ((y - y.mean(0) - y.mean(1)[:, None] + y.mean()) ** 2).sum() / (23 * 5)
    expected = [y.mean(1).var(ddof=1) - error / 6, y.mean(0).var(ddof=1) - error / 24, error]
    np.testing.assert_allclose(found**2, expected, rtol=1e-5)


def test_a_formula_on_wide_data_is_told_how_to_reshape():
    with pytest.raises(ValueError, match="not a column.*to_long"):
        model_of(data=pd.DataFrame({"id": [1, 2], "week0": 1.0, "week4": 2.0, "week8": 3.0}))
