"""A fit to a Dask frame against the local fit, which other tests hold to R's."""

import json
import pickle
import subprocess
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pytest
from dask_data import SMALL, VISITS, objects, records, visits, write
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal, assert_series_equal
from pyarrow import parquet
from scipy import stats

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.api.result import behind
from bayes_gzt.cli import main
from bayes_gzt.io import archive
from bayes_gzt.sharded.columns import PartitionColumn, common_type
from bayes_gzt.sharded.shard import RemoteSums

DATA = records()
HERE = {"protocol": "tcp://", "host": "127.0.0.1", "n_workers": 2, "threads_per_worker": 1}
HERE["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
CLOSE = {"rtol": 1e-6, "atol": 1e-6}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set(SMALL),
        LocalCluster(processes=False, **HERE) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(DATA, tmp_path_factory.mktemp("records"))


@pytest.fixture(scope="module")
def frame(client, folder):
    return dd.read_parquet(folder)


def both(frame, formula, reml=False, near=False, **options):
    """With `near`, the search on Dask starts beside the local maximum, which saves most tasks."""
    local = gzt.Model(formula, DATA, cluster="id", **options).fit(reml=reml)
    start = local.coef + local.se.fillna(0) / 100 if near else None
    return gzt.Model(formula, frame, cluster="id", **options).fit(reml=reml, start=start), local


@pytest.fixture(scope="module")
def mixed(frame):
    return both(frame, "gappy ~ scale(holey) + site + t + (1 | id)", True, True, variance="~ time")


def assert_same_table(ours, theirs, *cov):
    mine, local = ours.table(*cov), theirs.table(*cov)
    assert_frame_equal(mine[["estimate", "se"]], local[["estimate", "se"]], **CLOSE)
    assert_series_equal(mine["df"], local["df"], rtol=1e-4)


def assert_same(ours, theirs):
    assert (ours.n_obs, ours.n_clusters) == (theirs.n_obs, theirs.n_clusters)
    assert len(behind(ours).design.ids) < ours.n_clusters / 2
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-6)
    assert ours.bic == pytest.approx(theirs.bic, abs=1e-6)
    assert_same_table(ours, theirs)


def case(formula, *marks, **options):
    return pytest.param(
        formula, options, marks=marks, id=" ".join([formula, *map(str, options.values())])
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        case(
            "y ~ poly(x, 2) + site * treated",
            variance="~ center(x)",
            correlation="~ gap(t)",
            near=False,
        ),
        case("gappy ~ visit", visits="visit", correlation="~ 0 + pair(visit)", reml=True),
        case("y ~ t", slow, correlation="~ toeplitz(t)", weights="w"),
        case("y ~ t", slow, correlation="~ exchangeable(by=treated)", reml=True),
        case("y ~ t", slow, correlation="~ ar1(visit) + same(rater)", family="t"),
        case("y ~ t", slow, correlation="~ antedependence(visit)", reml=True),
        case("y ~ t", slow, correlation="~ exponential(time, nugget=True)", near=False),
        case("level ~ t", slow, correlation="~ gaussian(time, nugget=True)"),
        case("level ~ t", slow, correlation="~ matern(time, nu=1.5, within=rater)"),
        case("y ~ t + (t | id) + (1 | rater)", slow, reml=True),
        case("gappy ~ t", slow, missing="marginalize", correlation="~ C(gap(t)) + site"),
        case("gappy ~ t", slow, visits="t", correlation="~ scale(gap(t)) + avg(center(t))"),
        case("cost ~ t + offset(log(w))", slow, link="log", correlation="~ within(site) + 0"),
    ],
)
def test_it_is_the_local_fit(frame, formula, options):
    ours, theirs = both(frame, formula, **{"near": True} | options)
    assert_same(ours, theirs)
    assert_same_table(ours, theirs, "cr0")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        case("event ~ t + site", family="bernoulli", correlation="~ ar1(t)", points=32),
        case("event ~ t", slow, family="bernoulli", correlation="~ gap(t)"),
        case("hits ~ t", slow, family="binomial", trials="trials", correlation="~ exchangeable()"),
        case("count ~ scale(x)", slow, family="poisson", correlation="~ exchangeable()"),
        case("count ~ t", slow, family="negbin", correlation="~ ar1(t)", points=32),
        case("grade ~ t + site", slow, family="ordinal", correlation="~ exchangeable()"),
        case("cost ~ t", slow, family="gamma", variance="~ treated", correlation="~ ar1(t)"),
        case("share ~ t", slow, family="beta"),
        case("level ~ t", slow, censored="side", correlation="~ ar1(t)", points=32),
    ],
)
@pytest.mark.filterwarnings("ignore:The likelihood is integrated")
@pytest.mark.filterwarnings("ignore:The responses vary more than")
def test_every_family(frame, formula, options, tmp_path):
    ours, theirs = both(frame, formula, near="points" in options, **options)
    assert_same(ours, theirs)
    assert_same_table(ours, theirs, "cr0")
    assert ours.integration[:2] == pytest.approx(theirs.integration[:2], rel=1e-3)
    # Its unit is a stand-in for the information, which averages over the clusters of a piece.
    assert ours.integration[2] == pytest.approx(theirs.integration[2], rel=0.1)
    assert facts(ours, "Family", "Data") == facts(theirs, "Family", "Data")
    new = DATA.head(3)
    assert_frame_equal(reopened(ours, tmp_path).predict(new), theirs.predict(new), atol=1e-5)
    assert_frame_equal(
        ours.predict(dd.from_pandas(new, 1)).compute(), theirs.predict(new), atol=1e-5
    )


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=5) + cr(time, df=3, constraints='center') + I(w > median(w))",
        pytest.param(
            "poly(scale(log(x)), 3) + I(t / t.std()) + cc(w, df=3, constraints='center')",
            marks=slow,
        ),
        pytest.param(
            "bs(x, knots=quantile(x, c(0.3, 0.6))) + I((w - min(w)) / np.std(w))", marks=slow
        ),
        pytest.param(
            "standardize(x) + cr(t, df=3, constraints='center') + C(site, contr.sum)", marks=slow
        ),
    ],
)
def test_transforms_learn_from_the_whole_table(frame, terms):
    options = {"cluster": "id", "correlation": "~ bs(gap(time), df=3) + scale(avg(x))"}
    ours, theirs = (gzt.Model(f"gappy ~ {terms}", data, **options) for data in (frame, DATA))
    theta = np.linspace(-0.1, 0.2, len(theirs.terms))
    assert ours.terms.equals(theirs.terms)
    for mine, local in zip(
        ours.loglik_and_score(theta), theirs.loglik_and_score(theta), strict=True
    ):
        np.testing.assert_allclose(mine, local, rtol=1e-9)
    np.testing.assert_allclose(ours.information(theta), theirs.information(theta), 1e-8, 1e-8)


