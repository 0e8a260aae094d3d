"""The quick logarithms, and the distributions on a link's scale, against high precision."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

from hmjax.core.backend.logarithm import softplus
from hmjax.densities import Poisson
from hmjax.densities.factorials import log_rising
from hmjax.densities.linked import LogitBinomial, LogitZeroInflated, LogNegativeBinomial


def with_derivatives(function):
    """Its value and first three derivatives in its first argument, at each element."""
    each = [*itertools.accumulate(range(3), lambda last, _: jax.grad(last), initial=function)]
    return jax.jit(jax.vmap(lambda *at: [one(*at) for one in each]))


def test_the_rising_factorial_and_its_derivatives():
    points = [*itertools.product([-40.0, -2.0, 0.0, 2.0, 9.0, 60.0], [0.0, 0.4, 1.0, 7.0, 3e3])]
    found = with_derivatives(lambda v, n: log_rising(jax.numpy.exp(v), n))(*np.transpose(points))
    for (v, n), own in zip(points, np.transpose(found), strict=True):
        with mp.workdps(80):
            exact = mp.diffs(lambda v, n=n: mp.log(mp.rf(mp.exp(v), n)) - n * v, v, 3)
            expected = [*map(float, exact)]
        assert own == pytest.approx(expected, rel=1e-11, abs=1e-13 * (1 + n))
    assert np.isnan(log_rising(np.array([0.0, -0.5, -20.0]), 1.0)).all()


def test_softplus_and_its_derivatives():
    x = np.array([-700, -30, -0.9, -0.87, 0, 1e-9, 0.87, 0.9, 30, 800])
    value, first, second, third = with_derivatives(softplus)(x)
    share = np.exp(-np.logaddexp(0, -x))
    np.testing.assert_allclose([value, first], [np.logaddexp(0, x), share], 1e-14)
    slopes = share * (1 - share) * np.array([1 + 0 * x, 1 - 2 * share])
    np.testing.assert_allclose([second, third], slopes, 1e-13, 1e-15)
    assert softplus(np.array([-np.inf, np.inf])).tolist() == [0, np.inf]


def test_log_densities_hold_where_a_parameter_would_round_away():
    assert LogitBinomial(3, 50.0).logpdf(2.0) == pytest.approx(np.log(3) - 50, 1e-14)
    assert LogitZeroInflated(Poisson(1.0), 50.0).logpdf(1.0) == pytest.approx(-51, 1e-14)
    assert LogNegativeBinomial(-800.0, 0.0).logpdf(1.0) == pytest.approx(-800, 1e-14)
    assert LogNegativeBinomial(1.0, 200.0).logpdf(4.0) == pytest.approx(Poisson(np.e).logpdf(4))
