"""One suite for every registered structure and family, alone and with the other pieces."""

from functools import cache

import numpy as np
import pytest
from family_twins import log_density, responses, twins
from scipy import special, stats
from support import central_differences, clustered

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.estimation.identification import ordinary_point
from bayes_gzt.estimation.objective import Objective
from bayes_gzt.families import FAMILIES
from bayes_gzt.likelihood import mean_information, twin
from bayes_gzt.likelihood.pooled import Pooled
from bayes_gzt.structures import STRUCTURES

ARGUMENT = {"nothing": "", "steps": "v", "visits": "v", "coordinates": "s"}


def spelt(name, *options):
    arguments = filter(None, [ARGUMENT[STRUCTURES[name].reads], *options])
    return f"{name}({', '.join(arguments)})"


CASES = {"pairs": {"correlation": "~ gap(s)"}, "independent": {"correlation": "~ 0"}}
CASES |= {"slope": {"formula": "y ~ x + (x | id)"}, "nested": {"formula": "y ~ x + (1 | id/half)"}}
CASES["crossed"] = {"formula": "y ~ x + (1 | id:g) + (1 | id:half)", "correlation": "~ 0 + gap(v)"}
for name, kind in STRUCTURES.items():
    nugget = ["nugget=True"] * ("nugget" in kind.options)
    CASES[name] = {"correlation": f"~ {spelt(name)}"}
    CASES[f"{name} with all"] = {
        "formula": "y ~ x + (0 + x | id)",
        "correlation": f"~ {spelt(name, *nugget, 'by=arm', 'within=g')} + same(half)",
        "missing": "marginalize",
    }
for name, kind in FAMILIES.items():
    own = {"family": name, "variance": "~ x" if "variance" in kind.predictors else "~ 1"}
    own |= {option: option for option in ("trials", "censored") if option in kind.options}
    own |= {"points": 32} if "points" in kind.options and kind.separable else {}
    other = {"link": kind.links[-1]}
    CASES[name] = own | {"correlation": "~ gap(s)"}
    CASES[f"{name} with a structure"] = own | other | {"correlation": "~ ar1(v) + same(g)"}
    if "points" in own:
        CASES[f"{name} with one correlation"] = own | {"correlation": "~ arm"}
    else:
        CASES[f"{name} with all"] = CASES["exponential with all"] | own | other

every = pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * ("points" in CASES[case] and " " in case))
        for case in sorted(CASES)
    ],
)