@pytest.mark.parametrize("term", ["x.rank()", "I(x - spread(x))", "scale(poly(x, 2))"])
def test_a_transform_that_cannot_be_learnt_is_named(frame, term):
    term = f"I({term})" if term.startswith("x") else term
    with pytest.raises(ValueError, match="cannot be learned across shards") as caught:
        gzt.Model(f"y ~ {term}", frame, cluster="id", namespace={"spread": np.ptp})
    assert term in str(caught.value)


@slow
def test_overdispersed_counts_warn_of_the_bias(client, tmp_path):
    rng, person = np.random.default_rng(0), np.arange(400) // 5
    latent = (rng.normal(size=80)[person] + rng.normal(size=400)) / np.sqrt(2)

    def fit(margin):
        counts = pd.DataFrame({"id": person, "y": margin.ppf(stats.norm.cdf(latent))})
        with dask.config.set({"bayes-gzt.sample-rows": 200}):
            frame = dd.from_pandas(counts, 2)
            return gzt.Model("y ~ 1", frame, cluster="id", family="poisson").fit()

    with pytest.warns(gzt.GZTWarning, match=r"in a sample of \d+ clusters.*themselves biased"):
        biased = fit(stats.nbinom(2, 0.2))
    assert "overdispersion" in reopened(biased, tmp_path).summary()
    assert behind(reopened(biased, tmp_path)).excess == behind(biased).excess
    assert "overdispersion" not in fit(stats.poisson(8)).summary()


def reopened(fit, folder):
    fit.save(folder / "again.gzt")
    return gzt.load(folder / "again.gzt")


def facts(fit, *labels):
    return [fact for fact in fit.summary().content.facts if fact[0] in labels]


@slow
def test_profiles_of_components(frame):
    ours, theirs = (
        fit.components(method="profile") for fit in both(frame, "gappy ~ t + (1 | id)", near=True)
    )
    assert_frame_equal(ours.drop("icc(id)"), theirs.drop("icc(id)"), rtol=1e-5)
    assert ours.loc["icc(id)", ["lower", "upper"]].isna().all()


def test_errors_tests_and_summaries(mixed):
    ours, theirs = mixed
    assert_same(ours, theirs)
    for cov in ("observed", "cr2", "kr"):
        assert_same_table(ours, theirs, cov)
    assert_frame_equal(ours.anova("kr"), theirs.anova("kr"), rtol=1e-4)
    assert_frame_equal(ours.components(), theirs.components(), rtol=1e-5)
    labels = ("Data", "Dropped", "REML log-likelihood")
    assert facts(ours, *labels) == facts(theirs, *labels)
    assert_frame_equal(ours.covariance("p7"), theirs.covariance("p7"), rtol=1e-5)


def test_rows_come_back_as_dask_frames(frame, mixed):
    ours, theirs = mixed
    found = ours.residuals("whitened")
    assert isinstance(found, dd.Series)
    assert_series_equal(found.compute(), theirs.residuals("whitened"), atol=1e-5)
    found = ours.predict(interval="confidence")
    assert_frame_equal(found.compute(), theirs.predict(interval="confidence"), atol=1e-5)
    found = ours.predict(frame[frame["t"] == 4], given=frame[frame["t"] < 4])
    local = theirs.predict(DATA[DATA["t"] == 4], given=DATA[DATA["t"] < 4])
    assert_frame_equal(found.compute(), local, atol=1e-5)


