"""Likelihood ratio tests whose null model leaves some of the larger one's parameters free."""

from functools import cache

import pytest
from peer_data import growth

import bayes_gzt as gzt


@cache
def fit_of(correlation):
    return gzt.Model("y ~ t", growth(), cluster="id", correlation=correlation).fit()


@pytest.mark.parametrize(
    ("small", "large"), [("0", "arma(visit, 1, 1)"), ("ar1(visit)", "arma(visit, 2, 1)")]
)
def test_a_common_root_is_said(small, large):
    with pytest.warns(gzt.GZTWarning, match="bootstrap_lrt"):
        assert gzt.lrt(fit_of(small), fit_of(large)).df == 2


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("0", "arma(visit, 2, 0)"),
        ("0", "toeplitz(visit)"),
        ("ar1(visit)", "arma(visit, 1, 1)"),
        ("arma(visit, 1, 1)", "arma(visit, 2, 1)"),
    ],
)
def test_other_orders_are_regular(small, large):
    assert gzt.lrt(fit_of(small), fit_of(large)).boundary == 0  # and a warning would be an error
