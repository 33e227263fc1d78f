"""Inference that once gave a wrong number without a word."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import clustered, fit_of

import bayes_gzt as gzt


def test_a_part_is_tested_jointly(sleep_fit):
    for parts in ("correlation", ["variance", "correlation"]):
        chosen = sleep_fit.coef.index.get_level_values("part").isin(np.ravel(parts))
        coef, cov = sleep_fit.coef[chosen], sleep_fit.cov().loc[chosen, chosen]
        test = sleep_fit.wald(parts)
        assert test.df == chosen.sum()
        np.testing.assert_allclose(test.statistic, coef @ np.linalg.solve(cov, coef))


@pytest.mark.parametrize("name", ["family", "random", "structure"])
def test_a_covariate_may_be_called_like_an_empty_part(name):
    data = clustered().rename(columns={"t": name})
    model = gzt.Model(f"y ~ x + {name}", data, cluster="id")
    np.testing.assert_allclose(model.fit(fixed={name: 0}).loglik, fit_of(data).loglik)
    assert list(model.fit().profile(name).index) == [("mean", name)]
    assert model.fit().wald(name).df == 1


@pytest.mark.parametrize(
    "options, fixed, message",
    [
        ({"correlation": "~ 0"}, {"correlation": 0.3}, "no correlation coefficient"),
        ({}, {"family": 1.0}, 'Only family="t"'),
        ({"family": "t", "df": 4}, {"family": {"log_df": 1.0}}, "no family coefficient"),
        ({"formula": "y ~ family", "family": "t"}, {"family": 1.0}, "both a part and a term"),
        ({}, {"x": 1, ("mean", "x"): 2}, "given twice"),
    ],
)
def test_every_key_is_used_or_refused(options, fixed, message):
    data = clustered().rename(columns={"t": "family"})
    model = gzt.Model(data=data, cluster="id", **{"formula": "y ~ x"} | options)
    for keyword in ("fixed", "start"):
        with pytest.raises(ValueError, match=message):
            model.fit(**{keyword: fixed})


def test_a_profile_of_an_empty_part_is_refused(sleep_fit):
    with pytest.raises(ValueError, match="no family coefficient"):
        sleep_fit.profile("family")


def test_a_predicted_mean_has_the_tables_interval():
    data = clustered(n=5, smallest=4, largest=4)
    fit = gzt.Model("y ~ 1", data, cluster="id").fit(reml=True)
    found = fit.predict(data[:1], interval="confidence").iloc[0][["lower", "upper"]]
    np.testing.assert_allclose(found, fit.table().iloc[0][["lower", "upper"]], rtol=1e-12)
    exact = stats.ttest_1samp(data.groupby("id")["y"].mean(), 0).confidence_interval()
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize("smallest", [2, 5])
@pytest.mark.parametrize(
    "formula, correlation, term",
    [
        ("y ~ x + C(id)", "~ 1", "correlation: Intercept"),
        ("y ~ x + C(id)", "~ gap(t)", "correlation: Intercept"),
        ("y ~ x + C(id)", "~ exchangeable()", "structure: atanh_rho"),
        ("y ~ C(id) + (1 | id)", None, r"random: sd\(Intercept \| id\)"),
        ("y ~ C(id):x + (0 + x | id)", None, r"random: sd\(x \| id\)"),
    ],
)
def test_reml_says_what_the_mean_has_absorbed(formula, correlation, term, smallest):
    data = clustered(n=12, smallest=smallest, largest=5)
    with pytest.raises(ValueError, match=f"REML cannot identify '{term}'"):
        gzt.Model(formula, data, cluster="id", correlation=correlation).fit(reml=True)


def test_reml_errors_allow_for_a_mean_that_takes_much_of_the_information():
    data = clustered(n=12, smallest=2, largest=2)
    fit = gzt.Model("y ~ C(id)", data, cluster="id", correlation="~ 0").fit(reml=True)
    np.testing.assert_allclose(fit.se["variance"], np.sqrt(2 / (24 - 12)))


def test_the_summary_doubts_a_model_whose_informations_disagree(sleep_fit):
    rng, lags = np.random.default_rng(0), np.arange(28)
    y = rng.multivariate_normal(
        np.zeros(28), 0.8 ** np.abs(lags - lags[:, None]), 11, method="cholesky"
    )
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(11), 28), "t": np.tile(lags, 11), "y": y.ravel()}
    )
    fit = fit_of(data, "y ~ 1", correlation="~ 0 + gap(t)")
    assert (fit.se / fit.table("observed")["se"]).max() > 1.75
    assert "covariance model is suspect" in " ".join(fit.summary().split())
    assert "suspect" not in fit.model.update(correlation="~ ar1(t)").fit().summary()
    assert "suspect" not in sleep_fit.summary()