@slow
def test_clusters_come_back_as_dask_frames(frame, mixed):
    ours, theirs = mixed
    found = ours.mahalanobis().compute().set_index("id").sort_index()
    np.testing.assert_allclose(found, theirs.mahalanobis(), atol=1e-4)
    found = ours.effects().compute().sort_values("level")
    np.testing.assert_allclose(found[["estimate", "sd"]], theirs.effects(), atol=1e-5)
    new, past = DATA[DATA["t"] == 4].head(5), DATA[DATA["t"] < 4]
    local = theirs.predict(new, given=past)
    assert_frame_equal(ours.predict(new, given=frame[frame["t"] < 4]), local, atol=1e-5)
    assert_frame_equal(ours.predict(dd.from_pandas(new, 2), given=past).compute(), local, atol=1e-5)
    assert_frame_equal(*(fit.correlation_intervals("p7") for fit in mixed), atol=1e-5)
    assert_frame_equal(*(fit.profile(("variance", "time")) for fit in mixed), atol=1e-5)


def test_likelihood_ratio(frame, tmp_path):
    large = both(frame, "y ~ holey + t", near=True, correlation="~ gap(t)")
    small = [fit.model.update(formula="y ~ t", correlation="~ 1").fit() for fit in large]
    ours, theirs = map(gzt.lrt, small, large)
    assert (ours.df, ours.statistic) == (theirs.df, pytest.approx(theirs.statistic, abs=1e-6))
    tables = (gzt.compare({"a": a, "b": b}) for a, b in zip(small, large, strict=True))
    assert_frame_equal(*tables, **CLOSE)
    with pytest.raises(ValueError, match="local fit is not supported"):
        gzt.lrt(small[1], large[0])
    saved = [reopened(fit, tmp_path) for fit in (small[0], large[0])]
    assert gzt.lrt(*saved) == ours
    with pytest.raises(ValueError, match="must have every term"):
        gzt.lrt(*saved[::-1])


@slow
def test_nesting_is_judged_on_every_row(frame, tmp_path):
    def fit(formula, data=frame, **options):
        return gzt.Model(formula, data, cluster="id", **options).fit()

    # The two columns differ in one row, which is not among those that the client holds.
    small = fit("y ~ x")
    odd = DATA["x"].drop(behind(small).design.data.index).sort_values().iloc[100]
    other = frame.assign(like=frame["x"].mask(frame["x"] == odd, odd + 1))
    with pytest.raises(ValueError, match="not nested: the mean"):
        gzt.lrt(small, fit("y ~ like + t", other))
    large = fit("y ~ x + t", other.assign(x=other["like"]))
    with pytest.raises(ValueError, match="columns of the same name differ"):
        gzt.lrt(small, large)
    with pytest.raises(ValueError, match="and the same data"):
        gzt.lrt(small, reopened(large, tmp_path))
    with pytest.raises(ValueError, match="different responses"):
        gzt.lrt(small, fit("cost ~ x + t"))
    pairs = [both(frame, f"y ~ t + ({terms} | id)", True, True) for terms in ("1", "t")]
    ours, theirs = map(gzt.lrt, *pairs)
    assert (ours.boundary, ours.pvalue) == (1, pytest.approx(theirs.pvalue, rel=1e-5))
    assert gzt.lrt(*(reopened(pair[0], tmp_path) for pair in pairs)) == ours


def test_a_saved_fit_is_small_and_needs_no_dask(mixed, tmp_path):
    ours, theirs = mixed
    ours.save(path := tmp_path / "fit.gzt")
    rows = archive.read(path).frame
    assert path.stat().st_size < 20_000
    assert len(rows) < len(DATA) / 5
    assert not (rows["id"].isin(DATA["id"]) | rows["gappy"].isin(DATA["y"])).any()
    for back in (gzt.load(path), pickle.loads(pickle.dumps(ours))):
        assert (back.n_obs, back.loglik, back.summary()) == (
            ours.n_obs,
            ours.loglik,
            ours.summary(),
        )
        for cov in ("fisher", "cr0", "cr2", "kr"):
            assert_frame_equal(back.table(cov), ours.table(cov), rtol=1e-7)
        new, past = DATA[DATA["t"] == 4], DATA[DATA["t"] < 4]
        assert_frame_equal(back.predict(new, past), theirs.predict(new, past), atol=1e-5)
        for needs_rows in (back.residuals, back.predict, back.model.fit):
            with pytest.raises(ValueError, match="needs the rows"):
                needs_rows()


@slow
def test_loading_imports_no_dask(mixed, tmp_path):
    mixed[0].save(path := tmp_path / "fit.gzt")
    code = (
        "import sys; sys.modules.update(dask=None, distributed=None); import bayes_gzt as gzt;"
        "fit = gzt.load(sys.argv[1]); fit.summary(); print(fit.predict("
        "{'holey': [50], 'site': ['rare'], 't': [1], 'time': [1]})['mean'][0])"
    )
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    new = {"holey": [50], "site": ["rare"], "t": [1], "time": [1]}
    assert float(done.stdout) == pytest.approx(mixed[1].predict(new)["mean"][0], abs=1e-6)


