"""pymetis is asked for only where it has a wheel, and hmjax works without it."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from scipy import sparse

from hmjax.core.sparse.supernodes import eliminate

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))


@pytest.mark.parametrize(
    ("system", "machine", "python", "has_wheel"),
    [
        ("linux", "x86_64", "3.11", True),
        ("linux", "x86_64", "3.14", True),
        ("darwin", "arm64", "3.13", True),
        ("linux", "aarch64", "3.11", False),
        ("linux", "ppc64le", "3.11", False),
        ("win32", "AMD64", "3.11", False),
        ("linux", "x86_64", "3.15", False),
        ("darwin", "arm64", "3.15", False),
    ],
)
def test_pymetis_is_required_only_where_it_has_a_wheel(system, machine, python, has_wheel):
    required = {one.name: one for one in map(Requirement, PROJECT["project"]["dependencies"])}
    platform = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    assert required["pymetis"].marker.evaluate(platform) == has_wheel


def test_without_pymetis_a_hub_is_still_eliminated_last(monkeypatch):
    """Taking the hub of a star first would fill the whole factor."""
    monkeypatch.setitem(sys.modules, "pymetis", None)  # as if it were not installed
    star = np.eye(300, dtype=bool)
    star[0] = star[:, 0] = True
    order = eliminate(sparse.csr_array(star)).order
    assert sorted(order) == list(range(300))
    assert order[-1] == 0
