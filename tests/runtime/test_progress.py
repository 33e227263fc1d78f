"""Progress on a terminal, in a notebook and in a log."""

import io
import itertools
import sys

import pytest

from bayes_gzt.runtime.progress import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


def written(monkeypatch, stream, *, tick, **options):
    """What 400 steps write, when `tick` seconds pass between looks at the clock."""
    clock = itertools.count(1e9, tick)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    monkeypatch.setattr(sys, "stderr", stream)
    assert list(progress_bar(range(400), desc="work", **options)) == list(range(400))
    return stream.getvalue()


def test_a_log_gets_four_plain_lines(monkeypatch):
    text = written(monkeypatch, io.StringIO(), tick=1)
    assert "\r" not in text
    assert [line.split(" [")[0] for line in text.splitlines()] == [
        f"work: {done}/400" for done in (100, 200, 300, 400)
    ]


@pytest.mark.parametrize("stream", [Terminal, Cell])
def test_a_terminal_and_a_notebook_get_a_bar(monkeypatch, stream):
    assert written(monkeypatch, stream(), tick=1).count("\r") > 100


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_quick_or_quiet_work_writes_nothing(monkeypatch, stream):
    assert written(monkeypatch, stream(), tick=1e-5) == ""
    assert written(monkeypatch, stream(), tick=1, disable=True) == ""