def test_what_is_not_supported_says_so(mixed):
    fit, model = mixed[0], mixed[0].model
    for call in (
        *(fit.check, fit.simulate, fit.bootstrap, fit.drop1, model.sample, model.search),
        *(model.to_pymc, model.search_covariance, lambda: fit.means("site")),
        lambda: fit.table("jackknife"),
        lambda: model.fit(priors="default"),
        lambda: gzt.bootstrap_lrt(fit, fit),
        lambda: gzt.plots.residuals(fit),
    ):
        with pytest.raises(ValueError, match="not supported on a Dask frame"):
            call()


@slow
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + I(2 * x)", {}, "aliased with 'x'"),
        ("y ~ nothing", {}, "nothing"),
        ("y ~ log(x - 25)", {}, "undefined at row"),
        ("holey ~ t", {"missing": "raise"}, "'holey' is missing"),
        ("y ~ t + (1 | bridge)", {}, "spans clusters"),
        ("y ~ t", {"variance": "~ alone"}, "row 200 a variance of its own"),
        ("y ~ t + (1 | id)", {"correlation": "~ exchangeable()"}, "redundant"),
        ("y ~ stray", {}, "holds numbers, but"),
        ("empty ~ t", {}, "No row is complete"),
        ("event ~ I(grade > 2)", {"family": "bernoulli"}, "separation"),
    ],
)
def test_bad_input_is_found_wherever_it_lies(client, formula, options, message):
    data = DATA.assign(alone=DATA.index == 200, empty=np.nan, stray=DATA["x"].round().astype(str))
    data["bridge"], data.loc[9, "stray"] = data["id"].replace("p50", "p61"), "n/a"
    data.loc[5, "x"] = 20
    with pytest.raises(ValueError, match=message):
        gzt.Model(formula, dd.from_pandas(data, 3), cluster="id", **options).fit()


@slow
def test_warnings_reach_the_client(frame):
    with pytest.warns(gzt.GZTWarning, match="depends on the order of its levels"):
        gzt.Model("y ~ C(site, contr.poly)", frame, cluster="id")
    fit = gzt.Model("y ~ I(id == 'p8')", frame, cluster="id").fit()
    with pytest.warns(gzt.GZTWarning, match="rest on one cluster only"):
        fit.table("cr0")


@slow
def test_long_series_and_pooled_clusters(client):
    rng = np.random.default_rng(0)
    for clusters, size in ((12, 150), (6000, 2)):
        person, t = np.divmod(np.arange(clusters * size), size)
        y = rng.standard_normal(len(t) + 1)
        data = pd.DataFrame({"id": person, "t": t, "y": y[1:] + 0.5 * y[:-1]})
        with dask.config.set({"bayes-gzt.piece-rows": 10_000}):
            models = [
                gzt.Model("y ~ t", rows, cluster="id", correlation="~ ar1(t)")
                for rows in (dd.from_pandas(data, 5), data)
            ]
        assert_same(*(model.fit(reml=True) for model in models))


@slow
def test_partitions_may_be_empty_or_differ_in_type(client):
    data = DATA[["t", "y", "treated"]].assign(
        number=DATA["id"].str[1:].astype(int) // 2,
        half=DATA["id"].str[1:].astype(int) % 2 == 0,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["time"], unit="D"),
        site=DATA["site"].astype("category"),
    )
    parts = [data[:100], data[:0], data[100:110].assign(site=None, y=np.nan), data[110:]]
    parts[0] = parts[0].assign(number=parts[0]["number"].mask(parts[0].index < 3))
    frame = dd.from_delayed(list(map(dask.delayed, parts)), data[:0], verify_meta=False)
    local = pd.concat([parts[0], parts[2].astype({"site": data["site"].dtype}), parts[3]])
    options = {"cluster": ["number", "half"], "correlation": "~ gap(day)"}
    with dask.config.set({"bayes-gzt.shards": 3, "bayes-gzt.piece-rows": 10}):
        models = [gzt.Model("y ~ site + treated:t", rows, **options) for rows in (frame, local)]
    ours, theirs = (model.fit(fixed={("variance", "Intercept"): 1}) for model in models)
    assert_same(ours, theirs)
    assert facts(ours, "Data", "Dropped") == facts(theirs, "Data", "Dropped")
    assert_series_equal(ours.residuals().compute(), theirs.residuals(), atol=1e-6)
    assert_frame_equal(ours.correlation((4, True)), theirs.correlation((4, True)), atol=1e-6)


def test_levels_keep_their_order_though_each_file_lacks_some():
    def merged(*lists, ordered=False):
        each = [
            PartitionColumn("categories", pd.CategoricalDtype(list(one), ordered)) for one in lists
        ]
        return "".join(common_type("g", each, False).dtype.categories)

    assert merged("bc", "ac", "ab") == "abc"
    assert merged("zm", "ma", ordered=True) == "zma"
    assert merged("ba", "ab", "c") == "abc"
    with pytest.raises(ValueError, match="do not settle the order"):
        merged("za", "ma", ordered=True)
    with pytest.raises(ValueError, match="numbers in partition 0"):
        common_type("g", [PartitionColumn("numbers"), PartitionColumn("text")], False)


