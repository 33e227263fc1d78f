"""A checkpoint resumes the study that wrote it, and no other."""

import json
import os
import shutil
import subprocess
import sys
import threading
import types
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt
from bayes_gzt.runtime.fingerprint import fingerprint

FIXTURES = Path(__file__).parents[1] / "fixtures" / "checkpoints"
HERE = {"seed": 3, "workers": 1, "progress": False}
replicate = partial(gzt.replicate, **HERE)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


def power(effect, calls=None):
    calls = [] if calls is None else calls

    def study(rng):
        calls.append(1)
        return {"rejects": rng.normal(effect) > 1.96}

    return study


def mixed(rng):
    x = rng.normal()
    if x < -1:
        raise ValueError("too low")
    return {("mean", "x"): x, "tail": np.inf if x > 1 else x**2 if x > -0.5 else np.nan}


def defined(source):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return scope["study"]


def assert_refused(path, resume):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="different study"):
        resume(checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (power(1.35), power(2.67)),
        (power(2.67), power(1.35)),
        (power(1.35), power(1.38)),
        (power(9), power(4)),
        (lambda rng: 1e-14 * rng.normal(), lambda rng: 2e-14 * rng.normal()),
        (lambda rng: 1e9 + rng.normal(), lambda rng: 1e9 + 1 + rng.normal()),
        (lambda rng: rng.normal(), lambda rng: min(rng.normal(), 2.3)),
        (lambda rng: rng.normal(), lambda rng: {"renamed": rng.normal()}),
        (lambda rng: rng.normal(), lambda rng: 1 / 0),
        (
            lambda rng: {"p": (p := rng.random()), "rejects": p < 0.05},
            lambda rng: {"p": (p := rng.random()), "rejects": p < 0.06},
        ),
    ],
)
def test_a_different_study_is_refused(path, first, second):
    replicate(first, 300, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-3])
    assert_refused(path, partial(replicate, second, 400))


def test_a_change_in_a_file_that_the_study_reads_is_found(path, tmp_path):
    setting = tmp_path / "effect"

    def study(rng):
        return rng.normal(float(setting.read_text())) > 1.96

    setting.write_text("1.35")
    replicate(study, 100, checkpoint=path)
    setting.write_text("2.67")
    assert_refused(path, partial(replicate, study, 100))


def test_an_unchanged_study_runs_few_replicates_again(path):
    calls = []
    replicate(power(1.35, calls), 200, checkpoint=path)
    resumed = replicate(power(1.35, calls), 210, checkpoint=path)
    assert len(calls) == 200 + 20 + 10
    assert resumed.table.equals(replicate(power(1.35), 210).table)


def test_a_rewritten_study_is_checked_in_full_once(path):
    calls = []

    def rewritten(rng):
        calls.append(1)
        return {"rejects": rng.normal() > 1.96 - 1.35}

    replicate(power(1.35), 100, checkpoint=path)
    replicate(rewritten, 50, checkpoint=path)
    replicate(rewritten, 100, checkpoint=path)
    assert len(calls) == 100 + 20


def test_another_machines_last_digits_are_the_same_study(path):
    def study(error, rng):
        x = rng.normal()
        return {"x": x + error, "lr": max(x, 0) + error, "held": error * 1e-9, "c": 0.3 + error}

    first = replicate(partial(study, 0), 40, checkpoint=path)
    assert replicate(partial(study, 1e-7), 40, checkpoint=path).table.equals(first.table)


def test_a_study_without_a_fingerprint_still_resumes_and_is_still_checked(path):
    def study(effect, lock, rng):
        return power(effect)(rng)

    same, other = (partial(study, effect, threading.Lock()) for effect in (1.35, 1.38))
    assert fingerprint(same) is None
    replicate(same, 300, checkpoint=path)
    assert len(replicate(same, 310, checkpoint=path).table) == 310
    assert_refused(path, partial(replicate, other, 310))


def test_the_fingerprint_ignores_cosmetic_edits():
    plain = defined("N = 5\ndef study(rng):\n x = rng.normal(size=N)\n return x.mean() > 0")
    tidied = defined(
        'N = 5\nOTHER = 1\n\ndef study(generator):\n    "A study."\n    # Draw.\n'
        "    sample = generator.normal(\n        size=N\n    )\n    return sample.mean() > 0"
    )
    assert fingerprint(plain) == fingerprint(tidied) is not None


@pytest.mark.parametrize(
    "source",
    [
        "def study(rng): return {}",
        "def study(rng, n={}): return n",
        "N = [{}]\ndef study(rng): return (lambda: N[0])()",
        "def help(): return {}\ndef study(rng): return help() or study(rng)",
        "import functools\n@functools.cache\ndef f(): return {}\ndef study(rng): return f()",
        "class S:\n n = {}\n def __call__(self, rng): return self.n\nstudy = S()",
        "class S:\n def run(self, rng): return {}\nstudy = S().run",
        "import functools\nclass S:\n @functools.cache\n def run(self, rng): return self.n\n"
        "s = S()\ns.n = {}\nstudy = s.run",
        "import dataclasses\n@dataclasses.dataclass\nclass S:\n n: int\ns = S({})\n"
        "def study(rng): return s.n",
        "import pandas as pd\nD = pd.DataFrame(dict(x=[0, {}]))\ndef study(rng): return D.x.sum()",
    ],
)
def test_the_fingerprint_follows_what_the_function_reaches(source):
    one, again, two = (fingerprint(defined(source.format(n))) for n in (1, 1, 2))
    assert one == again != two


