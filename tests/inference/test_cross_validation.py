"""`cross_validate`, against folds that are fitted and scored by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from copula_data import arguments, responses
from support import clustered

import bayes_gzt as gzt
from bayes_gzt.cli import main

QUIET = {"progress": False, "workers": 1}


def study(n=24):
    data = clustered(n=n, smallest=2)
    return data.assign(arm=np.where(data["id"] < n // 4, "few", "many"), part=data["id"] % 3)


def model_of(data, formula="y ~ x", **options):
    return gzt.Model(formula, data, cluster="id", **options)


def by_hand(data, folds, estimate):
    pieces = []
    for _, members in folds.groupby(folds):
        out = data["id"].isin(members.index)
        pieces.append(estimate(data[~out]).log_density(data[out]))
    return pd.concat(pieces).sort_index()


def test_the_table_follows_from_fits_that_learn_their_own_knots():
    data = study()
    formulas = {"bent": "y ~ I(abs(center(x)))", "line": "y ~ x"}
    models = {name: model_of(data, formula) for name, formula in formulas.items()}
    result = gzt.cross_validate(models, 3, reml=True, **QUIET)
    bent, line = (
        by_hand(data, result.folds, lambda rows, f=formula: model_of(rows, f).fit(reml=True))
        for formula in formulas.values()
    )
    np.testing.assert_allclose(result.pointwise, np.column_stack([bent, line]))
    assert result.table.index.tolist() == ["line", "bent"]
    expected = [bent.sum(), 24 * bent.sem(), (bent - line).sum(), 24 * (bent - line).sem()]
    np.testing.assert_allclose(result.table.loc["bent"], expected)
    assert result.table.loc["line", ["difference", "difference_se"]].tolist() == [0, 0]
    assert repr(result).startswith("3-fold cross-validation of 24 clusters")


def test_the_order_of_rows_and_the_names_of_clusters_do_not_matter():
    data = study()
    shuffled = data.sample(frac=1, random_state=1)
    renamed = shuffled.assign(id=(100 - shuffled["id"]).map("s{}".format))
    result = gzt.cross_validate([model_of(data), model_of(renamed)], 3, **QUIET)
    np.testing.assert_allclose(result.pointwise["model 1"], result.pointwise["model 2"], rtol=1e-6)
    assert gzt.cross_validate(model_of(shuffled), 3, **QUIET).folds.equals(result.folds)
    assert not gzt.cross_validate(model_of(data), 3, seed=1, **QUIET).folds.equals(result.folds)


@pytest.mark.parametrize("seed", range(3))
def test_folds_are_balanced_over_groups_and_never_hide_a_rare_level(seed):
    data = study()
    data.loc[data["id"].isin([9, 20]) & ~data.duplicated("id"), "g"] = "rare"
    models = [model_of(data), model_of(data, "y ~ arm + g")]
    folds = gzt.cross_validate(models, 3, seed=seed, **QUIET).folds
    assert folds[9] != folds[20]
    assert folds.value_counts().tolist() == [8, 8, 8]
    assert folds[:6].value_counts().tolist() == [2, 2, 2]


def test_every_way_of_giving_folds_agrees():
    data = study()
    data.loc[data["id"] == 5, "y"] = np.nan
    model = model_of(data)
    first = gzt.cross_validate(model, "part", **QUIET)
    assert first.folds.to_dict() == {i: i % 3 for i in range(24) if i != 5}
    lists = [range(start, 24, 3) for start in range(3)]
    for folds in (lists, first.folds[::-1], {str(i): "abc"[i % 3] for i in range(24)}):
        assert gzt.cross_validate(model, folds, **QUIET).pointwise.equals(first.pointwise)


def test_a_cluster_with_a_level_of_its_own_counts_for_no_model():
    data = study()
    data.loc[data["id"] == 7, "arm"] = "alone"
    models = {"plain": model_of(data), "arm": model_of(data, "y ~ x + arm")}
    with pytest.warns(gzt.GZTWarning, match="1 cluster that 'arm' cannot predict.*'7'.*'alone'"):
        result = gzt.cross_validate(models, 3, **QUIET)
    assert result.pointwise.isna().sum().to_dict() == {"plain": 0, "arm": 1}
    totals = result.pointwise.drop(7).sum()
    np.testing.assert_allclose(result.table["log_density"], totals[result.table.index])
    assert "23 of 24 clusters" in repr(result)


def test_a_model_that_fails_in_a_fold_is_not_ranked():
    data = study().assign(z=lambda d: d["t"] * (d["part"] == 1))
    models = {"fragile": model_of(data, "y ~ x + z"), "plain": model_of(data)}
    with pytest.warns(gzt.GZTWarning, match="'fragile' is not ranked.*1 of 3 folds. In fold 1"):
        result = gzt.cross_validate(models, "part", **QUIET)
    assert result.table.index.tolist() == ["plain", "fragile"]
    assert result.table.loc["fragile"].isna().all()
    assert result.table.loc["plain", "log_density"] == pytest.approx(result.pointwise.plain.sum())
    assert result.failures.index.tolist() == [("fragile", 1)]
    with pytest.raises(RuntimeError, match="No model could be estimated.*did not converge"):
        gzt.cross_validate(models["plain"], max_iterations=0, **QUIET)


def test_dropped_rows_stay_dropped_and_still_describe_missed_visits():
    data = responses(30).assign(y=lambda d: d["level"].where(d.index % 7 > 0))
    data["z"] = data["x"].where(data.index % 11 > 0)
    options = {"visits": "t", "correlation": "~ gap(t)", "weights": "n"}
    small = model_of(data, "y ~ z", **options).update(formula="y ~ 1")
    result = gzt.cross_validate(small, 2, **QUIET)
    expected = by_hand(data.dropna(), result.folds, lambda d: model_of(d, "y ~ 1", **options).fit())
    np.testing.assert_allclose(result.pointwise["model"], expected, rtol=1e-6)


def test_families_of_one_response_can_be_compared():
    data = responses()
    negbin = gzt.Model(data=data, **arguments("wide", correlation="~ exchangeable()"))
    models = {"poisson": negbin.update(family="poisson"), "negbin": negbin}
    with pytest.warns(gzt.GZTWarning, match="'poisson' gave warnings in 2 of 2 folds"):
        table = gzt.cross_validate(models, 2, **QUIET).table
    assert table.loc["poisson", "difference"] < -2 * table.loc["poisson", "difference_se"]


@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")
def test_a_saved_result_is_estimated_as_it_was_made(tmp_path):
    data = study()
    model = model_of(data)
    fitting = {"reml": True, "fixed": {("correlation", "Intercept"): 0.1}}
    sampling = {"draws": 20, "sampler": "laplace"}
    model.fit(**fitting).save(tmp_path / "fit.gzt")
    model.sample(**sampling, seed=0, progress=False).save(tmp_path / "post.gzt")
    saved = {name: gzt.load(tmp_path / f"{name}.gzt") for name in ("fit", "post")}
    result = gzt.cross_validate(saved, 2, **QUIET)
    fits = by_hand(data, result.folds, lambda rows: model_of(rows).fit(**fitting))
    np.testing.assert_allclose(result.pointwise["fit"], fits)
    sampled = gzt.cross_validate(model, 2, "sample", **sampling, **QUIET).pointwise["model"]
    np.testing.assert_allclose(result.pointwise["post"], sampled)
    with pytest.raises(ValueError, match="has not kept its priors"):
        gzt.cross_validate(model.fit(priors="default"))


def test_the_commands_give_the_same_numbers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study(30)[::-1].to_csv("new.csv", index=False)
    fits = {"a.gzt": model_of(study()).fit(), "b.gzt": model_of(study(), "y ~ g").fit(reml=True)}
    for path, fit in fits.items():
        fit.save(path)
    assert main(["compare", *fits, "--folds", "3", "--seed", "2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = gzt.cross_validate(fits, 3, seed=2, **QUIET)
    np.testing.assert_allclose(pd.DataFrame(printed["models"]).set_index("model"), expected.table)
    assert [cluster["fold"] for cluster in printed["clusters"]] == expected.folds.tolist()

    assert main(["predict", "b.gzt", "new.csv", "--log-density", "--output", "scores.csv"]) == 0
    scores = pd.read_csv("scores.csv", index_col="id")["log_density"]
    pd.testing.assert_series_equal(scores, fits["b.gzt"].log_density(study(30)))
    assert main(["predict", "b.gzt", "new.csv", "--log-density", "--effects"]) == 1
    assert main(["compare", *fits, "--seed", "2"]) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")
def test_posteriors_are_the_same_on_any_number_of_workers():
    options = {"method": "sample", "sampler": "laplace", "draws": 20, "progress": False}
    here, there = (gzt.cross_validate(model_of(study()), 3, workers=n, **options) for n in (1, 2))
    assert here.pointwise.equals(there.pointwise)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: model_of(d, "I(y ** 3) ~ x"), "different responses"),
        (lambda d: model_of(d[1:]), "different rows"),
        (lambda d: gzt.Model("y ~ x", d, cluster="part"), "different clusters"),
        (lambda d: model_of(d, "~ x"), "no response"),
        (lambda d: d, "must be a model"),
    ],
)
def test_models_that_cannot_be_compared_are_refused(other, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gzt.cross_validate({"a": model_of(study()), "b": other(study())})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": 25}, "24 clusters cannot be divided"),
        ({"folds": "g"}, "varies within"),
        ({"folds": [0, 1] * 12}, "folds takes a number"),
        ({"folds": study()["part"]}, "pass the column's name"),
        ({"folds": [[0, 1], [2, 3]]}, "no fold to the clusters '4'"),
        ({"folds": [range(13), range(12, 24)]}, "'12' more than once"),
        ({"folds": [range(24)]}, "none to fit"),
        ({"method": "samples"}, "Did you mean 'sample'"),
        ({"draws": 100}, 'belongs to method="sample"'),
        ({"fold": 3}, "Did you mean 'folds'"),
        ({"seed": -1}, "at least 0"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gzt.cross_validate(model_of(study()), **options)
