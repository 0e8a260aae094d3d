"""A stored program is used only for the very code, settings and shapes that made it."""

import jax
import numpy as np
import pytest

import hmjax
from hmjax.core.backend import cache, fingerprint
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.logarithm import log
from hmjax.core.parameters.layout import Layout

name_of = fingerprint.fingerprint
X = np.array([1.0, np.e])


def test_every_difference_between_models_changes_it():
    models = [{}, {"regimes": 3}, {"curve": "ricker"}, {"errors": "gamma"}, {"one_way": True}]
    models += [{"initial": [1, 0]}, {"switching": ["alpha"]}, {"autocorrelated": True}]
    likelihoods = [hmjax.Recruitment(**options) for options in models]
    names = {name_of(one.likelihood, Layout(one.parameters()).blocks) for one in likelihoods}
    assert None not in names
    assert len(names) == len(models)
    assert name_of(hmjax.Recruitment().likelihood) == name_of(likelihoods[0].likelihood)


def test_so_do_the_source_and_jaxs_settings(monkeypatch):
    usual = name_of(1)
    with jax.numpy_dtype_promotion("strict"):
        assert name_of(1) != usual
    assert name_of(1) == usual != name_of(1.0)
    monkeypatch.setattr(fingerprint, "_surroundings", lambda: "another release")
    assert name_of(1) != usual


def test_a_users_code_has_none_however_deep_it_is():
    assert name_of(hmjax.lanewise(lambda p, y: y)) is None
    assert name_of({"a": (object(),)}) is None


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    monkeypatch.setattr(cache, "is_keeping", lambda: True)
    return tmp_path


def logarithms():
    return Kernel(log.fun, fuse=True).compiled(jax.devices()[0], X)(X).tolist()


def test_a_stored_program_is_not_traced_again(store, monkeypatch):
    first = logarithms()
    monkeypatch.setattr(Kernel, "_compile", pytest.fail)
    assert logarithms() == first == pytest.approx([0, 1])


def test_a_program_that_jax_had_stored_already_is_stored_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "is_keeping", lambda: False)
    logarithms()
    monkeypatch.setattr(cache, "_folder", tmp_path)
    monkeypatch.setattr(cache, "is_keeping", lambda: True)
    assert logarithms() == logarithms() == pytest.approx([0, 1])


@pytest.mark.parametrize("damage", [lambda whole: whole[:-9], lambda whole: b"", bytes.swapcase])
def test_a_damaged_one_is_replaced(store, damage):
    logarithms()
    (file,) = store.iterdir()
    file.write_bytes(damaged := damage(file.read_bytes()))
    assert logarithms() == pytest.approx([0, 1])
    assert file.read_bytes() != damaged
