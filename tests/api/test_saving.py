import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, clustered, dense_model, fit_of, run_python

import bayes_gzt as gzt

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rich_model():
    data = clustered(n=60).rename(columns={"x": "a b"})
    data.loc[:4, "y"] = np.nan
    return gzt.Model(
        "y ~ bs(a b, df=4) + C(g, contr.sum) + offset(t / t.max())",
        data,
        cluster="id",
        variance="~ poly(t, 2)",
        correlation="~ same(g) + center(gap(t))",
        missing="marginalize",
    )


RESULTS = {
    "reml": lambda m: m.fit(reml=True),
    "t and fixed": lambda m: m.update(family="t").fit(fixed={"same(g)": 0.1}),
    "priors": lambda m: m.fit(priors="default"),
    "posterior": lambda m: m.sample(200, sampler="laplace", seed=1, progress=False),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_round_trips(kind, tmp_path):
    result = RESULTS[kind](rich_model())
    result.save(tmp_path / "a.gzt")
    for back in (gzt.load(tmp_path / "a.gzt"), pickle.loads(pickle.dumps(result))):
        assert back.summary() == result.summary()
        pd.testing.assert_frame_equal(back.table(), result.table(), rtol=1e-6)
        pd.testing.assert_frame_equal(back.predict(), result.predict(), rtol=1e-9)
    assert [path.name for path in tmp_path.iterdir()] == ["a.gzt"]


def test_a_new_process_predicts_the_same(tmp_path):
    fit = rich_model().fit()
    fit.save(tmp_path / "a.gzt")
    printed = run_python(
        "import sys, bayes_gzt; print(bayes_gzt.load(sys.argv[1]).predict().to_numpy().tolist())",
        tmp_path / "a.gzt",
    )
    np.testing.assert_allclose(json.loads(printed), fit.predict(), rtol=1e-10)


def test_files_of_format_1_still_open():
    fit, post = (gzt.load(FIXTURES / f"{kind}-v1.gzt") for kind in ("fit", "posterior"))
    fresh = gzt.Model(
        "distance ~ Sex * age",
        gzt.datasets.orthodont(),
        cluster="Subject",
        variance="~ Sex",
        correlation="~ gap(age)",
    ).fit(reml=True)
    pd.testing.assert_frame_equal(fit.table(), fresh.table(), rtol=1e-4)
    pd.testing.assert_frame_equal(fit.predict(), fresh.predict(), rtol=1e-5)
    assert post.idata["posterior"]["beta"].shape == (2, 50, 4)
    assert post.idata["sample_stats"]["diverging"].shape == (2, 50)
    assert (abs(post.coef - fresh.coef) < fresh.se).all()


SAVED = {
    f"{folder}/{name}": values
    for folder in ("saved-v2", "saved-v3")
    for name, values in json.loads((FIXTURES / folder / "values.json").read_text()).items()
}


@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")  # the posterior is short
@pytest.mark.parametrize("name", SAVED)
def test_files_of_formats_2_and_3_still_open(name):
    result, then = gzt.load(FIXTURES / f"{name}.gzt"), SAVED[name]
    table = result.table()
    assert list(map(list, table.index)) == then["terms"]
    np.testing.assert_allclose(table.iloc[:, :2], then["table"], rtol=1e-5)
    assert then["terms"][0][1] in str(result.summary())
    if "predictions" in then:
        now = result.predict()[:3].select_dtypes("number")
        np.testing.assert_allclose(now, then["predictions"], rtol=1e-5)


@pytest.fixture
def saved(tmp_path):
    dense_model(clustered()).fit().save(tmp_path / "a.gzt")
    return tmp_path / "a.gzt"


def edit(path, change):
    with zipfile.ZipFile(path) as source:
        members = {name: source.read(name) for name in source.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as target:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            target.writestr(name, content)


@pytest.mark.parametrize(
    "code",
    [
        "I(open('{0}', 'w'))",
        "I(np.savetxt('{0}', x))",
        "I(x.to_csv('{0}'))",
        "I((x).__class__)",
        "I([x for _ in [1]][0])",
        "{{(lambda: x)()}}",
    ],
)
@pytest.mark.parametrize(
    "part, template", [("formula", "y ~ {}"), ("formula", "{} ~ x"), ("correlation", "~ gap({})")]
)
def test_a_stored_formula_runs_only_known_functions(saved, code, part, template):
    marker = saved.with_name("marker")
    edit(
        saved,
        lambda manifest: manifest["model"].update({part: template.format(code.format(marker))}),
    )
    with pytest.raises(
        ValueError, match="not a known function|not among the functions|not a column|Cannot read"
    ):
        gzt.load(saved)
    assert not marker.exists()


def test_own_functions_are_asked_for_and_unknown_code_is_not_saved(tmp_path):
    path = tmp_path / "a.gzt"
    fit_of(clustered(), "y ~ f(t)", namespace={"f": np.sqrt}).save(path)
    assert gzt.load(path, namespace={"f": np.sqrt}).converged
    with pytest.raises(ValueError, match="namespace="):
        gzt.load(path)
    with pytest.raises(ValueError, match="namespace has changed"):
        gzt.load(path, namespace={"f": np.log})
    with pytest.raises(ValueError, match="x.rank.*as a column"):
        fit_of(clustered(), "y ~ I(x.rank())").save(path)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda m: m.update(version=99), "version 99.*Upgrade"),
        (lambda m: m.update(loglik=0), "damaged"),
        (lambda m: m.pop("optimizer"), "damaged"),
        (lambda m: m["model"].update(correlation="~ 1"), "damaged"),
    ],
)
def test_newer_and_altered_files(saved, change, message):
    edit(saved, change)
    with pytest.raises(ValueError, match=message):
        gzt.load(saved)


def test_damaged_bytes(saved):
    whole = saved.read_bytes()
    flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
    for content in (b"", b"id,y\n1,2\n", whole[:-40], flipped, pickle.dumps(1)):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a saved"):
            gzt.load(saved)


def test_an_interrupted_save_leaves_the_old_file_alone(saved, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    before, fit = saved.read_bytes(), fit_of(clustered())
    monkeypatch.setattr(np, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("kind", ["fit", "posterior"])
def test_saved_smooths_and_shrunk_terms_keep_their_meaning(kind):
    folder = ROOT / "tests" / "fixtures" / "smooths-v3"
    saved = json.loads((folder / "values.json").read_text())[kind]
    result = gzt.load(folder / f"{kind}.gzt")
    np.testing.assert_allclose(result.coef, saved["coef"], rtol=1e-8, atol=1e-10)
    rows = gzt.datasets.orthodont().iloc[:4]
    np.testing.assert_allclose(result.predict(rows)["mean"], saved["mean"], rtol=1e-8)
    np.testing.assert_allclose(result.covariance("M01").iloc[0], saved["covariance"], rtol=1e-8)
