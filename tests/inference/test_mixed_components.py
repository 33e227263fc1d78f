"""The components, profiles and summaries of mixed, crossed and zero-inflated models."""

import json
from pathlib import Path

import numpy as np
import pytest
from mixed_data import grouped
from scipy import special, stats

import bayes_gzt as gzt
from bayes_gzt.inference.components import Components
from bayes_gzt.inference.summary import Summary

PEER = json.loads((Path(__file__).parents[1] / "peers" / "mixed_tests.json").read_text())
DATA = grouped(1, 40, 6)
FEW = grouped(2, 16, 4)
ENDS = ["lower", "upper"]


def fit(formula, data=FEW, **options):
    return gzt.Model(formula, data, **options).fit()


def said(result):
    return " ".join(result.summary().split())


def test_profiles_of_crossed_terms_are_lme4s():
    crossed = fit("y ~ x + (1 | id) + (1 | item)", DATA)
    ours = [crossed.components(method="profile")[ENDS][:3], crossed.profile("mean")[ENDS]]
    np.testing.assert_allclose(np.vstack(ours), PEER["profiles"]["crossed"], atol=2e-4)


def test_profiles_of_a_binary_model_are_glmers():
    binary = fit("event ~ x + (1 | id)", DATA, family="bernoulli")
    table = binary.components(method="profile")
    ours = np.vstack([table[ENDS][:1], binary.profile("mean")[ENDS]])
    np.testing.assert_allclose(ours, PEER["profiles"]["binary"], atol=1e-3)
    np.testing.assert_allclose(binary.profile("random")[ENDS], ours[:1], atol=1e-5)
    variance, icc = table.iloc[0, :3].astype(float) ** 2, table.loc["icc(id, latent)"][:3]
    np.testing.assert_allclose(icc.astype(float), variance / (variance + np.pi**2 / 3), atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood is integrated")
def test_profiles_with_extra_zeros_are_glmmtmbs():
    counts = fit("sparse_count ~ x + (1 | id)", DATA, family="poisson", zero="~ 1", points=1)
    *of_mean, logit, log_sd = PEER["profiles"]["counts"]
    np.testing.assert_allclose(counts.profile(["mean", "zero"])[ENDS], [*of_mean, logit], atol=2e-3)
    table = counts.components(method="profile")
    assert table.index.tolist() == ["sd(Intercept | id)", "share(extra zeros)"]
    np.testing.assert_allclose(table[ENDS], [np.exp(log_sd), special.expit(logit)], atol=2e-3)


@pytest.mark.parametrize(
    ("link", "latent"),
    [("logit", stats.logistic), ("probit", stats.norm), ("cloglog", stats.gumbel_l)],
)
def test_a_latent_icc_has_the_variance_of_its_link(link, latent):
    ordinal = fit("level ~ x + (1 | id)", family="ordinal", link=link, variance="~ g")
    sd, icc = ordinal.components()["estimate"]
    residual = latent.var() * np.exp(2 * ordinal.coef["variance", "g"] * FEW["g"]).mean()
    assert icc == pytest.approx(sd**2 / (sd**2 + residual))


def test_an_icc_averages_over_each_groups_own_variance():
    table = fit("y ~ x + (1 | id)", DATA, variance="~ 1 + (1 | id)").components()["estimate"]
    spread = table["sd(Intercept | id in variance)"]
    residual = stats.lognorm(spread, scale=table["sd(residual)"] ** 2).mean()
    between = table["sd(Intercept | id)"] ** 2
    assert spread > 0.2
    assert table["icc(id)"] == pytest.approx(between / (between + residual))


def test_many_draws_at_once_give_each_ones_components():
    model = gzt.Model(
        "y ~ x + (x | id)", FEW, variance="~ g + (x | id)", correlation="~ ar1(t) + (1 | id)"
    )
    design = model._design
    components = Components(design)
    draws = np.random.default_rng(0).normal(0, 0.5, (3, design.blocks.size))
    each = [[component.value for component in components(phi)] for phi in draws]
    np.testing.assert_allclose(components.values(draws), each)
    theta = dict(zip(design.index.get_level_values(1), design.to_data @ draws[0], strict=True))
    below, pivot = (theta[f"cholesky(x, {c} | id in variance)"] for c in ("Intercept", "x"))
    values = dict(zip(components.names, each[0], strict=True))
    assert values["sd(x | id in variance)"] == pytest.approx(np.hypot(below, pivot))
    correlation = values["cor(Intercept, x | id in variance)"]
    assert abs(correlation) == pytest.approx(abs(below) / np.hypot(below, pivot))
    assert "sd(Intercept | id in correlation)" in values


def test_no_extra_zeros_is_a_boundary_with_a_profile_interval():
    data = DATA.assign(n=np.random.default_rng(0).binomial(6, 0.3, len(DATA)))
    model = gzt.Model("n ~ 1", data, cluster="id", correlation="~ 0", family="poisson", zero="~ 1")
    free = model.fit()
    estimate, lower, upper, boundary = free.components().loc["share(extra zeros)"]
    assert (estimate, lower, boundary) == (0, 0, True)
    held = model.fit(fixed={("zero", "Intercept"): special.logit(upper)})
    assert 2 * (free.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    assert "on the boundary: there are no extra zeros" in said(free)
    assert gzt.lrt(model.update(zero=None).fit(), free).pvalue == 1


@pytest.mark.parametrize("reference", ["narrow", "wide"])
def test_a_dispersion_of_zero_in_one_level_has_its_own_profile(reference):
    rng = np.random.default_rng(0)
    narrow = DATA["g"] == 0
    counts = np.where(narrow, rng.binomial(8, 0.4, 240), rng.negative_binomial(2, 0.4, 240))
    data = DATA.assign(n=counts, f=np.where(narrow, "narrow", "wide"))
    options = {"cluster": "id", "correlation": "~ 0", "family": "negbin"}
    levels = {"f": sorted(["narrow", "wide"], key=reference.__ne__)}
    both = fit("n ~ f", data, variance="~ f", levels=levels, **options)
    table = both.components(method="profile")
    for level, rows in data.groupby("f"):
        alone = fit("n ~ 1", rows, **options).components(method="profile").iloc[0]
        ours = table.loc[f"dispersion(response | f={level})"]
        np.testing.assert_allclose(ours.astype(float), alone.astype(float), rtol=1e-3)
    assert "the dispersion is zero in some rows" in said(both)


def test_a_variance_of_zero_in_any_part_is_a_boundary():
    data = FEW.assign(even=FEW["id"] + FEW["t"])
    own = fit("even ~ 1 + (1 | id)", data, variance="~ 1 + (1 | id)")
    table = own.components()
    assert table.index[table["boundary"]].tolist() == ["sd(Intercept | id in variance)"]
    upper = table.loc["sd(Intercept | id in variance)", "upper"]
    held = own.model.fit(fixed={"sd(Intercept | id in variance)": upper})
    assert 2 * (own.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-2)
    assert "the variance of (1 | id) in variance is zero" in said(own)


SUMMARIES = [
    (
        "count ~ x + (1 | id)",
        {"family": "poisson"},
        ["Rate ratios (conditional", "are conditional", "adaptive quadrature"],
        ["are marginal", "icc", "copula", "Groups", "correlations"],
    ),
    (
        "amount ~ x + (1 | id)",
        {"family": "gamma", "correlation": "~ ar1(t)"},
        ["normal scores, given the random effects", "joins the rows given the effects"],
        ["are marginal"],
    ),
    (
        "sparse_count ~ x",
        {"family": "poisson", "zero": "~ x", "cluster": "id", "correlation": "~ 0"},
        ["Extra zeros ~ x", "Extra zeros (logit", "Rate ratios (apart from the", "are marginal"],
        ["are conditional"],
    ),
    (
        "count ~ x",
        {"family": "poisson", "hurdle": "~ 1 + (1 | id)"},
        ["Hurdle ~ 1 + (1 | id)", "before the zeros are cut off", "id in zero", "are conditional"],
        ["ratios", "are marginal"],
    ),
    (
        "level ~ x",
        {"family": "ordinal", "variance": "~ (1 | id)"},
        ["are conditional"],
        ["ratios", "icc"],
    ),
    (
        "amount ~ x",
        {"family": "gamma", "variance": "~ (1 | id)"},
        ["are marginal", "variance that is shown is a typical group's", "Ratios of means"],
        ["are conditional"],
    ),
    (
        "floored ~ x + (1 | id)",
        {"censored": "side"},
        ["are marginal", "without censoring", "icc(id)"],
        ["are conditional"],
    ),
    (
        "y ~ x + (1 | item) + (1 | id)",
        {},
        ["16 clusters of id", "5 of item; 16 of id (those of item span the", "icc(item)"],
        ["Integration", "correlations"],
    ),
    (
        "count ~ x + (1 | item) + (1 | id)",
        {"family": "poisson"},
        ["Integration Laplace's method", "span the clusters"],
        [],
    ),
    ("y ~ x + (1 | site/id)", {}, ["4 clusters of site", "Groups 4 of site; 16 of site:id"], []),
]


@pytest.mark.parametrize(("formula", "options", "present", "absent"), SUMMARIES)
def test_a_summary_says_what_the_model_is(formula, options, present, absent):
    summary = fit(formula, **options).summary().content
    text = " ".join(Summary(summary._replace(notes=summary.notes[:2])).split())
    text = text.partition("The covariance")[0]
    assert [words for words in present if words not in text] == []
    assert [words for words in absent if words in text] == []


@pytest.mark.slow
def test_smooths_of_the_mean_and_the_zeros_are_shown_beside_random_terms():
    rng = np.random.default_rng(0)
    data = grouped(4, 40, 8)
    mean = np.exp(1 + np.sin(2 * data["x"]) + 0.5 * rng.normal(size=40)[data["id"]])
    kept = rng.random(len(data)) > special.expit(data["t"] / 2 - 3)
    data["n"] = rng.poisson(mean) * kept
    smooth = fit("n ~ s(x) + (1 | id)", data, family="poisson", zero="~ s(t, k=4)")
    table = smooth.smooths()
    assert table.loc[("mean", "s(x)"), "edf"] > 4
    assert table.loc["zero", "edf"].item() < 2.5
    assert (table["pvalue"] < 1e-3).all()
    x = np.array([-1.0, 0.0, 1.0])
    curve = smooth.curve("s(x)", at=x)
    assert (np.abs(curve["estimate"] - 1 - np.sin(2 * x)) < curve["upper"] - curve["lower"]).all()
    assert "s(t, k=4) in zero" in said(smooth)
