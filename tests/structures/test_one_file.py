"""A structure that is only a class and a line of the registry."""

import re

import numpy as np
import pytest
from peer_data import growth
from support import gaps

import bayes_gzt as gzt
from bayes_gzt.structures import STRUCTURES
from bayes_gzt.structures.base import Spellings
from bayes_gzt.structures.decay import Decay

DATA = growth()


class Cauchy(Decay):
    """(1 + u)^−power, whose tail is far longer than an exponential's."""

    name = "cauchy"
    options = ("nugget", "power")
    positional = ("power",)
    spellings = Spellings(("corCauchy", "corLin"), defaults=(("power", "3"),))

    def __init__(self, survey, nugget=False, power=1):
        self._power = power
        super().__init__(survey, nugget)

    def decay(self, u):
        rho = (1 + u) ** -self._power
        return rho, self._power * u / (1 + u) * rho


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(STRUCTURES, "cauchy", Cauchy)


def model_of(correlation, formula="y ~ t", data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", correlation=correlation, **options)


@pytest.mark.parametrize(
    "call, power", [("cauchy(t)", 1), ("cauchy(t, 2)", 2), ("cauchy(t, power=2)", 2)]
)
def test_a_long_tail_and_a_plain_argument(call, power):
    fit = model_of(call).fit()
    u = gaps(DATA.loc[DATA["id"] == 0, "t"]) / fit.components().loc["range", "estimate"]
    np.testing.assert_allclose(fit.correlation(0), (1 + u) ** -power)


@pytest.mark.parametrize(
    "call, message",
    [
        ("cauchy()", "write it as cauchy(t, power)"),
        ("ar1(visit, 2)", "write it as ar1(visit)"),
        ("cauchy(t, 2, power=2)", "given power twice"),
        ("corCauchy(form = ~ t | id)", 'pass cluster="id", correlation="~ cauchy(t, power=3)"'),
        ("corCauchy(form = ~ t | id, power = 2, nugget = T)", "cauchy(t, nugget=True, power=2)"),
        ("corLin(form = ~ t | id)", "cauchy(t"),  # the same one goes before the nearest
    ],
)
def test_other_calls_are_answered(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        model_of(call)


def test_no_name_displaces_a_column_or_a_function_of_the_user():
    plain = model_of("~ gap(t) + avg(visit)", "y ~ visit").fit()
    for name in STRUCTURES:
        renamed = DATA.rename(columns={"visit": name})
        column = model_of(f"~ gap(t) + avg({name})", f"y ~ {name}", renamed)
        namespace = {name: lambda values: values}
        formulas = f"~ {name}(gap(t)) + avg(visit)", f"y ~ {name}(visit)"
        for model in (column, model_of(*formulas, namespace=namespace)):
            assert model.loglik_and_score(plain.coef.to_numpy())[0] == pytest.approx(plain.loglik)