OBJECTS, TRIAL = objects(), visits()


def assert_same_model(formula, frame, data, cluster="id", **options):
    """The same terms and likelihood, which takes fewer tasks to show than the same fit."""
    ours, theirs = (gzt.Model(formula, rows, cluster=cluster, **options) for rows in (frame, data))
    assert_same_likelihood(ours, theirs)
    return ours


def assert_same_likelihood(ours, theirs):
    assert ours.terms.equals(theirs.terms)
    assert (ours.n_obs, ours.n_clusters) == (theirs.n_obs, theirs.n_clusters)
    assert design_of(ours).spec.orders == design_of(theirs).spec.orders
    theta = np.linspace(0.01, 0.3, len(theirs.terms))
    for mine, local in zip(*(m.loglik_and_score(theta) for m in (ours, theirs)), strict=True):
        np.testing.assert_allclose(mine, local, rtol=1e-8)


def delayed_frame(*parts):
    """A frame whose plan does not show what its partitions held."""
    return dd.from_delayed(list(map(dask.delayed, parts)), parts[-1][:0], verify_meta=False)


@pytest.mark.parametrize(
    ("formula", "correlation"),
    [
        ("y ~ flag + dose", "~ ar1(day)"),
        pytest.param("y ~ number + span", "~ exponential(moment)", marks=slow),
        pytest.param("y ~ C(number) + (1 | long)", "~ 0 + gap(span)", marks=slow),
    ],
)
def test_objects_that_dask_makes_text_of(client, formula, correlation):
    frame = dd.from_pandas(OBJECTS, 3)
    assert frame.dtypes["day"] == "string"
    rows = (data[data["x"] > 35] for data in (frame, OBJECTS))
    assert_same_model(formula, *rows, correlation=correlation)


@slow
@pytest.mark.parametrize("options", [{}, {"filesystem": "arrow"}, {"dtype_backend": "pyarrow"}])
def test_objects_in_parquet_files(client, tmp_path, options):
    data = OBJECTS.copy()
    data.loc[:19, ["day", "flag", "dose"]] = None
    table = pa.Table.from_pandas(data)
    for number, part in enumerate([table[:20], table[20:37], table[37:]]):
        parquet.write_table(part, tmp_path / f"{number}.parquet")
    frame = dd.read_parquet(tmp_path, **options)
    model = assert_same_model("y ~ flag + dose + span", frame, data, correlation="~ ar1(day)")
    fit = model.fit()
    assert_frame_equal(reopened(fit, tmp_path).table(), fit.table(), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("day", "dates"),
        ("moment", "dates"),
        ("span", "durations"),
        ("dose", "numbers"),
        ("flag", "booleans"),
    ],
)
def test_text_that_may_have_been_objects_is_refused(client, name, kind):
    frame = dd.from_pandas(OBJECTS, 2)
    renamed = frame[["id", "y", name]].rename(columns={name: "other"})
    replaced = frame.assign(site=frame[name])
    cases = [(frame.persist(), name), (delayed_frame(OBJECTS), name)]
    for rows, column in [*cases, (renamed, "other"), (replaced, "site")]:
        with pytest.raises(ValueError, match=f"'{column}' holds text that reads as {kind}"):
            gzt.Model(f"y ~ {column}", rows, cluster="id")


@slow
def test_the_remedies_for_such_text(client):
    frame = delayed_frame(OBJECTS[:200], OBJECTS[200:])
    converted = frame.assign(
        day=dd.to_datetime(frame["day"]),
        span=dd.to_timedelta(frame["span"]),
        dose=dd.to_numeric(frame["dose"]),
        flag=frame["flag"] == "True",
    )
    with dask.config.set({"dataframe.convert-string": False}):
        kept = delayed_frame(OBJECTS[:200], OBJECTS[200:])
    for rows in (converted, kept):
        assert_same_model("y ~ flag + dose + span", rows, OBJECTS, correlation="~ ar1(day)")


@slow
def test_text_that_was_text_stays_text(client, tmp_path):
    data = OBJECTS.assign(day=OBJECTS["day"].astype("str"))
    data.to_parquet(tmp_path / "data.parquet")
    data.to_csv(tmp_path / "data.csv")
    files = dd.read_parquet(tmp_path / "data.parquet"), dd.read_csv(tmp_path / "data.csv")
    for frame in (dd.from_pandas(data, 3), *files):
        assert_same_model("y ~ site", frame, data, correlation="~ ar1(day)")
    many = data.assign(day=data["x"].round(1).astype("str"))
    for rows in (many, dd.from_pandas(many, 3)):
        with pytest.raises(ValueError, match="numbers stored as text"):
            gzt.Model("y ~ 1", rows, cluster="id", correlation="~ ar1(day)")


