"""Saved results with random terms in any family and part, across clusters, and with zeros."""

import json
import pickle

import numpy as np
import pytest
from mixed_data import grouped
from pandas.testing import assert_frame_equal
from support import ROOT

import bayes_gzt as gzt
from bayes_gzt.families.joining.mixed import joint, rules
from bayes_gzt.io import archive
from bayes_gzt.runtime.fingerprint import fingerprint

DATA = grouped(seed=2, n=24)
slow = pytest.mark.slow


def case(formula, *marks, **options):
    name = " ".join([formula, *map(str, options.values())])
    return pytest.param(formula, options, marks=marks, id=name)


def reopened(result, folder):
    result.save(folder / "a.gzt")
    return gzt.load(folder / "a.gzt"), pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        case("level ~ x + (1 | id/g)", slow, family="ordinal"),
        case("amount ~ x + (1 | id)", slow, family="gamma", correlation="~ ar1(t)", points=3),
        case("sparse_count ~ x + (1 | id)", family="poisson", zero="~ x"),
        case("sparse_amount ~ s(x, k=4)", slow, family="gamma", hurdle="~ (1 | id)"),
        case("y ~ x + (1 | id)", slow, variance="~ (1 | id)"),
        case("y ~ x", slow, correlation="~ (1 | id)"),
        case("y ~ x + (1 | id) + (1 | item)", slow, correlation="~ ar1(t)"),
        case("event ~ x + (1 | id) + (1 | item)", slow, family="bernoulli"),
    ],
)
@pytest.mark.filterwarnings("ignore:The likelihood is integrated")
def test_a_fit_comes_back_whole(formula, options, tmp_path):
    fit = gzt.Model(formula, DATA, **options).fit()
    for back in reopened(fit, tmp_path):
        assert back.summary() == fit.summary()
        assert back.loglik == pytest.approx(fit.loglik, abs=1e-7)
        assert_frame_equal(back.table(), fit.table(), rtol=1e-4)
        assert_frame_equal(back.effects(), fit.effects(), atol=1e-6)
        assert_frame_equal(back.predict(DATA[:4]), fit.predict(DATA[:4]), rtol=1e-6)


@slow
@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")  # the chains are short
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        case("sparse_count ~ x + (1 | id)", family="poisson", zero="~ 1"),
        case("y ~ x + (1 | id) + (1 | item)"),
    ],
)
def test_a_posterior_comes_back_whole(formula, options, tmp_path):
    model = gzt.Model(formula, DATA, **options)
    post = model.sample(10, chains=1, sampler="laplace", seed=1, progress=False)
    for back in reopened(post, tmp_path):
        assert back.summary() == post.summary()
        assert_frame_equal(back.effects(), post.effects(), atol=1e-6)


@pytest.fixture(scope="module")
def fit():
    return gzt.Model("event ~ x + (1 | id)", DATA, family="bernoulli").fit()


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "a.gzt")
    return tmp_path / "a.gzt"


def test_a_release_with_other_nodes_opens_the_file(fit, saved, monkeypatch):
    loglik = fit.loglik
    coarser = rules._product(1, 5)
    monkeypatch.setattr(rules, "_product", lambda *_: coarser)
    monkeypatch.setitem(joint._FIRST_POINTS, 1, 21)
    rules.rule.cache_clear()
    try:
        back = gzt.load(saved)
        assert 1e-4 < abs(back.loglik - loglik) < 0.03
        assert back.integration.points == fit.integration.points
    finally:
        rules.rule.cache_clear()


def test_that_allowance_lets_no_changed_model_through(fit, saved):
    content = archive.read(saved)
    moved = DATA.assign(x=DATA["x"] + 0.02 * (DATA.index == 0))
    other = gzt.Model("event ~ x + (1 | id)", moved, family="bernoulli")
    assert abs(other.loglik_and_score(fit.coef)[0] - fit.loglik) < 0.01  # far within it
    archive.write(saved, content._replace(frame=moved[list(content.frame)]))
    with pytest.raises(ValueError, match="log-likelihood does not match"):
        gzt.load(saved)
    archive.write(saved, content._replace(manifest=content.manifest | {"loglik": fit.loglik + 1}))
    with pytest.raises(ValueError, match="log-likelihood does not match"):
        gzt.load(saved)


@pytest.mark.parametrize("part", ["zero", "hurdle", "variance"])
@pytest.mark.parametrize("term", ["{}", "(0 + {} | id)", "(1 | {})"])
def test_the_new_formulas_run_only_known_functions(saved, part, term):
    marker = saved.with_name("marker")
    text = "~ " + term.format(f"I(x.to_csv('{marker}'))")
    changes = {part: text, "family": "negbin", "link": "log"}
    content = archive.read(saved)
    content.manifest["model"].update(changes)
    archive.write(saved, content)
    with pytest.raises(ValueError, match="not among the functions"):
        gzt.load(saved)
    assert not marker.exists()


def test_a_checkpoint_tells_the_new_arguments_apart():
    def digest(**options):
        model = gzt.Model("sparse_count ~ x + (1 | id)", DATA, family="poisson", **options)
        before = fingerprint(model.simulate)
        model.loglik_and_score(np.full(len(model.terms), 0.3))
        assert fingerprint(model.simulate) == before
        return before

    options = [{}, {"zero": "~ 1"}, {"hurdle": "~ 1"}, {"points": 1}]
    assert len({digest(**each) for each in options} - {None}) == len(options)


@pytest.mark.parametrize("name", ["zeros", "crossed"])
def test_stored_files_keep_their_meaning(name):
    folder = ROOT / "tests" / "fixtures" / "mixed-v3"
    then = json.loads((folder / "values.json").read_text())[name]
    fit = gzt.load(folder / f"{name}.gzt")
    assert list(map(list, fit.coef.index)) == then["terms"]
    np.testing.assert_allclose(fit.table()[["estimate", "se"]], then["table"], rtol=1e-3)
    np.testing.assert_allclose(fit.predict()["mean"][:3], then["means"], rtol=1e-4)
    assert fit.loglik == pytest.approx(then["loglik"], abs=0.01)
