import os
import signal
import subprocess
import sys

import matplotlib
import pytest
from hypothesis import settings
from support import ROOT, SHARED
from threadpoolctl import threadpool_limits

import bayes_gzt as gzt

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

# The demo compiles the sampler. Its models have random terms, so the paper's needs its own fit.
WARM_UP = """
import bayes_gzt as gzt
from bayes_gzt.cli import main

main(["demo"])
data = gzt.datasets.sleepstudy()
gzt.Model("Reaction ~ Days", data, cluster="Subject", correlation="~ gap(Days)").fit().summary()
"""


def pytest_sessionstart(session):
    """Compile the kernels once, before the workers would each do it."""
    if session.config.getoption("numprocesses") and not hasattr(session.config, "workerinput"):
        subprocess.run(
            [sys.executable, "-c", WARM_UP],
            cwd=ROOT,
            stdout=subprocess.DEVNULL,
            check=True,
        )


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The workers already fill the cores, and BLAS threads that wait for one are very slow."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def interrupts():
    """A shell's background job ignores Ctrl-C, which the tests of interrupts need."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and real data, which is not part of the repository."""
    if not (SHARED / "reference").is_dir():
        reason = f"the reference values and data are not at {SHARED}"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture
def sleep():
    return gzt.datasets.sleepstudy()


@pytest.fixture(scope="session")
def sleep_fit():
    return gzt.Model(
        "Reaction ~ Days",
        gzt.datasets.sleepstudy(),
        cluster="Subject",
        variance="~ Days",
        correlation="~ gap(Days)",
    ).fit()
