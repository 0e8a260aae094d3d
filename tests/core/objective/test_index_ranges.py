"""The usual indices are checked in NumPy, and the compiled check is the reference for that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hmjax.core.objective import indexing
from hmjax.core.parameters.layout import Layout

ELEMENTS = Layout({"x": np.ones(4)}).elements
PAIRS = np.array([[0, 1], [3, 0]])


def is_in_range(function, *rows):
    checker, leaves = indexing.checker_for(
        function, ELEMENTS, np.ones((1, 4)), np.array(rows), len(rows)
    )
    return checker.is_in_range(leaves)


def summed(x, first, stop, index):
    return lax.fori_loop(first, stop, lambda k, total: total + x[index(k)], 0.0)


# Each is in range for codes of 0 to 3, and not for 1 to 4.
USUAL = {
    "codes": lambda x, at: x[at],
    "from the end": lambda x, at: x[-1 - at],
    "one entry": lambda x, at: x[at[2]],
    "two axes": lambda x, at: jnp.outer(x, x[:2])[at, at % 2],
    "arithmetic": lambda x, at: jnp.tile(x, 2)[2 * at + np.array([0, 1, 1])],
    "halved": lambda x, at: x[:2][at // 2],
    "floats": lambda x, at: x[(at * 1.0).astype(int)],
    "padding": lambda x, at: x[jnp.where(at == 0, -1, at)],
    "an index of an index": lambda x, at: x[jnp.arange(4)[::-1][at]],
    "take": lambda x, at: jnp.take(x, at),
    "along": lambda x, at: jnp.take_along_axis(x, at, 0),
    "segments": lambda x, at: jax.ops.segment_sum(x[:3], at, 4),
    "write": lambda x, at: x.at[at].add(1.0),
    "vmap": lambda x, at: jax.vmap(lambda k: x[k])(at),
    "scanned": lambda x, at: lax.scan(lambda total, k: (total + x[k], None), 0.0, at)[0],
    "counter": lambda x, at: summed(x, 0, 3, lambda k: at[k]),
    "branch": lambda x, at: lax.cond(x[0] > 0, lambda: x[at].sum(), lambda: 0.0),
}


@pytest.mark.parametrize("name", USUAL)
def test_usual_indices_need_no_program_and_a_bad_one_in_any_row_is_not_passed(name):
    def function(p, at):
        return USUAL[name](p["x"], at)

    assert is_in_range(function, [0, 1, 3])
    assert not is_in_range(function, [0, 1, 3], [1, 2, 4])
    assert is_in_range(function, [2, 1, 3])


@pytest.mark.parametrize(
    ("function", "is_sound"),
    [
        (lambda x: summed(x, 1, 4, lambda k: k), True),
        (lambda x: summed(x, 0, 4, lambda k: k - 1), True),
        (lambda x: summed(x, 1, 5, lambda k: k), False),
        (lambda x: summed(x, 0, 4, lambda k: k + 1), False),
        (lambda x: lax.scan(lambda k, _: (2 * k + 1, x[k]), 0, length=4)[1], False),
        (lambda x: jnp.outer(x, x[:2])[PAIRS[:, 0], PAIRS[:, 1]], True),
        (lambda x: jnp.outer(x, x[:2])[PAIRS[:, 1], PAIRS[:, 0]], False),
        (lambda x: x[jnp.arange(4)[:, None] - jnp.arange(6)], False),
        (lambda x: x[jnp.arange(4) - jnp.arange(4)[::-1] + 1], False),
        (lambda x: x[x.argmax()], True),
        (lambda x: x[x[0].astype(int)], False),
    ],
)
def test_counters_and_constants(function, is_sound):
    assert is_in_range(lambda p, _: function(p["x"]), [0]) == is_sound


def test_a_code_for_padding_that_is_replaced_needs_no_program():
    assert is_in_range(lambda p, at: p["x"][jnp.where(at == 99, 0, at)], [0, 99, 3])


def test_a_check_that_passes_in_numpy_makes_no_kernel(monkeypatch):
    monkeypatch.delattr(indexing, "Kernel")
    given = lambda p, at: p["x"][at], ELEMENTS, np.ones((1, 4))
    indexing.check_indices(*given, np.array([[0, 3]]), 1)
    with pytest.raises(NameError, match="Kernel"):
        indexing.check_indices(*given, np.array([[0, 4]]), 1)