def test_the_fingerprint_follows_a_module_of_the_users(monkeypatch):
    settings = types.ModuleType("settings")
    monkeypatch.setitem(sys.modules, "settings", settings)
    study, settings.effect = defined("import settings\ndef study(rng): return settings.effect"), 1
    before, settings.effect = fingerprint(study), 2
    assert before != fingerprint(study)


@pytest.mark.slow
def test_the_fingerprint_of_a_model_survives_its_use_and_a_restart():
    script = """
import bayes_gzt as gzt
from bayes_gzt.runtime.fingerprint import fingerprint
data = gzt.datasets.orthodont()
truth = gzt.Model("~ Sex * age", data, cluster="Subject", correlation="~ gap(age)")
def study(rng):
    y = truth.simulate({"mean": [1, 0, 0, 0], "variance": 0, "correlation": [0.3, 0]}, rng)
    return y.name in {"a", "b", "c", "d", 1}
print(fingerprint(study))
study(1)
print(fingerprint(study))
"""
    digests = [
        digest
        for seed in "12"
        for digest in subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}, text=True
        ).split()
    ]
    assert digests == [digests[0]] * 4 and digests[0] != "None"


def test_failures_are_tried_again(path):
    def faulty(rng):
        return x if (x := rng.normal()) > 0 else 1 / 0

    with pytest.warns(gzt.GZTWarning, match="replicates failed"):
        replicate(faulty, 20, checkpoint=path)
    mended = replicate(lambda rng: rng.normal(), 20, checkpoint=path)
    assert mended.table.equals(replicate(lambda rng: rng.normal(), 20).table)


@pytest.mark.filterwarnings("ignore:.*replicates failed")
@pytest.mark.parametrize(
    ("name", "study"), [("power-v1", power(1.35)), ("mixed-v1", mixed), ("mixed-v2", mixed)]
)
def test_a_stored_study_resumes(path, name, study):
    shutil.copy(FIXTURES / f"{name}.jsonl", path)
    assert_refused(path, partial(replicate, power(1.6), 70))
    resumed, fresh = gzt.replicate(study, 70, checkpoint=path), replicate(study, 70)
    assert resumed.table.equals(fresh.table) and resumed.failures.equals(fresh.failures)


def stored(path):
    return [list(json.loads(line)["value"].values()) for line in path.read_text().splitlines()[1:]]


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_bootstrap_resumes(path, sleep_fit, sleep, version):
    old = stored(shutil.copy(FIXTURES / f"bootstrap-v{version}.jsonl", path))
    sleep.loc[0, "Reaction"] += 5
    formulas = {"variance": "~ Days", "correlation": "~ gap(Days)"}
    other = gzt.Model("Reaction ~ Days", sleep, cluster="Subject", **formulas).fit()
    assert_refused(path, partial(other.bootstrap, 15, **HERE))
    draws = sleep_fit.bootstrap(15, checkpoint=path, **HERE).draws
    np.testing.assert_array_equal(draws[:12], old)
    pd.testing.assert_frame_equal(draws, sleep_fit.bootstrap(15, **HERE).draws, rtol=1e-4)


def test_a_version_1_likelihood_ratio_resumes(path, sleep_fit):
    old = stored(shutil.copy(FIXTURES / "lrt-v1.jsonl", path))
    other, small = (sleep_fit.model.update(**{p: "~ 1"}).fit() for p in ("correlation", "variance"))
    assert_refused(path, partial(gzt.bootstrap_lrt, other, sleep_fit, 15, **HERE))
    draws = gzt.bootstrap_lrt(small, sleep_fit, 15, checkpoint=path, **HERE).draws
    assert len(draws) == 15 and list(draws[:12]) == [value for (value,) in old]


def test_a_path_in_the_home_folder_resumes(path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(path.parent))
    first = gzt.replicate(power(1.35), 30, checkpoint=f"~/{path.name}")
    assert gzt.replicate(power(1.35), 5, checkpoint=f"~/{path.name}").seed == first.seed
    assert len(stored(path)) == 30


def test_a_study_may_change_the_working_folder(path, monkeypatch):
    (path.parent / "scratch").mkdir()
    monkeypatch.chdir(path.parent)
    replicate(lambda rng: os.chdir(path.parent / "scratch") or 1, 4, checkpoint=path.name)
    assert len(stored(path)) == 4


def test_two_running_studies_cannot_share_a_file(path):
    def overtaken(rng):
        replicate(power(1.35), 5, checkpoint=path)
        return 0.5

    with pytest.raises(RuntimeError, match="a file of its own"):
        replicate(overtaken, 3, checkpoint=path)
    assert stored(path) == replicate(power(1.35), 5).table.to_numpy().tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 2', '"version": 3', "newer bayes_gzt"),
        ('"seed": 3', '"seed": "3"', "not a checkpoint"),
        ('"number": 1,', '"number": 1', "Line 3 .* Delete that line"),
        ('{"value": 1.0}', '{"value": "one"}', "Line 2 "),
    ],
)
def test_an_unreadable_checkpoint_is_left_alone(path, old, new, message):
    replicate(lambda rng: 1, 3, checkpoint=path)
    path.write_text(text := path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        replicate(lambda rng: 1, 3, checkpoint=path)
    assert path.read_text() == text


def test_a_checkpoint_must_name_a_file(path):
    for wrong in ("", True, path.parent, path / "inside"):
        with pytest.raises((TypeError, OSError), match="[Nn]ame a file|no folder"):
            replicate(lambda rng: 1, 3, checkpoint=wrong)
