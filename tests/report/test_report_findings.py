"""The report's sentences, against numbers that other methods give."""

import numpy as np
import pandas as pd
import pytest
from report_pages import assert_states, study_of, visits

import bayes_gzt as gzt
from bayes_gzt.inference import cell_means
from bayes_gzt.report import correlation, spread, unusual, words
from bayes_gzt.report.effects import Effects, effect_of
from bayes_gzt.report.measure import Measure

DATA, ENDS = visits(), ["estimate", "lower", "upper"]


def fit_of(formula, data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", **options).fit()


def said(fit, **choices):
    return Effects(study_of(fit, **choices)).sentences()


@pytest.fixture(scope="module")
def mixed():
    data = gzt.datasets.sleepstudy()
    return gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject").fit(reml=True)


def test_a_slope_with_its_units(mixed):
    # lmerTest gives 10.467, from 7.206 to 13.729.
    assert said(mixed, units={"Reaction": "ms", "Days": "days"}) == [
        "For each increase of 1 day in Days, the mean of Reaction is 10.5 ms higher (95% CI 7.2 "
        "to 13.7)."
    ]
    expected = mixed.table("cr2", 0.8).loc[("mean", "Days"), ENDS]
    assert_states(said(mixed, cov="cr2", level=0.8)[0], [expected.iloc[0], 80, *expected[1:]])


def test_the_spread_and_the_correlation_include_random_terms(mixed):
    study, rho = study_of(mixed), mixed.correlation(308).to_numpy()
    sd = np.sqrt(np.diag(mixed.covariance(308)))
    assert_states(spread.sentences(study)[0], [sd[0], sd[9], sd[9] / sd[0]])
    far = mixed.correlation_intervals(308).loc[(0, 9)]
    assert_states(correlation.sentences(study)[0], [np.diag(rho, 1).mean(), *far])


def test_an_interaction_is_stated_at_each_level_whatever_the_coding():
    fit = fit_of("y ~ g * v")
    group, slope = said(fit)
    influences = fit.means("g", by="v").contrasts()["estimate"]
    assert "at v = 0" in group and "at v = 3" in group
    assert_states(group, influences.abs().iloc[[0, -1]])
    beta, table = fit.coef["mean"], fit.table().loc["mean"]
    assert_states(slope, [abs(beta["v"]), beta["v"] + beta.iloc[-1], *table.iloc[-1][ENDS]])
    assert said(fit_of("y ~ 0 + g + g:I(2 * v - 3)")) == [group, slope]


@pytest.mark.parametrize(
    "term", ["bs(t, df=4)", "t + I(t^2)", "log(t + 1)", "C((t > 1) + (t > 2))"]
)
def test_a_curve_is_never_given_a_slope(term):
    fit = fit_of(f"y ~ {term}")
    study = study_of(fit)
    effect = effect_of(study, study["t"], Measure.of(study).scale)
    t = study["t"].coordinates[[effect.reference, *(c.level for c in effect.comparisons)]]
    means = fit.predict({"id": [0] * 3, "t": t})["mean"].to_numpy()
    np.testing.assert_allclose([one.values[0] for one in effect.comparisons], means[1:] - means[0])
    assert "each increase" not in said(fit)[0] and "not make this a straight" in said(fit)[0]


@pytest.mark.parametrize(
    "response, options, subject, back",
    [
        ("log(y)", {}, "the geometric mean of y is", np.exp),
        ("log10(y)", {}, "the geometric mean of y is", lambda b: 10**b),
        ("y", {"link": "log"}, "the mean of y is", np.exp),
        ("sqrt(y)", {}, "the mean of sqrt(y) is", abs),
        ("log(y + 1)", {}, "the mean of log(y + 1) is", abs),
        ("sick", {"family": "bernoulli"}, "the odds of sick = yes are", np.exp),
        (
            "sick",
            {"family": "bernoulli", "link": "probit"},
            "the probit of the probability of sick = yes is",
            abs,
        ),
    ],
)
def test_the_scale_is_named(response, options, subject, back):
    fit = fit_of(f"{response} ~ v", correlation="~ 0", **options)
    (text,) = said(fit, units={"y": "kg"})
    assert subject in text and "kg" not in text and ("times as high" in text) == (back is not abs)
    assert_states(text, back(fit.table().loc[("mean", "v"), ENDS].to_numpy()))


def test_a_step_suits_the_range_and_doubt_is_stated():
    fit = fit_of("y ~ x")
    (text,), row = said(fit), fit.table().loc[("mean", "x")]
    assert row["lower"] < 0 < row["upper"] and "direction is uncertain" in text
    assert_states(text, [100, *(100 * row[ENDS].abs())])


def test_the_control_follows_the_formula_or_the_reader():
    assert "g = a compared with b" in said(fit_of("y ~ relevel(g, 'b')"))[0]
    assert "g = a compared with b" in said(fit_of("y ~ g"), control="b")[0]


def test_what_is_assumed_is_not_stated_as_found():
    fit = gzt.Model("y ~ v", DATA, cluster="id", correlation="~ 0").fit(fixed={("mean", "v"): 0.5})
    study = study_of(fit)
    assert "(held fixed)" in said(fit)[0] and "CI" not in said(fit)[0]
    assert spread.sentences(study)[0].startswith("The model takes")
    assert correlation.sentences(study) == [
        "The model takes two rows of the same id to be independent."
    ]


def test_nested_groups_are_told_apart():
    fit = fit_of("y ~ x + (1 | id/half)", DATA.assign(half=DATA["v"] // 2))
    (text,), rho = correlation.sentences(study_of(fit)), fit.correlation(0).to_numpy()
    assert "when they share half" in text
    assert_states(text, [rho[0, 1], rho[0, 2]])


def test_counts_that_vary_too_much_get_a_warning():
    options = {"family": "poisson", "correlation": "~ 0"}
    plain = DATA.assign(count=np.random.default_rng(1).poisson(4, len(DATA)))
    wide = fit_of("count ~ v", **options)
    mean = wide.predict()["mean"]
    pearson = ((DATA["count"] - mean) ** 2 / mean).mean()
    assert f"are {pearson:.2g} times its variance" in " ".join(str(wide.summary()).split())
    assert "vary more than" not in str(fit_of("count ~ v", plain, **options).summary())


def test_influence_against_a_refit_with_the_covariance_held():
    data = DATA.assign(y=DATA["y"] + 8 * DATA["v"] * (DATA["id"] == 7))
    fit = fit_of("y ~ g + v", data)
    held = {key: value for key, value in fit.coef.items() if key[0] != "mean"}
    influences = unusual.influences(study := study_of(fit))
    for one in influences:
        rest = data[data["id"] != int(study.cluster_name(one.cluster))]
        refit = gzt.Model("y ~ g + v", rest, cluster="id").fit(fixed=held)
        assert (refit.coef - fit.coef).iloc[one.term] == pytest.approx(one.change, rel=1e-4)
    extreme, influential = unusual.Unusual(study).sentences
    assert "of id 7" in extreme and "out id 7 " in influential and influences[0].in_errors < -1


def test_a_cluster_that_decides_a_coefficient_is_named():
    study = study_of(fit_of("y ~ v + site", DATA.assign(site=DATA["id"] == 12)))
    first = unusual.influences(study)[0]
    assert study.cluster_name(first.cluster) == "12" and np.isnan(first.change)


def test_observed_means_have_errors_by_cluster():
    cell = (DATA["g"] == "b").to_numpy(int)
    influences = cell_means.with_errors(DATA["y"].to_numpy(), cell, DATA["id"].to_numpy())
    each = DATA.groupby(["g", "id"])["y"].mean().groupby("g")
    np.testing.assert_allclose(influences, [each.mean(), each.sem()])


def test_time_and_group_are_found_among_other_columns():
    data = DATA.assign(week=DATA["v"].map(lambda v: f"Week {4 * v}"), sex=DATA["id"] % 3 > 0)
    study = study_of(fit_of("y ~ x + sex + g * week", data))
    assert (study.time.name, study.group.name) == ("week", "g")
    assert [study.time.label(i) for i in range(4)] == ["Week 0", "Week 4", "Week 8", "Week 12"]
    dated = DATA.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * DATA["v"], unit="D"))
    assert "increase of 1 day in day" in said(fit_of("y ~ day", dated))[0]


@pytest.mark.parametrize(
    "values, null, expected",
    [
        ((1234.56, 1000.1, 1469.2), 0, ["1,235", "1,000", "1,469"]),
        ((1.5, 0.004, 2.996), 0, ["1.5", "0.004", "3.0"]),
        ((1.4, 0.9996, 1.96), 1, ["1.40", "0.9996", "1.96"]),
        ((-2.5e-9, -4e-9, -1e-9), 0, ["−2.5e−09", "−4.0e−09", "−1.0e−09"]),
    ],
)
def test_rounding_keeps_the_side_of_no_difference(values, null, expected):
    assert words.numbers(*values, null) == expected
