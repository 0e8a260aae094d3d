"""`derive` gives a function of two arguments the data that were fitted."""

import pickle
from functools import partial, wraps

import jax
import numpy as np
import pytest

import hmjax

pytestmark = pytest.mark.long

Y = np.array([[1.0, 2.0, 3.0, 6.0], [0.0, 1.0, 1.0, 2.0]])


def nll(p, data):
    return ((data["sample"]["y"] - p["mean"]) ** 2).sum() / 2


def residuals(p, data):
    return data["sample"]["y"][: data["first"]] - p["mean"]


def data_of(y):
    return {"sample": {"y": y}, "first": hmjax.static(2)}


@pytest.fixture(scope="module")
def batch():
    return hmjax.fit_batch(nll, {"mean": 0.0}, data_of(Y))


def test_each_fit_gets_its_own_data_unless_others_are_given(batch):
    derived = batch.derive(residuals)
    np.testing.assert_allclose(derived.estimates["value"], [[-2, -1], [-1, 0]], atol=1e-6)
    np.testing.assert_allclose(derived.se["value"], 0.5)
    np.testing.assert_allclose(batch[1].derive(residuals).estimates["value"], [-1, 0], atol=1e-6)
    other = batch.derive(residuals, data_of(Y + 10)).estimates["value"]
    np.testing.assert_allclose(other, [[8, 9], [9, 10]], atol=1e-6)
    again = derived[0].derive(lambda p, data: p["value"][0] * data["sample"]["y"][3])
    assert again.estimates["value"] == pytest.approx(-12, abs=1e-5)


def test_a_second_argument_that_is_already_supplied_is_left_alone(batch):
    def times(p, factor):
        return p["mean"] * factor

    for function in (
        lambda p, factor=5: times(p, factor),
        partial(times, factor=5),
        wraps(times)(lambda p: times(p, 5)),
        lambda *given: times(*given, 5),
    ):
        assert batch[0].derive(function).estimates["value"] == pytest.approx(15)


def test_a_compiled_function_gets_the_data_too():
    fit = hmjax.fit(lambda p, y: ((y - p["mean"]) ** 2).sum(), {"mean": 0.0}, Y[0])
    derived = fit.derive(jax.jit(lambda p, y: y[3] - p["mean"]))
    assert derived.estimates["value"] == pytest.approx(3)


def test_a_fit_to_no_data_passes_none():
    fit = hmjax.fit(lambda p, _: (p["mean"] - 2) ** 2, {"mean": 0.0})
    derived = fit.derive(lambda p, data: p["mean"] + (data is None))
    assert derived.estimates["value"] == pytest.approx(3)


def test_a_pickled_fit_says_that_it_has_no_data(batch):
    with pytest.raises(hmjax.InputError, match="pickled or copied keeps no data"):
        pickle.loads(pickle.dumps(batch[0])).derive(residuals)


def test_a_built_in_model_does_not_pass_its_padded_arrays_for_the_users():
    fit = hmjax.Regimes(hmjax.observations.Poisson(), 1).fit(np.arange(20) % 5)
    with pytest.raises(hmjax.InputError, match="built-in model"):
        fit.derive(lambda p, data: p["mean"])
