"""Bridge sampling, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from grouped_data import subjects_and_items
from scipy import special, stats

import bayes_gzt as gzt
from bayes_gzt import bayes_factor
from bayes_gzt.api.result import behind
from bayes_gzt.bayes.bridge import log_evidence
from bayes_gzt.bayes.choice import prior_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")]

DATA = subjects_and_items(12, 4)
SLOPE = {("mean", "x"): pm.Normal.dist(0, 1)}


def sample(formula, priors="default", data=DATA, draws=500, seed=1, sampler="nutpie", **options):
    model = gzt.Model(formula, data, **({"cluster": "id", "correlation": "~ 0"} | options))
    return model.sample(draws, chains=4, priors=priors, seed=seed, sampler=sampler, progress=False)


def assert_evidence(post, expected, largest_error=0.04):
    sampled = behind(post)
    prior = prior_of(sampled.design, sampled.priors)
    evidence = log_evidence(sampled, prior, np.random.default_rng(0))
    assert evidence.error < largest_error
    assert evidence.log == pytest.approx(expected, abs=3.5 * evidence.error)


def integral(logs, *axes):
    """The log of an integral by the midpoint rule."""
    return special.logsumexp(logs) + sum(np.log(axis[1] - axis[0]) for axis in axes)


def midpoints(low, high, count=80):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def normal_evidence(y, fixed, varying, sds, log_variances):
    """log N(y; 0, F + s²V + σ²I) on a grid (sds, log-variances)."""
    logs = []
    for sd in sds:
        values, vectors = np.linalg.eigh(fixed + sd**2 * varying)
        variances = values + np.exp(log_variances)[:, None]
        logs.append(stats.norm.logpdf(y @ vectors, scale=np.sqrt(variances)).sum(1))
    return np.array(logs)


def two_proportions(seed, sampler="nutpie"):
    """A logistic prior on a logit is uniform on the chance, so the factor has beta functions."""
    uniform = {"mean": pm.Logistic.dist(0, 1)}
    options = {"family": "bernoulli", "seed": seed, "sampler": sampler}
    posts = [sample(f"event ~ {terms}", uniform, **options) for terms in ("0 + f", "1")]
    counts = pd.crosstab(DATA["f"], DATA["event"]).to_numpy()
    exact = special.betaln(*(counts.T + 1)).sum() - special.betaln(*(counts.sum(0) + 1))
    return bayes_factor(*posts, seed=seed), exact


@pytest.mark.parametrize("sampler", ["nutpie", "laplace"])
def test_the_closed_form_of_proportions(sampler):
    result, exact = two_proportions(1, sampler)
    assert result.error < 0.015
    assert result.log_bf == pytest.approx(exact, abs=3 * result.error)
    assert result.bf == pytest.approx(np.exp(exact), rel=0.05)


@pytest.fixture(scope="module")
def flat_pair():
    flat = {"mean": "flat", "variance": "flat"}
    return sample("y ~ x", flat | SLOPE), sample("y ~ 1", flat)


def test_flat_priors_that_both_models_have_cancel(flat_pair):
    """By Savage and Dickey's ratio, with the slope's likelihood a power of its residuals."""
    slopes = midpoints(-3, 5, 2000)
    x, y = (DATA[name].to_numpy() - DATA[name].mean() for name in "xy")
    squares = ((y - slopes[:, None] * x) ** 2).sum(1)
    exact = integral(
        stats.norm.logpdf(slopes) - (len(y) - 1) / 2 * np.log(squares / (y @ y)), slopes
    )
    result = bayes_factor(*flat_pair)
    assert result.error < 0.02
    assert result.log_bf == pytest.approx(exact, abs=3 * result.error)
    assert bayes_factor(*flat_pair[::-1]).log_bf == pytest.approx(-exact, abs=3 * result.error)


@pytest.mark.parametrize("term", ["(1 | id)", "shrink(C(item))"])
def test_a_normal_prior_that_is_cut_at_zero_and_shared_coefficients(term):
    block = "scale" if "shrink" in term else "random"
    priors = {"mean": pm.Normal.dist(0, 2), "variance": pm.Normal.dist(0, 1)}
    post = sample(f"y ~ 1 + {term}", priors | {block: pm.Normal.dist(0.5, 1)})
    design = behind(post).design
    mean = design.blocks["mean"]
    x = (design.to_working[mean, mean].T @ design.likelihood.x)[:, np.argsort(design.positions)]
    varying = x[1:].T @ x[1:] if len(x) > 1 else np.equal.outer(*[DATA["id"].to_numpy()] * 2)
    sds, log_variances = midpoints(0, 6), midpoints(-3, 4)
    logs = normal_evidence(DATA["y"].to_numpy(), 4.0, varying, sds, log_variances)
    logs += (
        stats.norm.logpdf(log_variances) + stats.truncnorm.logpdf(sds, -0.5, np.inf, 0.5)[:, None]
    )
    assert_evidence(post, integral(logs, sds, log_variances))


def test_priors_on_sds_and_correlations_against_draws_from_them():
    data = DATA.query("id < 4")
    half = pm.HalfNormal.dist(1)
    priors = {"mean": pm.Normal.dist(0, 1), "sd": half, "sigma": half, "cor": gzt.LKJ(2)}
    post = sample("y ~ 1 + (t | id)", priors, data)
    rng = np.random.default_rng(0)
    count = 200_000
    first, second, sigma = np.abs(rng.normal(size=(3, count, 1, 1)))
    cor = 2 * rng.beta(2, 2, (count, 1, 1)) - 1
    t = np.arange(4)
    covariance = first**2 + cor * first * second * np.add.outer(t, t) + second**2 * np.outer(t, t)
    covariance += sigma**2 * np.eye(4)
    e = data["y"].to_numpy().reshape(4, 4).T - rng.normal(size=(count, 1, 1))
    logs = -(e * np.linalg.solve(covariance, e)).sum((1, 2)) / 2
    logs -= 2 * np.linalg.slogdet(2 * np.pi * covariance)[1]
    assert_evidence(post, special.logsumexp(logs) - np.log(count))


def test_a_binary_mixed_model_against_a_grid():
    """The draws of NUTS are exact even under Laplace's method, and so must the integral be."""
    priors = {"mean": pm.Normal.dist(0, 2), "random": pm.HalfNormal.dist(2)}
    post = sample("event ~ 1 + (1 | id)", priors, family="bernoulli", points=1)
    levels, sds, effects = midpoints(-6, 6, 60), midpoints(0, 10), midpoints(-6, 6, 200)
    chance = special.expit(levels[:, None, None] + np.outer(sds, effects))
    weights = special.softmax(-(effects**2) / 2)
    events = DATA.groupby("id")["event"].sum()
    logs = sum(np.log(chance**k * (1 - chance) ** (4 - k) @ weights) for k in events)
    logs += stats.norm.logpdf(levels, 0, 2)[:, None] + stats.halfnorm.logpdf(sds, 0, 2)
    assert_evidence(post, integral(logs, levels, sds))


