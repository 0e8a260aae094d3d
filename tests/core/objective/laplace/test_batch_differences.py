"""A batch with large blocks takes its Hessians by differences, unless those leave doubt."""

import numpy as np
import pytest
from jax.scipy.stats import norm

import hmjax
from hmjax.core.objective.laplace.marginal import LaplaceObjective

pytestmark = pytest.mark.long


def nll(p, data):
    """Two sets of walks by year, which are tied within each year."""
    steps = np.diff(np.eye(30), axis=0)
    states = p["u"].sum(1, keepdims=True) + p["v"].sum(1, keepdims=True)
    walks = sum(norm.logpdf(steps @ p[name], 0, p["sd"]).sum() for name in "uv")
    own = norm.logpdf(p["u"][0]).sum() + norm.logpdf(p["v"][0]).sum()
    seen = norm.logpdf(
        data["y"], p["b"] * data["x"] + 0.3 * states + p["u"].repeat(2, 1), p["noise"]
    )
    return -walks - own - seen.sum()


def test_errors_and_statuses_are_those_of_the_exact_hessian(monkeypatch):
    random = np.random.default_rng(0)
    x = random.normal(size=(3, 30, 8))
    x[2, :, 5] = 0  # so nothing bears on one coefficient
    walks = random.normal(0, 0.3, (3, 30, 4)).cumsum(1).repeat(2, 2)
    data = {"x": x, "y": x + walks + random.normal(0, 0.5, x.shape)}
    parameters = {"b": np.zeros(8), "sd": hmjax.positive(0.3), "noise": hmjax.positive(0.5)}
    parameters |= {name: hmjax.random(np.zeros((30, 4))) for name in "uv"}
    quick = hmjax.fit_batch(nll, parameters, data)
    function = quick.origin.problem.function
    assert function.quicker().by_differences
    assert function.structure.slots.shape[1] <= 16

    monkeypatch.setattr(LaplaceObjective, "quicker", lambda self: self)
    exact = hmjax.fit_batch(nll, parameters, data)
    assert quick.status.tolist() == exact.status.tolist() == ["converged"] * 2 + ["unidentified"]
    for name in parameters:
        np.testing.assert_allclose(quick.se[name], exact.se[name], rtol=1e-5)
    assert not np.array_equal(quick.se["sd"][:2], exact.se["sd"][:2])
    assert quick.se["sd"][2] == exact.se["sd"][2]
