"""Structures that nlme also has, against the figures of `peers/structures.R`."""

import json

import numpy as np
import pandas as pd
import pytest
from peer_data import growth
from support import ROOT, gaps

import bayes_gzt as gzt

PEERS = json.loads((ROOT / "tests/peers/structures.json").read_text())
DATA = growth().assign(u=lambda data: (2 * data["id"] + 3 * data["visit"]) % 5)


def fit_of(correlation, data=DATA, **options):
    return gzt.Model("y ~ t", data, cluster="id", correlation=correlation).fit(**options)


@pytest.mark.parametrize("name", PEERS["fits"])
def test_against_nlme(name):
    """nlme's optimiser stops at these tolerances, and its Hessian comes from differences."""
    peer = PEERS["fits"][name]
    fit = fit_of(peer["correlation"], reml=peer["reml"])
    assert -1e-8 < fit.loglik - peer["loglik"] < 1e-6
    np.testing.assert_allclose(fit.coef["mean"], peer["mean"], atol=1e-5)
    np.testing.assert_allclose(fit.se["mean"], peer["mean_se"], rtol=1e-4)
    components = fit.components()["estimate"]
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