def test_the_stated_error_is_the_scatter_over_seeds():
    posts = (behind(sample("y ~ x + (x | id)", draws=100, seed=seed)) for seed in range(16))
    logs, errors, _ = np.transpose(
        [
            log_evidence(post, prior_of(post.design, "default"), np.random.default_rng(seed))
            for seed, post in enumerate(posts)
        ]
    )
    assert 0.001 < stats.chi2.cdf(15 * logs.var(ddof=1) / np.mean(errors**2), 15) < 0.999


def test_laplaces_method_warns():
    options = {"family": "poisson", "draws": 40}
    posts = [
        sample(f"count ~ {terms} + (1 | id) + (1 | item)", priors, **options)
        for terms, priors in (("x", SLOPE), ("1", "default"))
    ]
    with pytest.warns(gzt.GZTWarning) as caught:
        bayes_factor(*posts)
    assert sum("Laplace's method" in str(warning.message) for warning in caught) == 2


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ x + t", {}, "'mean: t' in the first"),
        ("y ~ x + t", {"priors": {("mean", "t"): "flat"}}, "'mean: t' in the first"),
        ("y ~ x", {"priors": SLOPE}, "'mean: x' in the second"),
        ("y ~ x", {"priors": {("mean", "x"): "flat"}}, "'mean: x' in the first, and"),
        ("y ~ x", {"data": DATA.assign(x=10 * DATA["x"])}, "'mean: x' in the first, and"),
        ("y ~ x", {"family": "t"}, "log_df"),
        ("y ~ x + (1 | id)", {}, r"sd\(Intercept \| id\)"),
        ("y ~ x + (x | id)", {"priors": {"sd": pm.HalfNormal.dist(1)}}, r"cor\(Intercept, x"),
        ("y ~ x", {"data": DATA[1:]}, "different rows"),
        ("effect ~ x", {}, "different responses"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        bayes_factor(sample(formula, draws=10, **options), sample("y ~ x", draws=10))


def test_a_loaded_posterior_needs_its_priors_again(flat_pair, tmp_path):
    post, other = flat_pair
    post.save(tmp_path / "a.gzt")
    loaded = gzt.load(tmp_path / "a.gzt")
    with pytest.raises(ValueError, match="first posterior comes from a file"):
        bayes_factor(loaded, other)
    with pytest.raises(ValueError, match="drawn under other priors"):
        bayes_factor(loaded, other, priors=(SLOPE, None))
    again = bayes_factor(loaded, other, priors=(behind(post).priors, None))
    assert again.log_bf == pytest.approx(bayes_factor(post, other).log_bf)
    with pytest.raises(TypeError, match="two posteriors, not a Fit"):
        bayes_factor(post, post.model.fit())
