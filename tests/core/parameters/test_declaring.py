"""Declarations as pytrees, and their transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hmjax
from hmjax.core.parameters.layout import Layout

EVERY_KIND = {
    "a": hmjax.bounded([0, 2, 0, -3], [-np.inf, 1, -2, -np.inf], [np.inf, np.inf, 5, 0]),
    "b": hmjax.positive([1, 1, 3], groups=[0, 0, None]),
    "c": hmjax.probabilities([[0.5, 0.2, 0.3], [0, 0.5, 0.5], [0, 0, 1]]),
    "d": hmjax.fixed([1.0, np.inf]),
    "e": hmjax.tied("b"),
}


@given(st.integers(0, 2**32), st.booleans())
def test_coordinates_and_values_are_inverse_and_the_same_in_numpy_and_jax(seed, reflects):
    layout = Layout(EVERY_KIND, reflects=reflects)
    x = np.random.default_rng(seed).normal(0, 2, (5, layout.size))
    values = layout.decode(x)
    assert ((values >= layout.elements.lower) & (values <= layout.elements.upper)).all()
    np.testing.assert_allclose(layout.elements.split(values)["c"].sum(-1), 1)
    np.testing.assert_allclose(layout.decode(layout.encode(values, 1e-30)), values, atol=1e-12)
    np.testing.assert_allclose(layout.blocks.decode_flat(x.T, layout.constants, jnp).T, values)


def test_they_come_back_from_jit_as_they_went_in():
    declared = EVERY_KIND | {"u": hmjax.random(np.zeros((2, 3))), "s": hmjax.positive(1.0)}
    before, after = Layout(declared), Layout(jax.jit(lambda same: same)(declared))
    assert dict(after.blocks.named) == dict(before.blocks.named)
    for name, one in declared.items():
        for field in vars(one):
            np.testing.assert_equal(getattr(after.parameters[name], field), getattr(one, field))


def test_the_start_is_the_one_leaf_and_may_be_mapped():
    def x0(declared):
        return hmjax.objective(lambda p, _: p["sd"], {"sd": declared}).x0[0]

    np.testing.assert_allclose(jax.vmap(x0)(hmjax.positive([1.0, 5.0])), np.log([1, 5]), atol=1e-15)
    assert jax.grad(x0)(hmjax.positive(4.0)).start == pytest.approx(1 / 4)
    with pytest.raises(hmjax.InputError, match="inside the function that you map"):
        jax.vmap(x0)(hmjax.bounded([1.0, 5.0], [0, 1], 9))


def test_a_start_that_was_mapped_out_of_its_bounds_is_refused():
    with pytest.raises(hmjax.InputError, match="'sd' is missing or outside"):
        hmjax.fit(lambda p, _: p["sd"], jax.tree.map(np.negative, {"sd": hmjax.positive(1.0)}))
