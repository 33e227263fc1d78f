"""`negbin1` against glmmTMB's `nbinom1`; see `peers/negbin1.R`."""

import json

import numpy as np
import pytest
from copula_data import responses
from support import ROOT

import bayes_gzt as gzt

(PEER,) = json.loads((ROOT / "tests" / "peers" / "negbin1.json").read_text())


def test_it_equals_glmmtmb():
    options = {"family": "negbin1", "variance": "~ x", "correlation": "~ 0"}
    fit = gzt.Model("wide ~ x + arm", responses(), cluster="id", **options).fit()
    assert fit.loglik == pytest.approx(PEER["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.coef, PEER["estimate"], atol=1e-5)
    np.testing.assert_allclose(fit.se, PEER["se"], rtol=1e-4)


def test_with_a_constant_mean_it_is_negbin():
    linear, quadratic = (
        gzt.Model("wide ~ 1", responses(), cluster="id", family=family).fit()
        for family in ("negbin1", "negbin")
    )
    assert linear.loglik == pytest.approx(quadratic.loglik, abs=1e-6)
    assert linear.coef["variance"].item() == pytest.approx(quadratic.coef.iloc[:2].sum(), abs=1e-4)
