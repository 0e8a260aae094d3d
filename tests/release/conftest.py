import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def _users_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("user")


@pytest.fixture
def in_users_folder(_users_folder, monkeypatch):
    """One working folder for all of `user_program`, whose results last from test to test."""
    monkeypatch.chdir(_users_folder)


@pytest.fixture
def released(release, tmp_path, monkeypatch):
    """A copy of a release's studies, as the working folder: its pickles name them so."""
    others = shutil.ignore_patterns("commands", "pickles", "results")
    folder = Path(__file__).with_name(release)
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy", ignore=others))
    return Path.cwd()
