"""The scripts in `models/`, with a few replicates, and the peers that they use."""

import subprocess
import sys

import classroom
import common
import comparators
import gamma_rho
import malaria
import numpy as np
import pandas as pd
import pytest
import study1
import study2
import study3
from distributed import LocalCluster
from published import CLASSROOM_TESTS
from support import ROOT, reference


@pytest.fixture
def run(tmp_path, capsys):
    def run(script, replicates, *options):
        """The script's tables, each as a list of rows, and its whole output."""
        script.main(
            [
                "--replicates",
                str(replicates),
                "--workers",
                "1",
                "--output",
                str(tmp_path),
                *map(str, options),
            ]
        )
        out = capsys.readouterr().out
        blocks = [block.splitlines()[2:] for block in out.split("\n\n") if block.startswith("|")]
        return [
            [[cell.strip() for cell in line[1:-1].split("|")] for line in block] for block in blocks
        ], out

    return run


def number(cell):
    return float(cell.split()[0])


def test_classroom(run, shared, monkeypatch, tmp_path):
    monkeypatch.setenv("BAYES_GZT_DATA", str(shared / "data"))
    (tests, estimates, likelihoods, search, _), _ = run(classroom, 2, "--search", "stepwise")
    np.testing.assert_allclose(
        [number(row[1]) for row in tests], CLASSROOM_TESTS["ours"], rtol=0.02
    )
    from_lme4 = [0.001036639, 0.281759806, 0.048586239]  # version 1.1-31, maximum likelihood
    np.testing.assert_allclose([number(row[3]) for row in tests[1:4]], from_lme4, rtol=0.005)
    for cell in [cell for row in estimates for cell in row[2:] if cell]:
        printed = cell.translate(str.maketrans("", "", "()[]")).split()
        ours, paper = np.array(printed, float).reshape(2, 2)
        last_digit = np.array([10.0 ** -len(text.partition(".")[2]) for text in printed[2:]])
        assert (np.abs(ours - paper) < 1.001 * last_digit).all(), cell
    assert [row[4] for row in likelihoods[1:]] == ["-4153.88", "-4156.30"]
    assert search[0][1] == "~ same(classid) + gap(mathkind)"
    assert (tmp_path / "classroom-correlogram.png").exists()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_mixed_model_is_lme4s(shared, method):
    data, entry = (
        pd.read_csv(shared / "data/classroom.csv").dropna(),
        reference("r_packages")[f"classroom_lmm_{method}"],
    )
    fit = classroom.mixed(data, ["classid"], reml=method == "reml")
    assert fit.llf == pytest.approx(entry["loglik"], abs=1e-5)
    np.testing.assert_allclose(fit.fe_params, list(entry["mean"].values()), rtol=1e-4)


@pytest.mark.slow
def test_study_1(run):
    (accuracy, norms, coverage, _), _ = run(study1, 3)
    assert len(accuracy) == 12 and [row[2] for row in norms] == ["0"] * 12
    assert max(map(number, accuracy[2][2:])) < 15 and number(accuracy[-1][5]) > 70
    assert np.mean([number(cell) for row in coverage[:3] for cell in row[2:]]) > 85


@pytest.mark.slow
def test_study_2(run):
    (normal, heavy, composite), out = run(study2, 2, "--sizes", 50)
    # Its mixed model is ours and the first table's is statsmodels', on the same data.
    assert [number(cell) for cell in composite[0][5:7]] == pytest.approx(
        [number(cell) for cell in normal[2][4:6]], abs=0.002
    )
    assert len(normal) == len(heavy) == 4 and "0 failed" in out
    assert [number(cell) for cell in normal[0][2:4]] == pytest.approx(
        [number(cell) for cell in normal[0][4:6]], abs=0.002
    )
    assert number(normal[1][3]) < min(number(normal[1][5]), number(normal[1][7]))


@pytest.mark.parametrize("case", ["I", "II", "III", "IV"])
def test_study_2s_errors_have_the_covariance_it_scores_against(case):
    rng = np.random.default_rng(0)
    one = study2.layout(case, 1, rng)
    data = pd.concat([one] * 20_000, ignore_index=True)
    data["group"] += 10 * (data.index // len(one))
    rows = np.arange(len(data)).reshape(-1, len(one))[: 3000 if case == "II" else None]
    errors, covariance = study2.errors_of(case, False, data, rows, rng)
    np.testing.assert_allclose(np.cov(errors.T), covariance[0], atol=0.25)


@pytest.mark.slow
def test_study_3(run, tmp_path):
    (sizes,), _ = run(study3, 2)
    assert [(row[1], row[-1]) for row in sizes] == [("2", "0"), ("1", "0"), ("1", "0"), ("2", "0")]
    assert (tmp_path / "study3.png").exists()
    # In the interior the two models are the same, so their statistics must be.
    found = study3.one_replicate(1, 1, np.random.default_rng(0))
    assert found["ours"] == pytest.approx(found["mixed model"], abs=1e-3)


@pytest.mark.slow
def test_a_script_runs_on_a_dask_scheduler(tmp_path):
    def printed(folder, *options):
        command = [
            sys.executable,
            ROOT / "models/study3.py",
            "--replicates",
            "1",
            "--output",
            tmp_path / folder,
            *options,
        ]
        subprocess.run(command, capture_output=True, check=True)
        return (tmp_path / folder / "study3-11-seed1.jsonl").read_text()

    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert printed("dask", "--scheduler", cluster.scheduler_address) == printed("local")


@pytest.mark.parametrize(
    "name, fit", [("mcd", comparators.modified_cholesky), ("hpc", comparators.hyperspherical)]
)
def test_the_comparators_are_jmcms(shared, name, fit):
    data = pd.read_csv(shared / "data/cattle.csv").query("group == 'A'")
    t, (rows,) = np.ceil(data["day"].to_numpy() / 14 + 1), common.buckets(data, "id")
    x, z, w = (
        values[..., None] ** np.arange(k)
        for values, k in ((t[rows] / 6 - 1, 9), (t[rows], 3), (common.differences(t, rows), 3))
    )
    found, entry = (
        fit([comparators.Bucket(data["weight"].to_numpy(float)[rows], x, z, w)]),
        reference("r_packages")[f"cattle_{name}"],
    )
    assert found.loglik == pytest.approx(entry["loglik"], abs=1e-3)
    np.testing.assert_allclose(
        [found.variance, found.dependence], [entry["lambda"], entry["gamma"]], rtol=5e-3
    )


def test_our_likelihood_does_not_move_with_the_order(run, shared):
    ((_, ordered, permuted),), out = run(malaria, 2, "--aids", shared / "data/aids.csv")
    assert "not reproduced" in out and number(permuted[1]) == number(ordered[1])
    assert all(abs(number(permuted[i]) - number(ordered[i])) > 1 for i in (2, 3))


def test_malaria_on_a_users_file(run, tmp_path, sleep):
    sleep.to_csv(tmp_path / "mine.csv", index=False)
    names = [
        "--response",
        "Reaction",
        "--cluster",
        "Subject",
        "--exposure",
        "Days",
        "--covariates",
        "Days",
    ]
    (table,), _ = run(malaria, 2, "--data", tmp_path / "mine.csv", *names)
    assert table[1][1].startswith("-867.52") and table[1][1].endswith("[-1233.04]")


def test_gamma_against_rho(run):
    (table,), _ = run(gamma_rho, 5)
    m = np.array(gamma_rho.SIZES)
    np.testing.assert_allclose(
        np.array(table[0][2:], float), np.log((1 + (m - 1) * 0.4) / 0.6) / m, atol=1e-4
    )
