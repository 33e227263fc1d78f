"""Every row of docs/from-r.md, against the figures of `peers/translations.R`."""

import json
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from portable_data import clinic
from support import ROOT

import bayes_gzt as gzt

PAGE = (ROOT / "docs/from-r.md").read_text(encoding="utf-8")
PEERS = json.loads((ROOT / "tests/peers/translations.json").read_text())
DATA = clinic()
RESPONSES = {"bernoulli": "event", "poisson": "count", "negbin": "count", "ordinal": "grade"}


def spans(cell):
    return re.findall(r"`(.*?)`", cell.replace(r"\|", "|"))


def rows(section):
    """The code in each cell of each row. In "a with b", a is the setting and b is the spelling."""
    lines = [line for line in SECTIONS[section].splitlines() if line.startswith("|")][2:]
    cells = (re.split(r"(?<!\\)\|", line)[1:-1] for line in lines)
    return [[spans(re.sub(r".*` with `", "`", cell)) for cell in row] for row in cells]


SECTIONS = dict(part.split("\n", 1) for part in PAGE.split("\n## ")[1:])
FITTED = ["Models from R", "Models from SAS and Stata", "Other responses"]
MODELS = [
    (theirs, tuple(row[-1]))
    for section in FITTED
    for row in rows(section)
    for cell in row[:-1]
    for theirs in cell
]
MIXED = "Generalised and crossed models"
MIXED_MODELS = {row[0][0]: row[1] for row in rows(MIXED)}
MIXED_PEERS = json.loads((ROOT / "tests/peers/mixed_translations.json").read_text())
TERMS = {row[0][0]: row[-1][0] for row in rows("Terms")}
RESULTS = {row[0][0]: row[-1][0] for row in rows("Results")}


def test_every_row_has_a_figure_and_every_figure_a_row():
    assert list(SECTIONS) == [*FITTED, MIXED, "Results", "From brms", "Terms", "What was compared"]
    assert all(any(row[:-1]) and row[-1] for section in FITTED for row in rows(section))
    assert {*dict(MODELS), *TERMS, *RESULTS} == set(PEERS)
    assert set(MIXED_MODELS) == set(MIXED_PEERS)
    assert set(RESULTS) == set(READINGS)


@cache
def fit_of(ours, reml):
    terms = [text for text in ours if text.startswith("(")]
    options = eval(f"dict({', '.join(text for text in ours if text not in terms)})")
    formula = " + ".join([f"{RESPONSES.get(options.get('family'), 'y')} ~ arm + t", *terms])
    return gzt.Model(formula, DATA, **({"cluster": "id"} | options)).fit(reml=reml)


def assert_same_model(fit, peer):
    """The tolerances are those at which the peers' optimisers stop."""
    assert fit.converged and fit.n_params == peer["n_params"]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    if "mean" in peer:
        assert np.abs((fit.coef["mean"] - peer["mean"]) / fit.se["mean"]).max() < 1e-3
    if "se" in peer:
        np.testing.assert_allclose(fit.se["mean"], peer["se"], rtol=1e-4)


@pytest.mark.parametrize("theirs, ours", MODELS, ids=[theirs for theirs, _ in MODELS])
def test_models(theirs, ours):
    assert_same_model(fit_of(ours, PEERS[theirs]["reml"]), PEERS[theirs])


@pytest.mark.filterwarnings("ignore:The likelihood is integrated with Laplace")
@pytest.mark.parametrize("theirs", MIXED_MODELS)
def test_generalised_and_crossed_models(theirs):
    """The tolerances are the errors of integration that a fit accepts."""
    terms, *arguments = MIXED_MODELS[theirs]
    options = eval(f"dict({', '.join(arguments)})")
    data = DATA.assign(count=DATA["count"] * (np.arange(1, len(DATA) + 1) % 5 > 0))
    data["amount"] = np.exp(data["y"] / 2) * (data["count"] > 0)
    data["item"] = np.arange(1, len(DATA) + 1) % 15
    responses = RESPONSES | {"negbin1": "count", "gamma": "amount", None: "y"}
    fit = gzt.Model(
        f"{responses[options.get('family')]} ~ arm + t + {terms}", data, **options
    ).fit()
    peer = MIXED_PEERS[theirs]
    assert fit.converged and fit.n_params == peer["n_params"]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=0.007)
    assert np.abs((fit.coef["mean"].iloc[-2:] - peer["mean"]) / peer["se"]).max() < 0.012


@pytest.mark.parametrize("theirs", TERMS)
def test_terms(theirs):
    fit = gzt.Model(f"y ~ arm + {TERMS[theirs]} + (1 | id)", DATA, cluster="id").fit()
    assert_same_model(fit, PEERS[theirs])


def of_mean(*columns):
    return lambda table: table.loc["mean", list(columns)]


def columns(*names):
    return lambda table: table[list(names)]


