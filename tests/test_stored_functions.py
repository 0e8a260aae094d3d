"""A result pickles whatever function it holds, and a built-in model's loses nothing."""

import dataclasses
import pickle
import subprocess
import sys
import threading

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import poisson

import hmjax
from hmjax.stored_functions import storable

STOCK = hmjax.example("recruitment")
COUNTS = np.random.default_rng(0).poisson(np.repeat([3, 9, 3], 20))


def again(result):
    return pickle.loads(pickle.dumps(result))


def test_a_recruitment_fit_forecasts_and_simulates_in_another_process(tmp_path):
    fit = hmjax.Recruitment().fit(STOCK)
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = """
import pickle
fit = pickle.load(open("fit", "rb"))
pickle.dump((fit.forecast(3, ssb=6e4).table(), fit.simulate(2, seed=1)), open("back", "wb"))
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    forecast, simulated = pickle.loads((tmp_path / "back").read_bytes())
    pd.testing.assert_frame_equal(forecast, fit.forecast(3, ssb=6e4).table(), check_exact=True)
    pd.testing.assert_frame_equal(simulated, fit.simulate(2, seed=1), check_exact=True)


@pytest.mark.parametrize("curve", ["beverton-holt", "ricker", "shepherd", "hockey-stick"])
@pytest.mark.parametrize("errors", ["lognormal", "gamma"])
def test_an_opened_model_shares_the_compiled_programs_of_its_kind_alone(curve, errors):
    model = hmjax.Recruitment(curve, errors=errors)
    assert again(model).likelihood == model.likelihood
    assert hash(again(model).likelihood) == hash(model.likelihood)
    usual = (curve, errors) == ("beverton-holt", "lognormal")
    assert (again(model).likelihood == hmjax.Recruitment().likelihood) == usual


@pytest.mark.long
def test_a_lambda_for_a_density_or_a_curve_survives():
    model = hmjax.Regimes(lambda p, y: poisson.logpmf(y, p["mean"]), {"mean": hmjax.positive(5.0)})
    fit = model.fit(COUNTS, starts=8)
    pd.testing.assert_frame_equal(again(fit).forecast(2).table(), fit.forecast(2).table())
    pd.testing.assert_series_equal(again(fit.forecast(2)).density(4), fit.forecast(2).density(4))

    cushing = hmjax.Curve(lambda p, ssb: p["a"] + p["b"] * jnp.log(ssb), {"a": 0.0, "b": 1.0})
    fit = hmjax.Recruitment(cushing, regimes=1).fit(STOCK)
    pd.testing.assert_frame_equal(again(again(fit)).simulate(2), fit.simulate(2))


@pytest.mark.long
def test_a_density_that_cannot_be_stored_leaves_the_regimes_and_says_what_is_lost():
    lock = threading.Lock()

    def density(p, y):
        with lock:
            return poisson.logpmf(y, p["mean"])

    fit = hmjax.Regimes(density, {"mean": hmjax.positive(5.0)}).fit(COUNTS, starts=8)
    stored = again(fit)
    assert stored.shifts == fit.shifts == pytest.approx([20, 40], abs=2)
    with pytest.raises(hmjax.InputError, match=r"density, and it could not be pickled"):
        stored.simulate()


def test_another_pythons_bytecode_is_never_run():
    stored = storable(lambda x: x + 1)
    assert again(stored)(1) == 2
    with pytest.raises(hmjax.InputError, match="another Python, cpython-27"):
        dataclasses.replace(stored, python="cpython-27")(1)


def test_a_function_whose_module_is_gone_fails_only_when_called(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text("def double(x): return 2 * x")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        stored = pickle.dumps(storable(__import__("mine").double))
        del sys.modules["mine"]
    opened = pickle.loads(stored)
    with pytest.raises(hmjax.InputError, match="double, and it cannot be found here"):
        opened(1)
