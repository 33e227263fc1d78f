"""`betabinomial` against glmmTMB; see `peers/betabinomial.R`."""

import json

import numpy as np
import pytest
from copula_data import responses
from support import ROOT

import bayes_gzt as gzt

PEERS = json.loads((ROOT / "tests" / "peers" / "betabinomial.json").read_text())
DATA = responses().assign(m=lambda d: 3 * d["n"], k=lambda d: (d["m"] * d["share"] ** 2).round())


@pytest.mark.parametrize("peer", PEERS, ids=lambda peer: peer["link"])
def test_it_equals_glmmtmb(peer):
    options = {"family": "betabinomial", "trials": "m", "variance": "~ x", "correlation": "~ 0"}
    fit = gzt.Model("k ~ x + arm", DATA, cluster="id", link=peer["link"], **options).fit()
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.coef, peer["estimate"], atol=1e-5)
    np.testing.assert_allclose(fit.se, peer["se"], rtol=1e-4)


def test_single_trials_are_refused():
    with pytest.raises(ValueError, match='cannot estimate its dispersion. Use family="bernoulli"'):
        gzt.Model("event ~ x", DATA, cluster="id", family="betabinomial", trials=1)