@slow
def test_predictions_from_objects_and_categories(client):
    data = OBJECTS.dropna()
    frame = dd.from_pandas(data, 3).categorize(["site"])
    ours, theirs = (
        gzt.Model(
            "y ~ day + flag + site + (1 | id)",
            rows,
            cluster="id",
            correlation="~ exponential(span)",
        ).fit()
        for rows in (frame, data)
    )
    assert_frame_equal(ours.predict().compute(), theirs.predict(), atol=1e-4)
    assert_series_equal(ours.residuals().compute(), theirs.residuals(), atol=1e-4)
    local = theirs.predict(data, effects=True)
    assert_frame_equal(ours.predict(frame, effects=True).compute(), local, atol=1e-4)
    new, past = frame[frame["t"] == 4], frame[frame["t"] < 4]
    local = theirs.predict(data[data["t"] == 4], data[data["t"] < 4])
    assert_frame_equal(ours.predict(new, past).compute(), local, atol=1e-4)
    with pytest.raises(ValueError, match="holds text that reads as"):
        ours.predict(new, delayed_frame(data))


@slow
def test_columns_may_be_named_by_numbers(client):
    data = OBJECTS.rename(columns={"day": 3, "site": 4})
    options = {"correlation": "~ ar1(`3`)", "levels": {4: ["south", "rare", "north"]}}
    assert_same_model("y ~ `4`", dd.from_pandas(data, 3), data, **options)


def test_a_categorized_frame(client):
    frame = dd.from_pandas(DATA, 3).categorize(["site", "id"])
    assert_same_model("y ~ site + t", frame[frame["x"] > 35], DATA[DATA["x"] > 35])


@slow
def test_long_integers_keep_every_digit(client, tmp_path):
    data = OBJECTS[["id", "y", "t", "long"]].dropna().astype({"long": "int64"})
    data = data.assign(kind=2**60 + data["t"] % 3, late=data["t"] > 2)
    frame = dd.from_pandas(data, 3)
    formula = f"y ~ interaction(kind, late) + I(long == {2**60 + 1}) + (1 | long)"
    fit = assert_same_model(formula, frame, data).fit()
    assert_frame_equal(reopened(fit, tmp_path).predict(data), fit.predict(data), rtol=1e-7)
    # A partition without a value has floats, which must not spread to the others.
    blank = data[:3].assign(long=np.nan)
    assert_same_model("y ~ t", delayed_frame(blank, data[:99], data[99:]), data, cluster="long")
    shared = data.assign(long=data["long"].mask(data["id"] == "p89", 2**60 + 4096 * 20))
    with pytest.raises(ValueError, match="spans clusters"):
        gzt.Model("y ~ (1 | long)", dd.from_pandas(shared, 3), cluster="id")
    OBJECTS.to_parquet(path := tmp_path / "data.parquet")
    with pytest.raises(ValueError, match="Dask has rounded them"):
        gzt.Model("y ~ t", dd.read_parquet(path), cluster="long")
    exact = dd.read_parquet(path, dtype_backend="numpy_nullable")
    assert_same_model("y ~ t", exact, OBJECTS, cluster="long")


@pytest.mark.parametrize(
    "order",
    [
        "visitn",
        pytest.param(["Week 6", "Week 2", "Week 8", "End", "Month 3", "Month 6"], marks=slow),
    ],
)
def test_given_levels(client, order, tmp_path):
    options = {"correlation": "~ ar1(visit)", "levels": {"visit": order}}
    model = assert_same_model("y ~ visit", dd.from_pandas(TRIAL, 3), TRIAL, **options)
    assert ("mean", "visit[T.End]") in model.terms
    fit = model.fit()
    back, new, past = reopened(fit, tmp_path), TRIAL[-5:], TRIAL[:-5]
    local = gzt.Model("y ~ visit", TRIAL, cluster="id", **options).fit()
    assert_frame_equal(back.predict(new, past), local.predict(new, past), atol=1e-5)


@slow
def test_updating_levels(client, tmp_path):
    options = {"cluster": "id", "correlation": "~ ar1(visit)", "levels": {"event": ["yes", "no"]}}
    first = [gzt.Model("y ~ x", rows, **options) for rows in (dd.from_pandas(TRIAL, 3), TRIAL)]
    mixed_up = {"visit": [VISITS[i] for i in (1, 3, 0, 4, 2)]}
    models = first
    for changes in (
        {"levels": mixed_up},
        {"formula": "y ~ event + visit"},
        {"levels": {"visit": "visitn"}},
    ):
        models = [model.update(**changes) for model in models]
        assert_same_likelihood(*models)
    assert {("mean", "event[T.no]"), ("mean", "visit[T.End]")} <= set(models[0].terms)
    small, large = first[0].update(levels=mixed_up).fit(), models[0].fit()
    for fits in ((small, large), [reopened(fit, tmp_path) for fit in (small, large)]):
        with pytest.raises(ValueError, match=r"levels=|not nested"):
            gzt.lrt(*fits)
    tests = [gzt.lrt(model.update(formula="y ~ visit").fit(), model.fit()) for model in models]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, abs=1e-5)


