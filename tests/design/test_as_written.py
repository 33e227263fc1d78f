"""The model that is fitted is the one that was written: events, `||`, long ids, single rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import bayes_gzt as gzt

RNG = np.random.default_rng(8)
SUBJECTS, SIZE = 40, 12
DATA = pd.DataFrame(
    {
        "id": np.repeat(np.arange(SUBJECTS), SIZE),
        "f": np.tile(["a", "b", "c"], SUBJECTS * SIZE // 3),
        "flag": np.tile([False, True], SUBJECTS * SIZE // 2),
        "x": RNG.normal(size=SUBJECTS * SIZE),
    }
)
OWN = RNG.normal(size=(SUBJECTS, 5))[DATA["id"]]
DUMMIES = pd.get_dummies(DATA["f"], dtype=float).assign(
    on=DATA["flag"] * 1.0, off=1.0 - DATA["flag"]
)
DATA = DATA.join(DUMMIES).assign(
    y=OWN[:, 0] + (OWN[:, 1:] * DUMMIES.iloc[:, :4]).sum(axis=1) + RNG.normal(size=len(DATA)),
    code=1 + (RNG.random(len(DATA)) < 0.3),
)
DATA["word"] = np.where(DATA["code"] == 2, "yes", "no")


def logit_of(response, data=DATA, **options):
    arguments = {"cluster": "id", "family": "bernoulli", "correlation": "~ 0"} | options
    return gzt.Model(f"{response} ~ 1", data, **arguments).fit().coef.item()


@pytest.mark.parametrize(
    ("response", "options", "event"),
    [
        ("factor(code)", {}, 2),
        ("C(code)", {}, 2),
        ("factor(code, levels=c(2, 1))", {}, 1),
        ("relevel(factor(code), ref='2')", {}, 1),
        ("code", {"levels": {"code": [1, 2]}}, 2),
        ("code", {"levels": {"code": [2, 1]}}, 1),
        ("word", {}, 2),
        ("factor(word, levels=c('yes', 'no'))", {}, 1),
        ("relevel(word, ref='yes')", {}, 1),
        ("word", {"levels": {"word": ["yes", "no"]}}, 1),
        ("factor(code == 2, levels=c(TRUE, FALSE))", {}, 1),
    ],
)
def test_the_event_is_the_second_level(response, options, event):
    expected = special.logit((DATA["code"] == event).mean())
    assert logit_of(response, **options) == pytest.approx(expected, abs=1e-6)


def test_a_categorical_that_makes_no_the_event_says_so():
    data = DATA.assign(word=pd.Categorical(DATA["word"], ["yes", "no"]))
    with pytest.warns(gzt.GZTWarning, match="The event is word = no"):
        assert logit_of("word", data) == pytest.approx(-logit_of("word"))


@pytest.mark.parametrize(
    ("bars", "spelt_out"),
    [
        ("(0 + f || id)", "(0 + a | id) + (0 + b | id) + (0 + c | id)"),
        ("(f || id)", "(1 | id) + (0 + b | id) + (0 + c | id)"),
        ("(flag || id)", "(1 | id) + (0 + on | id)"),
        ("(0 + flag || id)", "(0 + off | id) + (0 + on | id)"),
        ("(I(f == 'b') + x || id)", "(1 | id) + (0 + b | id) + (0 + x | id)"),
        ("(0 + f:on || id)", "(0 + a:on | id) + (0 + b:on | id) + (0 + c:on | id)"),
    ],
)
def test_double_bars_give_each_column_its_own_variance(bars, spelt_out, tmp_path):
    ours, twin = (gzt.Model(f"y ~ f + {t}", DATA, cluster="id").fit() for t in (bars, spelt_out))
    assert ours.loglik == pytest.approx(twin.loglik, abs=1e-7)
    assert ours.n_params == twin.n_params
    assert not any(name.startswith("cor(") for name in ours.components().index)
    np.testing.assert_allclose(ours.effects(), twin.effects(), atol=1e-5)
    ours.save(tmp_path / "a.gzt")
    new, given = DATA.iloc[:1], DATA.iloc[1:]
    predicted = gzt.load(tmp_path / "a.gzt").predict(new, given)
    np.testing.assert_allclose(predicted, twin.predict(new, given), atol=1e-5)


def test_double_bars_work_in_tests_checks_and_searches():
    model = gzt.Model("y ~ f + (f || id)", DATA, cluster="id")
    fit, correlated = model.fit(), model.update(formula="y ~ f + (f | id)").fit()
    assert gzt.lrt(fit, correlated).df == 3
    assert fit.drop1("random")["df"].to_dict() == {("random", "f | id"): 2}
    numeric = model.update(formula="y ~ f + (on || id)").fit().drop1("random")
    assert numeric["df"].to_dict() == {("random", "Intercept | id"): 1, ("random", "on | id"): 1}
    assert len(fit.check().table)
    searched = model.search_covariance(progress=False, workers=1).table.set_index("formula")
    assert searched.loc[["y ~ f + (f || id)"], "aic"].min() <= fit.aic + 1e-6


@pytest.mark.parametrize(
    ("formula", "correlation"),
    [
        ("y ~ 1 + (1 | interaction(big, f))", None),
        ("y ~ 1 + (1 | id)", "~ 0 + same(interaction(part, flag))"),
        ("y ~ interaction(f, part)", None),
        ("y ~ factor(I(part))", None),
        ("y ~ I(part == FIRST)", None),
        ("y ~ I(part %in% c(FIRST, FIRST + 1))", None),
        ("y ~ 1", "~ exchangeable(within=interaction(part, flag))"),
    ],
)
def test_long_integers_keep_every_digit(formula, correlation):
    def loglik(first):
        data = DATA.assign(big=first + DATA["id"], part=first + np.arange(len(DATA)) // 6 % 4)
        text = formula.replace("FIRST + 1", str(first + 1)).replace("FIRST", str(first))
        return gzt.Model(text, data, cluster="id", correlation=correlation).fit().loglik

    assert loglik(2**60 + 1) == pytest.approx(loglik(1), abs=1e-7)


def test_a_remainder_of_long_integers_is_refused():
    with pytest.raises(ValueError, match="cannot be computed"):
        gzt.Model("y ~ C(big %% 2)", DATA.assign(big=2**60 + DATA["id"]), cluster="id")


def studies():
    rng = np.random.default_rng(4)
    variance = rng.uniform(0.05, 1, 40)
    y = 0.3 + rng.normal(size=40) * np.sqrt(variance + 0.5)
    return pd.DataFrame({"id": range(40), "w": 1 / variance, "y": y})


def test_a_meta_analysis_equals_the_closed_form():
    data = studies()

    def pooled(tau):
        w = 1 / (1 / data["w"] + tau**2)
        mean = np.average(data["y"], weights=w)
        deviance = np.log(w.sum()) - np.log(w).sum() + (w * (data["y"] - mean) ** 2).sum()
        return deviance, mean, w.sum() ** -0.5

    tau = optimize.minimize_scalar(lambda t: pooled(t)[0], (0.5, 1), tol=1e-12).x
    model = gzt.Model("y ~ 1 + (1 | id)", data, cluster="id", weights="w")
    fit = model.fit(reml=True, fixed={"variance": 0})
    ours = fit.coef["random"].item(), fit.coef["mean"].item(), fit.se["mean"].item()
    np.testing.assert_allclose(ours, [tau, *pooled(tau)[1:]], rtol=1e-5)
    assert "sd(Intercept | id)" in str(fit.summary())
    assert model.fit(reml=True).loglik >= fit.loglik


def test_single_rows_without_weights_get_advice_that_works():
    data = studies()
    with pytest.raises(ValueError, match='remove the random term and pass correlation="~ 0"'):
        gzt.Model("y ~ 1 + (1 | id)", data, cluster="id")
    assert gzt.Model("y ~ 1", data, cluster="id", correlation="~ 0").fit().converged
    with pytest.raises(ValueError, match="redundant"):
        gzt.Model("y ~ 1 + (1 | id)", data.assign(w=2), cluster="id", weights="w")


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("cbind(code, 2 - code) ~ x", 'family="binomial" and trials="n"'),
        ("ordered(code) ~ x", 'family="ordinal"'),
        ("as.ordered(code) ~ x", 'family="ordinal"'),
        ("Surv(y, code) ~ x", "censored="),
        ("y ~ ordered(code)", "contr.poly"),
    ],
)
def test_hints_for_rs_responses(formula, hint):
    with pytest.raises(ValueError, match=hint):
        gzt.Model(formula, DATA, cluster="id")