def frame(n):
    data = clustered(n=n, smallest=2, largest=5)
    data["v"] = data.groupby("id").cumcount()
    data["s"] = data["v"] + data["t"] / 6
    data["g"] = np.where(data["g"] == "a", "a", "b")
    data = data.assign(trials=2 + data.index % 5, censored=0)
    return data.assign(arm=data["id"] % 2, half=data["v"] // 2)


def build(case, data):
    options = {"formula": "y ~ x", "variance": "~ x"} | CASES[case]
    return gzt.Model(data=data, cluster="id", **options)


@cache
def simulated(case, n=40):
    """Data drawn from the case's model with some responses missing, that model, and the truth."""
    data = frame(n)
    # Any valid response will do to build the model that draws the real one.
    if (name := CASES[case].get("family", "t")) not in ("gaussian", "t"):
        data["y"] = responses(name, np.resize([-3.0, 0, 3], len(data)), data["trials"])
    model = build(case, data)
    design = design_of(model)
    phi = ordinary_point(design.likelihood)
    phi[design.blocks["mean"]] = [0.8, 0.2][-design.blocks.count("mean") :]
    if name == "beta":  # or draws would round to 0 and 1
        phi[design.blocks["variance"].start] = -4
    theta = design.to_data @ phi
    data["y"] = model.simulate(theta, seed=1).mask(np.arange(len(data)) % 9 == 0)
    if "censored" in CASES[case]:
        low, high = data["y"].quantile([0.25, 0.9])
        data["censored"] = (data["y"] >= high) * 1 - (data["y"] <= low)
        data["y"] = data["y"].clip(low, high)
    return data, build(case, data), theta


def working(case):
    _, model, theta = simulated(case)
    design = design_of(model)
    return design.likelihood, design.to_working @ theta


@every
def test_the_score_is_the_derivative(case):
    _, model, theta = simulated(case)
    expected = central_differences(lambda point: model.loglik_and_score(point)[0], theta)
    np.testing.assert_allclose(model.loglik_and_score(theta)[1], expected, rtol=1e-6, atol=1e-6)


def assert_is_scipys_copula(likelihood, phi):
    """A cluster's exact rows count by their density, and the others by a normal probability."""
    at, y, values = likelihood.moments(phi), likelihood.y, likelihood.pointwise(phi)
    margins, exact = twins(likelihood.family.name, at.rows), likelihood.plan.exact
    upper = special.ndtri([twin.cdf(value) for twin, value in zip(margins, y, strict=True)])
    lower = special.ndtri([twin.cdf(value - 0.5) for twin, value in zip(margins, y, strict=True)])
    if not likelihood.family.discrete:
        side = at.rows.known
        lower, upper = np.where(side < 0, -np.inf, upper), np.where(side > 0, np.inf, upper)
    for cluster, ours in enumerate(values):
        rows = np.flatnonzero(likelihood.layout.cluster == cluster)
        r = at.covariance.between(rows[:, None], rows[None])
        seen, z = exact[rows], upper[rows][exact[rows]]
        expected = sum(log_density(margins[row], y[row]) for row in rows[seen])
        if seen.any():
            joint = stats.multivariate_normal(cov=r[np.ix_(seen, seen)]).logpdf(z)
            expected += joint - stats.norm.logpdf(z).sum()
        if not seen.all():
            slopes = np.linalg.solve(r[np.ix_(seen, seen)], r[np.ix_(seen, ~seen)]).T
            rest = r[np.ix_(~seen, ~seen)] - slopes @ r[np.ix_(seen, ~seen)]
            given = stats.multivariate_normal(slopes @ z, rest, seed=0, abseps=1e-9, releps=1e-4)
            expected += np.log(given.cdf(upper[rows][~seen], lower_limit=lower[rows][~seen]))
        assert ours == pytest.approx(expected, abs=1e-8 if seen.all() else 1e-3)


@every
def test_the_fast_path_is_the_twin(case):
    likelihood, phi = working(case)
    (value, score), curvature = likelihood.value_and_score(phi), likelihood.curvature(phi)
    np.testing.assert_allclose(likelihood.pointwise(phi).sum(), value, rtol=1e-11)
    np.testing.assert_allclose(curvature.scores.sum(0), score, atol=1e-7)
    if not likelihood.provides("elliptical errors"):
        return assert_is_scipys_copula(likelihood.take(np.arange(0, 36, 9)).using(2**13), phi)
    dense = twin.evaluate(likelihood, phi)
    np.testing.assert_allclose(value, dense.value, rtol=1e-11)
    np.testing.assert_allclose(score, dense.score, atol=1e-7)
    np.testing.assert_allclose(curvature.information, dense.information, atol=1e-7)


@pytest.mark.parametrize("case", sorted(name for name in CASES if "family" not in CASES[name]))
def test_reml_is_the_textbooks_and_a_sum_over_clusters(case):
    likelihood, phi = working(case)
    mean, spread = likelihood.blocks["mean"], likelihood.spread
    information = likelihood.curvature(phi).information
    phi[mean] += np.linalg.solve(information[mean, mean], likelihood.value_and_score(phi)[1][mean])
    dense = twin.restricted(likelihood, phi)
    for shards in ([likelihood], list(likelihood.shards(30))):
        sums = Pooled(shards, [1] * len(shards))
        value, score = Objective(likelihood, reml=True, sums=sums).value_and_score(phi)
        np.testing.assert_allclose(value, dense.value, rtol=1e-11)
        np.testing.assert_allclose(score, dense.score, atol=1e-7)
    assert len(shards) > 2
    root = np.linalg.cholesky(np.linalg.inv(information[mean, mean]))
    left = information[np.ix_(spread, spread)]
    left -= mean_information.moves(likelihood, phi, root).lost
    np.testing.assert_allclose(left, dense.information[np.ix_(spread, spread)], atol=1e-7)


@every
def test_draws_follow_the_density(case):
    """Only if they do has the score mean zero, and the information for its variance."""
    likelihood, phi = working(case)
    copies = 150 if likelihood.provides("elliptical errors") else 40
    many = likelihood.take(np.repeat(np.arange(len(likelihood.layout.sizes)), copies))
    found = many.redrawn(phi, np.random.default_rng(0)).using(32).curvature(phi)
    total, spread = found.scores.sum(0), found.scores.T @ found.scores
    assert stats.chi2.sf(total @ np.linalg.solve(spread, total), len(phi)) > 1e-3
    if not likelihood.provides("a Fisher information"):  # it only steers, so it need only be near
        ratios = np.linalg.eigvals(np.linalg.solve(found.information, spread)).real
        assert ratios.min() > 0.3 and ratios.max() < 3
        return
    error = np.sqrt((found.scores**2).T @ found.scores**2)  # of each entry of `spread`
    assert (np.abs(spread - found.information) <= 5 * error + 1e-9).all()


@every
def test_the_order_of_rows_does_not_matter(case):
    data, model, theta = simulated(case)
    shuffled = build(case, data.sample(frac=1, random_state=3))
    for mine, theirs in zip(*(m.loglik_and_score(theta) for m in (model, shuffled)), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-9, atol=1e-9)


@every
@pytest.mark.filterwarnings("ignore:The likelihood is integrated")
def test_a_fit_survives_a_file(case, tmp_path):
    data, model, theta = simulated(case, 150)
    fit = model.fit(start=theta)
    assert fit.converged and fit.loglik >= model.loglik_and_score(theta)[0]
    fit.save(tmp_path / "fit.gzt")
    back = gzt.load(tmp_path / "fit.gzt")
    np.testing.assert_allclose(back.table(), fit.table(), rtol=1e-5, atol=1e-9)
    new, given = data[data["v"] == 1], data[data["v"] != 1]
    np.testing.assert_allclose(back.predict(new, given), fit.predict(new, given), rtol=1e-8)
    assert f"{fit.loglik:.3f}" in back.summary()