@slow
def test_levels_of_numbers_booleans_and_the_response(client):
    data = TRIAL.assign(flag=OBJECTS["flag"])
    levels = {"visitn": [40, 30, 20, 10, 0], "flag": [True, False], "event": ["yes", "no"]}
    options = {"family": "bernoulli", "correlation": "~ 0", "levels": levels}
    assert_same_model("event ~ visitn + flag", dd.from_pandas(data, 3), data, **options)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({"visit": VISITS[1:]}, "leaves out 'Week 2'"),
        ({"visit": "seen"}, "does not put 'visit' in one order"),
        ({"visit": "event"}, "holds labels"),
        ({"visit": "nothing"}, "no column 'nothing'"),
        ({"seen": "visitn"}, "holds dates"),
    ],
)
def test_bad_levels(client, levels, message):
    with pytest.raises(ValueError, match=message):
        gzt.Model("y ~ x", dd.from_pandas(TRIAL, 3), cluster="id", levels=levels)


@pytest.mark.parametrize(
    ("clocks", "source"),
    [
        (["seen"], "column"),
        pytest.param(["visitn", "seen"], "column", marks=slow),
        pytest.param([], "rows", marks=slow),
    ],
)
def test_the_whole_table_decides_the_order(client, clocks, source, tmp_path):
    data = (TRIAL if clocks else TRIAL.sort_values("visitn"))[["id", "y", "visit", *clocks]]
    frame = dd.from_pandas(data, 3, sort=False)
    formula = "y ~ C(visit, contr.poly)"
    fit = assert_same_model(formula, frame, data, correlation="~ toeplitz(visit)").fit()
    order = behind(reopened(fit, tmp_path)).design.spec.orders["visit"]
    assert (list(order.labels), order.source) == (VISITS, source)
    local = gzt.Model(formula, data, cluster="id", correlation="~ toeplitz(visit)")
    assert "Order" in repr(fit.model) and repr(local).startswith(repr(fit.model))


@slow
def test_planned_visits_decide_the_order(client):
    options = {"correlation": "~ ar1(visit)", "visits": "visitn"}
    assert_same_model("y ~ x", dd.from_pandas(TRIAL, 3), TRIAL, **options)


def test_one_cluster_can_leave_the_order_open(client):
    data = TRIAL.sort_values("visitn")[["id", "y", "visit"]]
    odd = data["id"] == data["id"].value_counts().index[5]
    data = pd.concat([data[~odd], data[odd][::-1]], ignore_index=True)
    with pytest.warns(gzt.GZTWarning, match="the labels and the data leave open"):
        model = gzt.Model(
            "y ~ 1", dd.from_pandas(data, 3), cluster="id", correlation="~ ar1(visit)"
        )
    with pytest.warns(gzt.GZTWarning):
        local = gzt.Model("y ~ 1", data, cluster="id", correlation="~ ar1(visit)")
    assert_same_likelihood(model, local)


@pytest.mark.parametrize(
    "term", ["(0 + late || id)", pytest.param("(t + C(late) || id) + (1 | rater)", marks=slow)]
)
def test_independent_effects(client, term, tmp_path):
    data = DATA.assign(late=DATA["t"] > 2)
    ours, theirs = (
        gzt.Model(f"y ~ t + {term}", rows, cluster="id").fit()
        for rows in (dd.from_pandas(data, 3), data)
    )
    assert_same(ours, theirs)
    assert not any("cholesky" in name for _, name in ours.coef.index)
    for fit in (ours, reopened(ours, tmp_path)):
        assert_series_equal(
            fit.components()["estimate"], theirs.components()["estimate"], atol=1e-5
        )
    effects = ours.effects().compute()["estimate"]
    np.testing.assert_allclose(np.sort(effects), np.sort(theirs.effects()["estimate"]), atol=1e-5)


@slow
def test_independent_effects_nest_in_correlated_ones(frame, tmp_path):
    formulas = ("y ~ t + (1 | id)", "y ~ t + (t || id)", "y ~ t + (t | id)")
    ours, theirs = zip(*(both(frame, formula, near=True) for formula in formulas), strict=True)
    saved = [reopened(fit, tmp_path) for fit in ours]
    for fits in (ours, saved):
        for small in (0, 1):
            test, local = (gzt.lrt(*each[small : small + 2]) for each in (fits, theirs))
            assert (test.df, test.pvalue) == (local.df, pytest.approx(local.pvalue, rel=1e-4))
    larger = both(frame, "y ~ t + x + site + (t || id)", near=True)[0]
    with pytest.raises(ValueError, match="not nested"):
        gzt.lrt(ours[2], larger)
    with pytest.raises(ValueError, match="must have every term"):
        gzt.lrt(saved[2], reopened(larger, tmp_path))


@slow
@pytest.mark.parametrize(
    "response", ["factor(coded)", "factor(coded, levels=[2, 1])", "declared", "event", "truth"]
)
def test_the_event_of_a_binary_response(client, response, tmp_path):
    yes = DATA["event"] == "yes"
    data = DATA.assign(
        coded=yes + 1,
        declared=pd.Categorical(np.where(yes, "ill", "fit"), ["ill", "fit"]),
        truth=yes.astype(object).mask(DATA.index % 50 == 0, None),
    ).sort_values("event")
    options = {"cluster": "id", "family": "bernoulli", "correlation": "~ 0"}
    ours, theirs = (
        gzt.Model(f"{response} ~ t", rows, **options).fit()
        for rows in (dd.from_pandas(data, 4, sort=False), data)
    )
    assert_same(ours, theirs)
    assert (ours.coef["mean", "t"] < 0) == (
        response in ("declared", "factor(coded, levels=[2, 1])")
    )
    assert facts(reopened(ours, tmp_path), "Family") == facts(theirs, "Family")


