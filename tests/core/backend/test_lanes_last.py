"""The lanes-last interpreter against `vmap`, compiled as a batch's programs are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import hmjax
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.lanes_last import over_lanes
from hmjax.core.backend.logarithm import log1p
from hmjax.markov import recursions

PLACES = np.array([2, 0, 0, 1, 3, 3, 2, 1, 0, 2, 1, 3])


def chain(forward, sharpness):
    def nll(b, x):
        steps = jax.nn.log_softmax(b.reshape(2, 2))
        return forward(
            steps[0], steps - jnp.array([[0, np.inf], [0, 0]]), sharpness * x[:, :2] * b[:2]
        )

    return nll


def filtered(b, x):
    def step(level, row):
        level = jnp.tanh(b[0] * level + row[0])
        return level, (level - row[1]) ** 2

    return lax.scan(step, 0.0, x, reverse=True)[1].sum()


@jax.custom_vjp
def steep(value):
    return value


steep.defvjp(lambda value: (value, None), lambda _, change: (3 * change,))

LIKELIHOODS = {
    "a product": lambda b, x: jnp.logaddexp(0, x @ b).sum() + jnp.einsum("ij,ik,j,k", x, x, b, b),
    "indexing": lambda b, x: (b[PLACES] * x[::-1, 1] + b[x.argmax(1)]).sum() + x.at[0].set(b).std(),
    "shapes": lambda b, x: (
        jnp.sin(jnp.hstack([jnp.pad(b, 1), jnp.tile(b, 2), (x * b).T.ravel(), b[:0]]))
        .cumsum()
        .max()
    ),
    "densities": lambda b, x: (stats.t.logpdf(x, 3 + b**2, b) + special.log_ndtr(x * b)).sum(),
    "a scan": filtered,
    "a counted loop": lambda b, x: lax.fori_loop(0, 12, lambda k, s: jnp.cos(s + x[k] @ b), 0.0),
    "branches": lambda b, x: (
        lax.cond(x[0, 0] > 0, jnp.sum, jnp.prod, b) + jnp.where(x > b, x * b, 0).sum()
    ),
    "linear algebra": lambda b, x: jnp.linalg.slogdet(x.T @ x + jnp.diag(b**2))[1] + jnp.sort(b)[1],
    "a rule of its own": lambda b, x: steep(b * x).sum() + jax.checkpoint(jnp.exp)(b).sum(),
    "a constant": lambda b, x: jnp.float64(1),
    "a chain": chain(hmjax.forward, 1),
    "a chain that underflows": chain(hmjax.forward, 2000),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_values_and_gradients_are_those_of_vmap(name):
    random, nll = np.random.default_rng(0), LIKELIHOODS[name]
    b, x = random.normal(size=(4, 8)), random.normal(size=(12, 4, 8))
    reference = chain(recursions.forward, 2000) if "underflows" in name else nll

    def spread(b, x):
        return over_lanes(lambda _, own: jax.value_and_grad(nll)(*own), None, (b, x))

    found = Kernel(spread, fuse=True).compiled(jax.devices()[0], b, x)(b, x)
    wanted = jax.jit(jax.vmap(jax.value_and_grad(reference), -1, -1))(b, x)
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-9, 1e-11)


def test_the_fast_log1p_is_numpys():
    small = np.geomspace(1e-300, 0.999, 5001)
    x = np.concatenate([small, -small, np.linspace(-0.5, 1, 5001), 1 / small, [0, np.inf]])
    np.testing.assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=1e-15)
    np.testing.assert_array_equal(log1p(jnp.array([-1.0, -2, np.nan])), [-np.inf, np.nan, np.nan])
