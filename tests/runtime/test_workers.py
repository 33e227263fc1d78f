"""Local and Dask workers: their deaths, their threads, and how many cores there are."""

import os
import threading

import pytest
from distributed import Client

import bayes_gzt as gzt
from bayes_gzt.runtime import executors, threads
from bayes_gzt.runtime.threads import thread_count

QUIET = {"seed": 3, "progress": False}


def test_a_dead_worker_is_replaced(tmp_path):
    marker, parent = tmp_path / "died", os.getpid()

    def task(rng):
        value = rng.random()
        if value > 0.8 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return value

    study = gzt.replicate(task, 40, workers=2, **QUIET)
    assert marker.exists()
    assert study.table.equals(gzt.replicate(task, 40, workers=1, **QUIET).table)


def test_a_replicate_that_kills_every_worker_fails_alone_and_is_not_stored(tmp_path):
    expected = gzt.replicate(lambda rng: rng.random(), 20, **QUIET).table
    fatal, parent, path = expected["value"][7], os.getpid(), tmp_path / "study.jsonl"

    def task(rng):
        if (value := rng.random()) == fatal and os.getpid() != parent:
            os._exit(1)
        return value

    with pytest.warns(gzt.GZTWarning, match="1 of 20 replicates failed.*KilledWorker"):
        study = gzt.replicate(task, 20, workers=2, checkpoint=path, **QUIET)
    assert study.table.equals(expected.drop(7))
    assert gzt.replicate(task, 20, workers=1, checkpoint=path, **QUIET).table.equals(expected)


def test_workers_that_always_die_stop_the_study(monkeypatch):
    monkeypatch.setattr(executors, "_MOST_LOST", 1)
    exits_on_loading = b"cos\n_exit\n(I1\ntR."
    with pytest.raises(RuntimeError, match="keep dying.*fewer workers"):
        list(executors.on_processes(exits_on_loading, [[0], [1], [2]], workers=1))


def test_a_function_that_cannot_be_sent_runs_here():
    lock = threading.Lock()
    with pytest.warns(gzt.GZTWarning, match="cannot be sent to workers"):
        study = gzt.replicate(lambda rng: lock.locked() + os.getpid(), 6, workers=2, **QUIET)
    assert list(study.table["value"]) == [os.getpid()] * 6


@pytest.mark.parametrize("variable", ["BAYES_GZT_THREADS", "NUMBA_NUM_THREADS"])
def test_workers_use_one_thread_whatever_the_environment(variable, monkeypatch):
    def count_threads(rng):
        with pytest.MonkeyPatch.context() as patch:  # a waiting worker has an older environment
            patch.setenv(variable, "3")
            return thread_count()

    monkeypatch.delenv("BAYES_GZT_THREADS", raising=False)
    local = gzt.replicate(count_threads, 5, workers=2, **QUIET)
    assert list(local.table["value"]) == [3, 1, 1, 1, 1]  # the first runs here
    monkeypatch.setenv(variable, "3")
    where = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with Client(processes=False, n_workers=1, **where) as client:
        remote = gzt.replicate(lambda rng: thread_count(), 5, client=client, **QUIET)
        assert thread_count() == 3
    assert list(remote.table["value"]) == [1] * 5


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "8000 1000"}, 1),
        ("2:cpu:/docker/1f", {"cpu/cpu.cfs_quota_us": "300", "cpu/cpu.cfs_period_us": "100"}, 3),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 64),
    ],
)
def test_a_cpu_quota_limits_the_threads(group, files, expected, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": f"3:memory:/other\n{group}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    quotas = threads.quotas(tmp_path)
    monkeypatch.setattr(threads, "quotas", lambda root: quotas)
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    for name in ("BAYES_GZT_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert thread_count() == expected
