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
def released(tmp_path, monkeypatch):
    """A copy of what b64bc04 stored, as the working folder: its pickles name their studies so."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("b64bc04"), tmp_path / "copy"))
    return Path.cwd()
