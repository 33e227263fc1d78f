"""The report of generalised, zero-inflated, location-scale and crossed mixed models."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from report_pages import assert_states, command_page, page_of, study_of
from scipy import special, stats
from smooth_results import normal_posterior

import bayes_gzt as gzt
from bayes_gzt.inference.matrices import correlations_of
from bayes_gzt.report import correlation, means, methods, provenance, spread, unusual, zeros
from bayes_gzt.report.effects import Effects
from bayes_gzt.report.random_effects import RandomEffects
from bayes_gzt.report.study import Choices
from bayes_gzt.runtime.errors import silenced

ENDS = ["estimate", "lower", "upper"]


def simulated(n=40, m=6):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"id": np.arange(n * m) // m, "t": np.arange(n * m) % m})
    data["g"] = np.array(["a", "b"])[data["id"] % 2]
    data["item"] = (data["id"] + 2 * data["t"]) % 12
    own, scale, tightness = rng.normal(size=(3, n))[:, data["id"]]
    eta = 0.6 * (data["g"] == "b") - 0.2 * data["t"] + own
    data["sick"] = 1 * (rng.random(n * m) < special.expit(1.5 * eta))
    extra = rng.random(n * m) < np.where(data["g"] == "b", 0.4, 0.15)
    data["n"] = rng.poisson(np.exp(1.5 + eta / 2)) * ~extra
    noise = rng.normal(size=n * m)
    data["y"] = eta + np.exp(0.6 * scale) * noise
    share = special.expit(2.5 * tightness)
    data["coupled"] = np.sqrt(share) * own + np.sqrt(1 - share) * noise
    return data.assign(rt=eta + noise + rng.normal(size=12)[data["item"]])


DATA = simulated()
MODELS = {
    "glmm": ("sick ~ g + t + (1 | id)", {"family": "bernoulli"}),
    "copula": (
        "sick ~ g + (1 | id)",
        {"family": "bernoulli", "correlation": "~ ar1(t)", "points": 1},
    ),
    "zero": ("n ~ g + t + (1 | id)", {"family": "poisson", "zero": "~ g"}),
    "hurdle": ("n ~ g + t", {"family": "negbin", "hurdle": "~ g + (1 | id)"}),
    "variance": ("y ~ g + t + (1 | id)", {"variance": "~ 1 + (1 | id)"}),
    "correlation": ("coupled ~ g", {"correlation": "~ 1 + (1 | id)"}),
    "crossed": ("rt ~ g + t + (1 | id) + (1 | item)", {}),
    "laplace": ("sick ~ g + (1 | id) + (1 | item)", {"family": "bernoulli"}),
    "smooth": ("n ~ g + s(t, k=4) + (1 | id)", {"family": "poisson", "zero": "~ 1"}),
}


def data_for(name):
    return DATA[DATA["t"] < 3] if name == "copula" else DATA  # which is far slower


@cache
def fitted(name):
    formula, options = MODELS[name]
    with silenced():
        return gzt.Model(formula, data_for(name), **options).fit()


def test_conditional_odds_ratios_and_population_means_are_told_apart():
    fit = fitted("glmm")
    study = study_of(fit)
    assert not study.coefficients_are_marginal
    conditional = np.exp(fit.table().loc[("mean", "g[T.b]"), ENDS].to_numpy(float))
    assert_states(Effects(study).sentences()[0], conditional)
    beta, sd = fit.coef["mean"], fit.components().loc["sd(Intercept | id)", "estimate"]
    eta = beta["Intercept"] + 5 * beta["t"] + np.array([0, beta["g[T.b]"]])
    averages = [stats.norm(centre, sd).expect(special.expit) for centre in eta]
    overall = means.overall(study)
    np.testing.assert_allclose(overall.marginal.means.table.loc[5, "estimate"], averages, 1e-5)
    (text,) = overall.sentences()
    assert_states(text, [np.exp(np.diff(special.logit(averages)))[0]])
    assert "population averages" in text
    np.testing.assert_allclose(study.design.on_index(study.margins.mean)[[5, 11]], averages, 1e-5)


def test_the_zero_part_and_the_mean_with_its_zeros():
    fit = fitted("zero")
    study = study_of(fit)
    ratio = np.exp(fit.coef["mean", "g[T.b]"])
    of_counts = Effects(study).sentences()[0]
    assert "(without the extra zeros)" in of_counts
    assert_states(of_counts, [ratio])
    extra = special.expit(fit.coef["zero"].cumsum().to_numpy())
    probabilities, total = zeros.sentences(study)
    assert_states(probabilities, [*extra, np.exp(fit.coef["zero"].iloc[1])])
    assert_states(total, [100 * (DATA["n"] == 0).mean()])
    drawn = fit.simulate(1, size=400).eq(0).mean(axis=None)
    assert zeros.chances(study).mean() == pytest.approx(drawn, abs=0.005)
    overall = means.overall(study).sentences()[0]
    assert "(zeros included)" in overall
    assert_states(overall, [ratio * (1 - extra[1]) / (1 - extra[0])])


def test_a_few_pairs_stand_for_all_where_each_correlation_is_an_integral():
    fit = fitted("zero")
    study = study_of(fit)
    a, b = study.sample.pairs()
    every = correlations_of(study.likelihood, a, b)(study.inferred.phi)
    band = correlation._bands(study, correlation.PairSets(a, b, 0 * a, [""]), [0])[0]
    assert np.ptp(every) > 0.1 and band[0] == pytest.approx(every.mean(), abs=0.002)


def test_each_subject_has_its_own_standard_deviation():
    fit = fitted("variance")
    study = study_of(fit)
    (own,) = RandomEffects(study).own_values.values()
    effects = fit.effects().xs("Intercept in variance", level="term")
    logs = fit.coef["variance"].item() + effects["estimate"].to_numpy()
    order = np.argsort(list(map(int, own.labels)))
    expected = np.exp((logs + np.outer([0, -1.96, 1.96], effects["sd"])) / 2)
    np.testing.assert_allclose(own.band[:, order], expected, 1e-3)
    assert f"(id {logs.argmax()})" in RandomEffects(study).sentences()[1]
    sds = fit.components()["estimate"]
    inflation = np.exp(sds["sd(Intercept | id in variance)"] ** 2 / 2)
    whole = np.sqrt(sds["sd(Intercept | id)"] ** 2 + sds["sd(residual)"] ** 2 * inflation)
    assert_states(spread.sentences(study)[0], [whole])


@pytest.mark.slow
def test_each_subject_has_its_own_correlation():
    fit = fitted("correlation")
    (own,) = RandomEffects(study_of(fit)).own_values.values()
    entry = fit.coef["correlation"].item() + fit.effects()["estimate"].to_numpy()
    expected = np.expm1(6 * entry) / (np.exp(6 * entry) + 5)  # exp of a constant matrix, scaled
    np.testing.assert_allclose(own.band[0, np.argsort(list(map(int, own.labels)))], expected, 1e-4)


def test_crossed_factors_are_named_with_their_shares():
    fit = fitted("crossed")
    study = study_of(fit)
    components = fit.components()[ENDS]
    of_items = RandomEffects(study).sentences()[1]
    shown = [12, *components.loc["sd(Intercept | item)"], *100 * components.loc["icc(item)"]]
    assert_states(of_items, shown)
    assert "related if they share item" in correlation.sentences(study)[-1]
    assert study.summary.notes[-1] in study.explanations  # on the errors; it is no warning
    assert "influence of each id is not measured" in unusual.Unusual(study).sentences[-1]


def test_the_error_of_an_observed_mean_allows_for_groups_that_span_clusters():
    data = DATA.assign(site=DATA["id"] // 5)
    data["rt"] += data["site"] % 3
    study = study_of(gzt.Model("rt ~ 1 + (1 | id) + (1 | site)", data, cluster="id").fit())
    rows = np.arange(len(data))
    se = study.with_errors(study.likelihood.y, 0 * rows, rows)[1]
    assert se == pytest.approx(data.groupby("site")["rt"].mean().sem())


@pytest.mark.slow
def test_influence_in_a_glmm_against_a_refit():
    fit = fitted("glmm")
    first = unusual.influences(study := study_of(fit))[0]
    rest = DATA[DATA["id"] != int(study.cluster_name(first.cluster))]
    refit = gzt.Model(MODELS["glmm"][0], rest, family="bernoulli").fit()
    assert (refit.coef - fit.coef).iloc[first.term] == pytest.approx(first.change, rel=0.1)


PHRASES = {
    "glmm": ["generalised linear mixed model", "Gauss–Hermite quadrature with", "conditional on"],
    "copula": ["Gaussian copula", "given the random effects", "the Laplace approximation"],
    "zero": ["zero-inflated Poisson", "log-odds of an extra zero depended on g"],
    "hurdle": ["hurdle negative binomial", "and had a random intercept for each id"],
    "variance": ["location–scale", "exactly, and the others by adaptive"],
    "correlation": ["included a random intercept for each id"],
    "crossed": ["crossed id with item", "integrated out exactly"],
    "laplace": ["crossed id with item", "the Laplace approximation"],
    "smooth": ["a penalised spline in t", "the same for every observation"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_has_a_whole_page_and_a_call_that_gives_the_fit(tmp_path, name):
    fit = fitted(name)
    page = page_of(fit, tmp_path)
    assert not re.search("cannot be (shown|put)|not looked for|was not checked|nan", page.text)
    assert "Random effects" in page.headings
    assert ("Zeros" in page.headings) == MODELS[name][0].startswith("n ~")
    text = methods.paragraph(study := study_of(fit))
    assert all(phrase in text for phrase in PHRASES[name]), text
    code = provenance.python_call(study, Choices())
    assert ("points" in code) == ("points" in MODELS[name][1]) and "refined" not in code
    known = {"data": data_for(name)}
    with silenced():
        exec(code.rpartition("\n")[0], known)
    assert known["result"].loglik == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero", "crossed"])
def test_a_posterior(tmp_path, name):
    post = normal_posterior(fitted(name), draws=60)
    study = study_of(post)
    by_nuts = study.inferred.settings._replace(sampler="nutpie")
    study.inferred = replace(study.inferred, settings=by_nuts)
    assert "effects were sampled with" in methods._over_effects(study)[0]
    page = page_of(post, tmp_path)
    assert not re.search("cannot be (shown|put)|not looked for|points=", page.text)
    assert "Findings" in page.headings and "held at their posterior means" in page.text
    assert ("Share of zeros" in page.pieces) == (name == "zero")


@pytest.mark.slow
@pytest.mark.parametrize(
    "more, kind", [("", "for a typical id"), ("--population", "population av")]
)
def test_means_that_a_command_asks_for_are_named(tmp_path, capsys, more, kind):
    command = "fit --formula 'sick ~ g + (1 | id)' --family bernoulli --means g --scale response"
    page, printed = command_page(capsys, tmp_path, DATA, f"{command} {more}")
    assert f"These are {kind}" in page.section("Findings")[1]
    shown = " ".join(page.table("Adjusted mean")["Adjusted mean"])
    assert_states(shown, [row["estimate"] for row in printed["means"]])
