"""Counts that vary more than their family allows: the warning, the summary and the check."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayes_gzt as gzt
from bayes_gzt.families.special import mean_square
from bayes_gzt.inference import dispersion

BIASED = "estimates themselves biased"
WIDE = stats.nbinom(0.7, 0.7 / 30.7)  # its mean is 30


def model(margin, clusters=12, size=8, seed=0, **options):
    """Counts with a latent correlation of 0.3."""
    rng, ids = np.random.default_rng(seed), np.arange(clusters).repeat(size)
    z = np.sqrt(0.3) * rng.normal(size=clusters)[ids] + np.sqrt(0.7) * rng.normal(size=len(ids))
    data = {"id": ids, "x": rng.normal(size=len(ids)), "y": margin.ppf(special.ndtr(z))}
    options = {"family": "poisson", "correlation": "~ exchangeable()"} | options
    return gzt.Model("y ~ x", pd.DataFrame(data), cluster="id", **options)


def biased_fit(of):
    with pytest.warns(gzt.GZTWarning, match=BIASED) as caught:
        fit = of.fit()
    assert [one.filename for one in caught] == [__file__]
    return fit, str(caught[0].message)


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_the_mean_square_of_a_score_in_an_interval():
    limits = np.array([[-np.inf, -1, 0.5, 6], [0.3, 2, 0.6, np.inf]])
    expected = [
        integrate.quad(lambda z, a=a, b=b: z**2 * stats.truncnorm.pdf(z, a, b), a, b)[0]
        for a, b in limits.T
    ]
    np.testing.assert_allclose(mean_square(limits), expected, rtol=1e-7)


def test_a_biased_fit_warns_once_and_its_summary_says_the_same(monkeypatch):
    calls, measure = [], dispersion.excess
    monkeypatch.setattr(dispersion, "excess", lambda *args: calls.append(1) or measure(*args))
    fit, message = biased_fit(model(WIDE))
    mean, y = fit.predict()["mean"], fit.residuals() + fit.predict()["mean"]
    assert mean.mean() > 1.05 * y.mean()
    assert f"are {((y - mean) ** 2 / mean).mean():.0f} times" in message
    assert f"average {mean.mean():.4g} and the data {y.mean():.4g}" in message
    assert 'family="negbin"' in message and message in words(fit) and "GEE" not in words(fit)
    assert len(calls) == 1


@pytest.mark.slow
def test_the_remedies_do_not_warn():
    wide = model(WIDE)
    assert "overdispersion" not in words(wide.update(family="negbin").fit())
    independent = wide.update(correlation="~ 0").fit()
    assert abs(independent.residuals().mean()) < 1e-5
    assert "too narrow" in words(independent) and BIASED not in words(independent)
    assert independent.check().suggestions[0] == {"family": "negbin"}


def test_a_binomial_is_told_what_it_can_do():
    fit, message = biased_fit(model(stats.betabinom(20, 1, 3), family="binomial", trials=20))
    check = fit.check()
    assert not check.ok and check.table["direction"][0] == "dispersion"
    for text in (message, check.advice):
        assert 'family="betabinomial"' in text and "negbin" not in text


@pytest.mark.slow
def test_three_clusters_are_enough():
    fit, _ = biased_fit(model(WIDE, clusters=3))
    assert fit.check().suggestions[0] == {"family": "negbin"}


def test_one_huge_count_fails_the_check():
    y = np.append(np.random.default_rng(0).poisson(5, 79), 900)
    data = {"id": np.arange(80) // 4, "y": y}
    fit = gzt.Model("y ~ 1", data, cluster="id", family="poisson", correlation="~ 0").fit()
    assert fit.check().suggestions[0] == {"family": "negbin"}


def test_too_little_spread_is_not_sent_to_the_negative_binomial():
    check = model(stats.binom(10, 0.8), clusters=30, size=4, correlation="~ 0").fit().check()
    assert 'vary less than family="poisson"' in check.advice and "negbin" not in check.advice


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "clusters"), [(0.2, 40), (4, 5), (60, 12)])
def test_right_models_do_not_warn(mean, clusters):
    for seed in range(25):
        assert model(stats.poisson(mean), clusters, seed=seed).fit().converged


@pytest.mark.slow
def test_refits_do_not_warn():
    fit, _ = biased_fit(model(WIDE))
    assert fit.bootstrap(5, seed=1, workers=1, progress=False).failures.empty
    assert len(fit.drop1("mean")) == 1
    with pytest.warns(gzt.GZTWarning, match=BIASED) as caught:
        fit.model.search("mean", workers=1, progress=False)
    assert len(caught) == 1  # for the fit that it returns


@pytest.mark.slow
@pytest.mark.parametrize("cluster", ["location", "brood"])
def test_grouse_ticks_fail_the_check(shared, cluster):
    data = pd.read_csv(shared / "data" / "counts" / "grouseticks.csv")
    fit, _ = biased_fit(gzt.Model("ticks ~ year + height", data, cluster=cluster, family="poisson"))
    check = fit.check()
    assert check.pvalue < 1e-16 and check.suggestions[0] == {"family": "negbin"}


@pytest.mark.slow
def test_a_posterior_says_so_too():
    assert BIASED in words(model(WIDE, clusters=6, size=3).sample(sampler="laplace", seed=1))
