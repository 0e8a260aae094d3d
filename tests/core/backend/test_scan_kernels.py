"""A scan as one kernel gives what XLA's own scan does. A CPU interprets the kernel."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hmjax
from hmjax.core.backend.interpreter import equations_in
from hmjax.core.backend.scan_kernels import with_scan_kernels
from hmjax.markov import recursions

LANES, STEPS = 16, 5
RANDOM = np.random.default_rng(0)
FIRST, ROWS = RANDOM.normal(size=(3, LANES)), RANDOM.normal(size=(STEPS, 3, LANES))
MATRIX = RANDOM.normal(size=(3, 3))


def kernels_and_results(function, *arguments):
    traced = jax.jit(partial(with_scan_kernels, function)).trace(*arguments)
    calls = [one for one in equations_in(traced.jaxpr.jaxpr) if one.primitive.name == "pallas_call"]
    kernels = sum(bool(one.params["interpret"]) for one in calls)
    return kernels, traced.lower().compile()(*arguments)


def assert_close(found, expected, tolerance=1e-12):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, tolerance, tolerance)


def scan_of(step, reverse=False):
    return lambda first, rows: lax.scan(lambda c, x: (step(c, x), c), first, rows, reverse=reverse)


IN_ONE_KERNEL = {
    "arithmetic": lambda c, x: -jnp.tanh(c) * x / (1 + jnp.exp(x)) + jnp.log1p(abs(x) ** 1.5),
    "functions": lambda c, x: (
        sum(
            one(abs(x) + 0.1)
            for one in (
                jnp.cos,
                jnp.expm1,
                jnp.floor,
                jnp.ceil,
                jnp.square,
                lax.rsqrt,
                lax.logistic,
            )
        )
        + jnp.arctan2(c, x) * jnp.sign(x)
    ),
    "a NaN in a maximum": lambda c, x: jnp.minimum(jnp.maximum(jnp.sqrt(x + 1.5), c), 2.0),
    "choices": lambda c, x: jnp.where((x > 0).any(0) & jnp.isfinite(c), c**2, x.min(0)),
    "moves": lambda c, x: jnp.concatenate([x[::-2], c[1:2]]) + jnp.stack([c[2], x[0], c[0]]),
    "pads": lambda c, x: lax.pad(c, 0.5, [(-1, -1, 1), (0, 0, 0)]) + x,
    "splits": lambda c, x: jnp.vstack([*jnp.unstack(x[:2]), jnp.split(c, [2])[1]]),
    "reshapes": lambda c, x: (c[:, None] * x).reshape(9, LANES)[1::3] + c.T.T,
    "a common matrix": lambda c, x: MATRIX @ c + x * jnp.arange(3.0)[:, None],
    "a matrix for each lane": lambda c, x: jnp.einsum("ijl,jl->il", x[:, None] * c, x),
    "logsumexp": lambda c, x: recursions.logsumexp(c[:, None] + MATRIX[..., None], 0) + x,
}
LEFT_ALONE = {
    "a sum over lanes": lambda c, x: c + x.sum(1, keepdims=True),
    "reversed lanes": lambda c, x: c + x[:, ::-1],
    "rolled lanes": lambda c, x: c + jnp.roll(x, 1, 1),
    "shifted lanes": lambda c, x: c + lax.pad(x, 0.0, [(0, 0, 0), (1, -1, 0)]),
    "one lane for all": lambda c, x: c + x[:, :1],
    "the lane's number": lambda c, x: c + x * jnp.arange(LANES),
    "lanes reshaped": lambda c, x: c + x.reshape(LANES, 3).T,
    "pairs of lanes": lambda c, x: c @ (x.T @ x),
    "an index from the data": lambda c, x: c[x[0].argmax() % 3] + x,
    "a special function": lambda c, x: c + lax.lgamma(abs(x)),
}


@pytest.mark.parametrize("name", IN_ONE_KERNEL | LEFT_ALONE)
def test_a_scan_is_one_kernel_unless_it_mixes_lanes(name):
    scan = scan_of((IN_ONE_KERNEL | LEFT_ALONE)[name], reverse=len(name) % 2 == 0)
    kernels, found = kernels_and_results(scan, FIRST, ROWS)
    assert kernels == (name in IN_ONE_KERNEL)
    assert_close(found, scan(FIRST, ROWS))


def test_so_it_is_inside_loops_and_branches_and_over_several_blocks():
    def nested(rows):
        def scanned(first):
            return lax.fori_loop(0, 4, lambda k, c: jnp.sin(c) + k, first)

        def turn(now):
            return now[0] + 1, lax.cond(now[0] > 0, scanned, jnp.negative, now[1])

        return lax.map(lambda row: lax.while_loop(lambda now: now[0] < 3, turn, (0, row))[1], rows)

    rows = RANDOM.normal(size=(2, 192))
    kernels, found = kernels_and_results(nested, rows)
    assert kernels == 1
    assert_close(found, nested(rows))


@pytest.mark.parametrize("regimes", [2, pytest.param(3, marks=pytest.mark.thorough)])
def test_the_forward_algorithm_and_two_derivatives_are_those_of_logsumexp(regimes):
    def derivatives(forward, x, y):
        def value(x):
            chain = jax.nn.log_softmax(x[:-1])
            return forward(chain[0], chain[1:], -((y[:, None] - x[-1]) ** 2))

        return jax.jvp(jax.value_and_grad(value), (x,), (jnp.cos(x),))

    x, y = RANDOM.normal(size=(LANES, regimes + 2, regimes)), RANDOM.normal(size=(LANES, 7))
    kernels, found = kernels_and_results(jax.vmap(partial(derivatives, hmjax.forward)), x, y)
    assert kernels >= 2
    assert_close(found, jax.jit(jax.vmap(partial(derivatives, recursions.forward)))(x, y), 1e-10)
