"""The transforms' derivatives in NumPy, beside JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmjax
from hmjax.core.parameters.chain_rule import ChainRule
from hmjax.core.parameters.layout import Layout

LAYOUT = Layout(
    {
        "b": hmjax.free([0.0, 1.0, 2.0, 2.0], groups=[None, "a", "b", "b"]),
        "u": hmjax.random(np.zeros(2)),
        "mixed": hmjax.bounded([1.0, 1.0, 1.0], [0, -np.inf, 0], [np.inf, 3, 5]),
        "same": hmjax.tied("mixed"),
        "moves": hmjax.probabilities([[0.5, 0.3, 0.2], [0.0, 0.5, 0.5], [0.2, 0.3, 0.5]]),
        "held": hmjax.fixed(np.inf),
    }
)
RULE = ChainRule(LAYOUT.blocks, LAYOUT.constants)
WEIGHTS = np.random.default_rng(0).normal(size=len(RULE.places))


def values(x):
    point = jnp.concatenate([x, jnp.zeros(2)])[:, None]
    return LAYOUT.blocks.decode_flat(point, LAYOUT.constants, jnp)[RULE.places, 0]


@jax.jit
def by_jax(x):
    hessian = jax.hessian(lambda x: values(x)[:-1] @ WEIGHTS[:-1])(x)
    return values(x), jax.jacfwd(values)(x), hessian


@pytest.mark.parametrize("spread", [1e-6, 0.3, 2.0])
def test_they_agree_near_a_bound_inside_the_range_and_beyond_a_reflection(spread):
    x = np.random.default_rng(1).normal(0, spread, LAYOUT.size)
    by_element = np.append(WEIGHTS[:-1], np.nan)  # a fixed value's derivative must not count
    natural, jacobian, curvature = by_jax(x)
    np.testing.assert_allclose(RULE.values(x[:, None])[:, 0], natural, atol=1e-13)
    np.testing.assert_allclose(RULE.jacobian(x), jacobian, atol=1e-12)
    gradient = RULE.gradient(x[:, None], by_element[:, None])[:, 0]
    np.testing.assert_allclose(gradient, WEIGHTS[:-1] @ jacobian[:-1], atol=1e-12)
    np.testing.assert_allclose(RULE.curvature(x, by_element), curvature, atol=1e-9)
