"""Against an independent implementation, lme4 and mmrm, on real data."""

import numpy as np
import pandas as pd
import pytest
from support import assert_matches_reference, reference, reference_model

import bayes_gzt as gzt

CLASSROOM = ["school", "nested", "nested_sex", "nested_minority", "nested_mathkind", "nested_ses"]
FEV = {"us": ("~ AVISIT", "~ 0 + pair(AVISIT)"), "csh": ("~ AVISIT", "~ 1"), "cs": ("~ 1", "~ 1")}


@pytest.mark.parametrize(
    "name", [*(f"classroom_{name}" for name in [*CLASSROOM, "full", "aic"]), "cattle", "aids"]
)
def test_reference_fits(shared, name):
    model, entry = reference_model(name)
    assert_matches_reference(model.fit(), entry)


def test_the_papers_likelihood_ratio_table(shared):
    school, nested, *larger = (reference_model(f"classroom_{name}")[0].fit() for name in CLASSROOM)
    pairs = [
        (school.model.update(correlation="~ 0").fit(), school),
        (school, nested),
        *((nested, fit) for fit in larger),
    ]
    printed = [2.37e-12, 0.0023, 0.2387, 0.1166, 0.0027, 0.1567]
    np.testing.assert_allclose([gzt.lrt(*pair).pvalue for pair in pairs], printed, rtol=0.02)


def test_balanced_exchangeable_is_lme4s_random_intercept(shared, sleep):
    fit, entry = (
        gzt.Model("Reaction ~ Days", sleep, cluster="Subject").fit(),
        reference("r_packages")["sleepstudy_exchangeable_ml"],
    )
    np.testing.assert_allclose(fit.loglik, entry["loglik"], atol=1e-7)
    np.testing.assert_allclose(fit.coef["mean"], list(entry["mean"].values()), rtol=1e-8)
    np.testing.assert_allclose(fit.se["mean"], list(entry["mean_se"].values()), rtol=1e-5)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("structure", FEV)
def test_mmrm(shared, structure, method):
    entry, (variance, correlation) = (
        reference("r_packages")[f"fev_{structure}_{method}"],
        FEV[structure],
    )
    fit = gzt.Model(
        "FEV1 ~ RACE + SEX + ARMCD * AVISIT",
        pd.read_csv(shared / "data/fev_data.csv"),
        cluster="USUBJID",
        variance=variance,
        correlation=correlation,
        missing="marginalize",
    ).fit(reml=method == "reml")
    assert abs(fit.loglik - entry["loglik"]) < 1e-9
    table = fit.table().loc["mean"]
    # A search stops within 3e-6 standard errors of the maximum.
    assert (abs(table["estimate"] - list(entry["mean"].values())) < 1e-6 * table["se"]).all()
    for key, cov, column in [
        ("mean_se", "fisher", "se"),
        ("satterthwaite_df", "fisher", "df"),
        ("sandwich_cr0_se", "cr0", "se"),
        ("sandwich_cr2_se", "cr2", "se"),
    ]:
        found = fit.table(cov).loc["mean", column]
        np.testing.assert_allclose(found, list(entry[key].values()), rtol=5e-7)
    np.testing.assert_allclose(fit.covariance("PT1"), entry["covariance"], rtol=5e-6)


def test_unstructured_over_ten_visits_is_mmrms(shared):
    seen = pd.read_csv(shared / "data/bcva_data.csv")
    subjects = seen[["USUBJID", "ARMCD", "RACE", "BCVA_BL"]].drop_duplicates()
    data = subjects.merge(seen[["AVISIT"]].drop_duplicates(), how="cross").merge(seen, how="left")
    fit = gzt.Model(
        "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT",
        data,
        cluster="USUBJID",
        variance="~ AVISIT",
        correlation="~ 0 + pair(AVISIT)",
        missing="marginalize",
    ).fit(reml=True)
    assert fit.converged and fit.n_obs == len(seen)
    entry = reference("trials")["bcva"]
    assert abs(fit.loglik - entry["loglik"]) < 1e-6
    np.testing.assert_allclose(fit.coef["mean"], entry["mean"], atol=1e-5)
    np.testing.assert_allclose(fit.se["mean"], entry["mean_se"], rtol=1e-5)


def test_search_finds_the_papers_correlation_terms_among_those_of_the_full_model(shared):
    model = reference_model("classroom_full")[0].update(variance="~ minority + mathkind + ses")
    found = model.search("correlation", workers=1)
    assert len(found.table) == 8
    assert list(found.best.coef["correlation"].index) == [
        "Intercept",
        "same(classid)",
        "gap(mathkind)",
    ]
