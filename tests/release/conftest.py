"""These tests hold what releases 4df66fe and 6ded3b1 promised, by their commands and documented names.

`fixtures/` is what the first stored, and `fixtures/6ded3b1/` what the second did.
"""

import csv
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from larzeh.cli import cli


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """The working folder, with a copy of all that the releases stored."""
    shutil.copytree(Path(__file__).parent / "fixtures", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command():
    def run(words, status=0):
        result = CliRunner().invoke(cli, words.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def table():
    return lambda path: list(csv.DictReader(Path(path).read_text().splitlines()))