@slow
@pytest.mark.parametrize("equal", [0, 295])
def test_one_row_for_each_id_with_weights(client, equal, tmp_path):
    rng = np.random.default_rng(1)
    weight = np.append(np.ones(equal), rng.uniform(0.05, 0.5 if equal else 5, 300 - equal))
    y = rng.normal(size=300) + rng.normal(size=300) / np.sqrt(weight)
    data = pd.DataFrame({"id": range(300), "y": y, "w": weight})
    models = [
        gzt.Model("y ~ 1 + (1 | id)", rows, cluster="id", weights="w")
        for rows in (dd.from_pandas(data, 3), data)
    ]
    for fixed in (None, {("variance", "Intercept"): 0}):
        ours, theirs = (model.fit(reml=True, fixed=fixed) for model in models)
        assert_same(ours, theirs)
        assert_frame_equal(reopened(ours, tmp_path).table(), ours.table(), rtol=1e-7)


@slow
def test_the_command_line_reads_as_it_does_locally(client, tmp_path, capsys):
    data = pl.from_pandas(TRIAL.drop(columns="seen")).with_columns(
        pl.Series("long", OBJECTS["long"].tolist()),
        pl.Series("site", DATA["site"].tolist(), pl.Categorical),
    )
    data.sort("site", descending=True).write_parquet(path := tmp_path / "data.parquet")
    command = ["fit", str(path), "--formula", "y ~ visit + site", "--cluster", "long", "--json"]
    for order in ("visitn", ",".join(reversed(VISITS))):
        results = []
        for where in ([], ["--scheduler", client.scheduler.address]):
            assert main([*command, "--levels", f"visit={order}", *where]) == 0
            results.append(json.loads(capsys.readouterr().out))
        local, ours = (pd.DataFrame(result["coefficients"]) for result in results)
        assert_frame_equal(
            ours[["term", "estimate", "se"]], local[["term", "estimate", "se"]], **CLOSE
        )


def test_the_command_line(client, folder, tmp_path, capsys):
    saved, new = tmp_path / "fit.gzt", tmp_path / "new.csv"
    where = ["--scheduler", client.scheduler.address, "--save", str(saved), "--json"]
    assert main(["fit", str(folder), "--formula", "gappy ~ site", "--cluster", "id", *where]) == 0
    found, local = (
        json.loads(capsys.readouterr().out),
        gzt.Model("gappy ~ site", DATA, cluster="id").fit(),
    )
    assert (found["n_obs"], found["n_dropped"]) == (local.n_obs, len(DATA) - local.n_obs)
    assert [row["se"] for row in found["coefficients"]] == pytest.approx(
        local.se.tolist(), rel=1e-6
    )
    new.write_text("site\nrare\n")
    assert main(["predict", str(saved), str(new), "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["predictions"]
    assert row["mean"] == pytest.approx(local.predict({"site": ["rare"]})["mean"][0], abs=1e-6)


@slow
def test_the_command_line_starts_a_cluster(folder, capsys):
    assert (
        main(["fit", str(folder), "--formula", "y ~ t", "--cluster", "id", "--dask-workers", "1"])
        == 0
    )
    assert f"{len(DATA)} rows in 90 clusters" in capsys.readouterr().out


@slow
def test_killing_a_worker_changes_nothing(folder, monkeypatch):
    """The workers also keep everything on disk, as they do when memory is short."""
    evaluate, steps = RemoteSums.evaluate, []

    def interrupted(sums, phi, reml):
        if len(steps) == 2:
            (holders,) = client.who_has(sums.shards.futures[:1]).values()
            (nanny,) = (n for n in cluster.workers.values() if n.worker_address == holders[0])
            psutil.Process(nanny.pid).kill()
        steps.append(phi)
        return evaluate(sums, phi, reml)

    with (
        dask.config.set(SMALL | {"distributed.worker.memory.target": 1e-9}),
        LocalCluster(**HERE) as cluster,
        Client(cluster) as client,
    ):
        frame = dd.read_parquet(folder)
        model = gzt.Model("y ~ scale(x)", frame, cluster="id", correlation="~ gap(t)")
        calm = model.fit(reml=True)
        table = calm.table()
        monkeypatch.setattr(RemoteSums, "evaluate", interrupted)
        troubled = model.fit(reml=True)
        assert len(steps) > 3
        assert_frame_equal(troubled.table(), table, check_exact=True)
        client.restart()
        for needs_rows in (model.fit, troubled.residuals, lambda: model.update(variance="~ x")):
            with pytest.raises(ValueError, match=r"has been restarted.*must be rebuilt"):
                needs_rows()
        again = gzt.Model("y ~ scale(x)", frame, cluster="id", correlation="~ gap(t)")
        assert_frame_equal(again.fit(reml=True, start=calm.coef).table(), table, rtol=1e-6)
    with pytest.raises(ValueError, match=r"has been closed.*must be rebuilt"):
        troubled.table("cr0")
