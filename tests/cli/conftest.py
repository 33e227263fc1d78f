import shlex

import pytest

from bayes_gzt.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in the test's folder, checks its exit status, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        try:
            returned = main(shlex.split(command))
        except SystemExit as stop:
            returned = stop.code
        captured = capsys.readouterr()
        assert returned == status, captured.err
        return captured

    return run