# How to read from our result the numbers that R's has.
READINGS = {
    "summary(fit)": of_mean("estimate", "se", "df"),
    'vcov = "Kenward-Roger-Linear"': of_mean("se", "df"),
    'vcov = "Empirical"': of_mean("se", "df"),
    'vcov = "Empirical-Bias-Reduced"': of_mean("se", "df"),
    "VarCorr(fit)": lambda table: table["estimate"].filter(regex="^sd"),
    "ranef(fit)": columns("estimate", "sd"),
    'getVarCov(type = "marginal")': np.asarray,
    "predict(fit, new)": lambda table: table["mean"],
    "anova(fit)": columns("statistic", "df", "df_denominator"),
    "anova(small, large)": lambda test: [test.statistic, test.pvalue],
    "confint(large)": columns("lower", "upper"),
    'confint(large, "theta_")': lambda table: table[["lower", "upper"]].filter(regex="^sd", axis=0),
    "emmeans(fit, ~ arm | visit)": lambda means: means.table[["estimate", "se", "df"]],
    'pairs(adjust = "tukey")': columns("estimate", "se", "pvalue"),
    'contrast("trt.vs.ctrl", adjust = "mvt")': columns("estimate", "se", "pvalue"),
}


@pytest.fixture(scope="module")
def names():
    def model(mean):
        return gzt.Model(f"y ~ {mean} + (1 | id)", DATA, cluster="id")

    new = pd.DataFrame({"id": [1, 2], "arm": ["a", "b"], "visit": 4, "u": 0.5})
    fits = {"small": model("t").fit(), "large": model("t + arm").fit()}
    fits["fit"] = model("arm * C(visit) + u").fit(reml=True)
    return {"gzt": gzt, "data": DATA, "new": new, **fits}


@pytest.mark.parametrize("theirs", RESULTS)
def test_results(theirs, names):
    found = READINGS[theirs](eval(RESULTS[theirs], names))
    # emmeans integrates the multivariate t at random, to about three digits.
    np.testing.assert_allclose(found, PEERS[theirs], rtol=1e-4, atol=1e-3 * ("mvt" in theirs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")
def test_our_spellings_of_brms_run():
    import arviz as az
    import matplotlib.pyplot as plt
    import pymc as pm

    spellings = [row[-1][0] for row in rows("From brms")]
    entries = [text for text in spellings if text.startswith(('"', "("))]
    names = {"gzt": gzt, "pm": pm, "az": az, "new": DATA[:3]}
    priors = eval(f"{{{', '.join(entries)}}}", names)
    model = gzt.Model("y ~ arm + t + (t | id)", DATA)
    post = model.sample(100, chains=2, priors=priors, seed=1, progress=False)
    names |= {"model": model, "priors": priors, "post": post, "other": post}
    for text in spellings[len(entries) :]:
        assert eval(text, names) is not None
    plt.close("all")


@pytest.mark.parametrize("right", ["t + t^2", "as.numeric(arm)", ".", "log(t - 2)"])
def test_what_the_page_says_is_refused(right):
    with pytest.raises(ValueError):
        gzt.Model(f"y ~ {right}", DATA, cluster="id")


def published(source):
    """The figure in the page's row that cites the source."""
    return float(re.search(rf"(?m)^\|.*{source}.*\| ([\d.]+) \|$", PAGE)[1])


def test_the_heights_of_the_sas_manual():
    families = {1: ("67 66 64", "71 72"), 2: ("63 63 67", "69 68 70"), 3: ("63", "64")}
    families[4] = ("67 66", "67 67 69")
    data = pd.DataFrame(
        {"family": family, "sex": sex, "height": float(height)}
        for family, sexes in families.items()
        for sex, heights in zip("FM", sexes, strict=True)
        for height in heights.split()
    )
    fit = gzt.Model("height ~ sex + (1 | family/sex)", data, cluster="family").fit(reml=True)
    assert -2 * fit.loglik == pytest.approx(published("Example 56.2"), abs=1e-8)


def test_a_published_sas_run_on_the_growth_data():
    data = gzt.datasets.orthodont().astype({"Subject": str, "Sex": str})
    again = data[data["Sex"] == "Male"].assign(Sex="Again", Subject=lambda d: d["Subject"] + "'")
    data = pd.concat([data, again], ignore_index=True)
    fit = gzt.Model("distance ~ Sex + (1 | Subject)", data, cluster="Subject").fit(reml=True)
    assert -2 * fit.loglik == pytest.approx(published("DescrTab2"), abs=1e-8)
    variances = fit.components()["estimate"].filter(regex="^sd") ** 2
    np.testing.assert_allclose(variances, [2.2043, 5.6478], atol=5e-5)
    assert fit.anova().loc["Sex", "statistic"] == pytest.approx(6.10, abs=5e-3)
