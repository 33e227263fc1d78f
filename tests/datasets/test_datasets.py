import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pooch
import pytest

from bayes_gzt import datasets


def test_the_bundled_data():
    assert datasets.sleepstudy().groupby("Subject").size().tolist() == [10] * 18
    assert datasets.orthodont().groupby("Sex")["Subject"].nunique().to_dict() == {
        "Female": 11,
        "Male": 16,
    }


def test_classroom_from_a_folder(shared, monkeypatch):
    monkeypatch.setenv("BAYES_GZT_DATA", str(shared / "data"))
    pd.testing.assert_frame_equal(datasets.classroom(), pd.read_csv(shared / "data/classroom.csv"))


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder of a loopback server that stands in for the download, with an empty cache."""
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.delenv("BAYES_GZT_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(
        datasets, "_CLASSROOM_URL", f"http://127.0.0.1:{server.server_port}/classroom.rda"
    )
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    yield tmp_path
    server.shutdown()
    server.server_close()


def test_classroom_is_downloaded_once(shared, served):
    (served / "classroom.rda").write_bytes((shared / "data/classroom.rda").read_bytes())
    first = datasets.classroom()
    (served / "classroom.rda").unlink()
    assert first.shape == (1190, 12) and first.equals(datasets.classroom())


def test_a_missing_or_wrong_download_is_refused_and_not_kept(served):
    with pytest.raises(OSError, match="404.*BAYES_GZT_DATA"):
        datasets.classroom()
    (served / "classroom.rda").write_text("something else")
    with pytest.raises(OSError, match="(?s)SHA256.*BAYES_GZT_DATA"):
        datasets.classroom()
    assert not list((served / "cache").iterdir())
