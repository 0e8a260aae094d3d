from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from hmjax.fisheries.otoliths.crossed import crossed_sum, plain_sum


def test_three_orders_of_derivatives_equal_those_of_the_plain_sum():
    random = np.random.default_rng(0)
    weights, point = random.random((2, 3)), random.normal(size=8)

    def cells(effects, rest):
        a, b, c = effects
        return rest["weights"] * jnp.exp(rest["rate"] * a * c + jnp.sin(b * a) - b * c**2)

    def total(add, x):
        return add(cells, x[:4].reshape(2, 2), x[4:7], {"rate": x[7], "weights": weights})

    fast, plain = (partial(total, add) for add in (crossed_sum, plain_sum))
    for order in (jax.grad, jax.jacfwd, jax.jacrev):
        fast, plain = order(fast), order(plain)
        np.testing.assert_allclose(jax.jit(fast)(point), jax.jit(plain)(point), atol=1e-11)
