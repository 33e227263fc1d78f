"""Structures that nlme also has, against the figures of `peers/structures.R`."""

import json

import numpy as np
import pandas as pd
import pytest
from peer_data import growth
from scipy import optimize
from support import ROOT, gaps

import bayes_gzt as gzt

PEERS = json.loads((ROOT / "tests/peers/structures.json").read_text())
DATA = growth().assign(u=lambda data: (2 * data["id"] + 3 * data["visit"]) % 5)


def fit_of(correlation, data=DATA, **options):
    return gzt.Model("y ~ t", data, cluster="id", correlation=correlation).fit(**options)


def polynomial(partials, sign):
    """The coefficients of an autoregression (`sign` −1) or a moving average (+1)."""
    coefficients = np.zeros(0)
    for partial in partials:
        coefficients = np.append(coefficients + sign * partial * coefficients[::-1], partial)
    return coefficients


def as_in_nlme(components):
    phi, theta = components.filter(like="phi"), components.filter(like="theta")
    others = components.drop([*phi.index, *theta.index])
    return [*others, *polynomial(phi, -1), *polynomial(theta, 1)]


@pytest.mark.parametrize("name", PEERS["fits"])
def test_against_nlme(name):
    """nlme's optimiser stops at these tolerances, and its Hessian comes from differences."""
    peer = PEERS["fits"][name]
    data = DATA.assign(y=PEERS[peer["response"]]) if "response" in peer else DATA
    fit = fit_of(peer["correlation"], data, reml=peer["reml"])
    assert -1e-8 < fit.loglik - peer["loglik"] < 1e-6
    np.testing.assert_allclose(fit.coef["mean"], peer["mean"], atol=1e-5)
    np.testing.assert_allclose(fit.se["mean"], peer["mean_se"], rtol=1e-4)
    components = as_in_nlme(fit.components()["estimate"])
    np.testing.assert_allclose(components, [peer["sd"], *peer["structure"]], rtol=1e-3)
    errors = fit.table(cov="observed").loc["structure", "se"]
    np.testing.assert_allclose(errors, peer["structure_se"], rtol=2e-2)


def test_each_level_of_by_finds_the_highest_spherical_maximum():
    """Each series has several, which a dense profile over a grid of ranges shows."""
    rng = np.random.default_rng(0)
    t = np.arange(60.0)
    root = np.linalg.cholesky(np.exp(-gaps(t) / 4))
    series = [root @ rng.normal(size=60) for _ in range(2)]
    highest = 0
    for y in series:
        profile = []
        for length in np.geomspace(1, 200, 300):
            u = np.minimum(gaps(t) / length, 1)
            r = 1 - 1.5 * u + 0.5 * u**3
            variance = y @ np.linalg.solve(r, y) / 60
            profile.append(-30 * np.log(2 * np.pi * np.e * variance) - np.linalg.slogdet(r)[1] / 2)
        assert (np.diff(np.sign(np.diff(profile))) < 0).sum() > 1
        highest += max(profile)
    data = pd.DataFrame({"id": np.repeat([0, 1], 60), "t": np.tile(t, 2), "y": np.hstack(series)})
    options = {"variance": "~ C(id)", "correlation": "~ spherical(t, by=id)"}
    assert 0 <= gzt.Model("y ~ 0", data, cluster="id", **options).fit().loglik - highest < 0.01


def partials_of(coefficients, sign):
    start = np.zeros(len(coefficients))
    return optimize.fsolve(lambda x: polynomial(x, sign) - coefficients, start, xtol=1e-12)


@pytest.mark.parametrize("peer", PEERS["acf"])
def test_arma_has_the_autocorrelations_of_r(peer):
    visits = np.array([0, 1, 2, 3, 4, 7, 18, 40])
    data = DATA.head(80).assign(id=np.arange(80) // 8, v=np.tile(visits, 10))
    psi = np.arctanh([*partials_of(peer["phi"], -1), *partials_of(peer["theta"], 1)])
    call = f"arma(v, {len(peer['phi'])}, {len(peer['theta'])})"
    fit = fit_of(call, data, fixed={"structure": psi})
    expected = np.take(peer["rho"], gaps(visits).astype(int))
    np.testing.assert_allclose(fit.correlation(0), expected, atol=1e-8)


@pytest.mark.parametrize("larger", ["arma(visit)", "arma(visit, 2, 0)"])
def test_ar1_lies_within_arma(larger):
    ar1 = fit_of("ar1(visit)")
    assert fit_of("arma(visit, q=0)").loglik == pytest.approx(ar1.loglik, abs=1e-8)
    assert gzt.lrt(ar1, fit_of(larger)).df == 1


@pytest.mark.parametrize(
    "call, message",
    [
        ("arma(visit, 1.5)", "p must be a whole number"),
        ("arma(visit, 1, -1)", "q must be a whole number"),
        ("arma(visit, 0, 0)", "both 0"),
        ("arma(2 * visit)", "multiple of 2"),
        ("arma(visit, 6, 1)", "cannot determine"),
        ("corARMA(form = ~ visit | id, p = 2)", "p=2, q=0"),
    ],
)
def test_arma_refuses_with_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        fit_of(call)
