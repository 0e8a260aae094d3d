"""JAX takes an index out of range without a word. hmjax does not."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import poisson

import hmjax
from hmjax.core.objective.indexing import check_indices
from hmjax.core.parameters.layout import Layout

RANDOM = np.random.default_rng(0)
Z, AT = RANDOM.normal(size=10), np.tile(np.arange(10), 5)
DATA = {"z": Z, "at": AT, "y": Z[AT] + RANDOM.normal(0, 0.1, 50)}


def slope(p, data):
    return ((data["y"] - p["b"] * data["z"][data["at"]]) ** 2).sum()


def test_codes_that_count_from_one_are_refused_by_name_and_the_right_ones_fit():
    least_squares = Z[AT] @ DATA["y"] / (Z[AT] @ Z[AT])
    assert hmjax.fit(slope, {"b": 0.0}, DATA).estimates["b"] == pytest.approx(least_squares)
    said = (
        r"from data\['at'\] is 10, but there data\['z'\] takes only 0 to 9 \(line \d+ of test_ind"
    )
    for door in (hmjax.fit, hmjax.solve, hmjax.sample, hmjax.check_gradient, hmjax.objective):
        with pytest.raises(hmjax.InputError, match=said + ".*subtract 1"):
            door(slope, {"b": 0.0}, DATA | {"at": AT + 1})


def test_one_bad_code_in_one_row_of_a_batch_is_found():
    many = {name: np.tile(column, (300, 1)) for name, column in DATA.items()}
    many["at"][271, 7] = 99
    with pytest.raises(hmjax.InputError, match="is 99 in row 271 of the batch"):
        hmjax.fit_batch(slope, {"b": 0.0}, many)


def test_codes_that_are_floats_are_explained():
    with pytest.raises(hmjax.InputError, match="astype"):
        hmjax.fit(slope, {"b": 0.0}, DATA | {"at": AT * 1.0})


def test_a_derived_quantity_is_checked_too():
    fit = hmjax.fit(lambda p, _: ((p["b"] - 1) ** 2).sum(), {"b": np.zeros(3)})
    with pytest.raises(hmjax.InputError, match="is 3, but there the parameter b takes only 0 to 2"):
        fit.derive(lambda p: p["b"][np.array([1, 2, 3])])


def check(function, index):
    elements = Layout({"x": np.ones(4)}).elements
    check_indices(
        lambda p, at: function(p["x"], at), elements, np.zeros((1, 4)), np.array([index]), 1
    )


UNMARKED = {
    "read": lambda x, at: x[at],
    "one entry": lambda x, at: x[at[2]],
    "second axis": lambda x, at: jnp.outer(x, x)[:, at],
    "take": lambda x, at: jnp.take(x, at),
    "method": lambda x, at: x.take(at),
    "along": lambda x, at: jnp.take_along_axis(x, at, 0),
    "add": lambda x, at: x.at[at].add(1.0),
    "set": lambda x, at: x.at[at[2]].set(1.0),
    "segments": lambda x, at: jax.ops.segment_sum(x[:3], at, 4),
    "counts": lambda x, at: x * jnp.bincount(at, length=4),
    "scan": lambda x, at: lax.scan(lambda total, k: (total + x[k], None), 0.0, at)[0],
    "loop": lambda x, at: lax.fori_loop(0, at[2] + 1, lambda k, total: total + x[k], 0.0),
    "branch": lambda x, at: lax.cond(at[0] == 0, lambda: x[at].sum(), lambda: 0.0),
    "vmap": lambda x, at: jax.vmap(lambda k: x[k])(at),
    "jit": jax.jit(lambda x, at: x[at]),
    "compared": lambda x, at: x[0] * (np.arange(4.0) * x[0])[at] == 7,
    "an index of an index": lambda x, at: x[jnp.arange(4)[at]],
    "the wrong mask": lambda x, at: jnp.where(at > 0, x[at], 0).sum(),
    "a mask that a parameter moves": lambda x, at: jnp.where(x[0] > 1, x[at], 0),
    "a parameter that starts at 0": lambda x, at: x[0] * x[at],
    "a mask that is itself misread": lambda x, at: jnp.array([1, 1, 1, 0])[at] * x[:3],
    "a mask that comes too late": lambda x, at: jnp.where(at < 4, x[at] - x[at].mean(), 0),
    "a loop's length": lambda x, at: lax.fori_loop(
        0, jnp.arange(4)[at[2]], lambda k, a: a + 1, x[0]
    ),
    "a mask that a loop spoils": lambda x, at: lax.scan(
        lambda c, k: (c + x[0] + jnp.where(c > 9, x[k], 0), None), 0.0, at
    )[0],
    "beside a mark": lambda x, at: x.at[at].get(mode="clip") + x.at[at].add(1.0)[:3],
}


@pytest.mark.parametrize("name", UNMARKED)
def test_every_way_to_index_is_checked(name):
    check(UNMARKED[name], [0, 1, 3])
    with pytest.raises(hmjax.InputError, match="is 4, "):
        check(UNMARKED[name], [0, 1, 4])


def test_an_index_may_count_from_the_end_but_not_past_the_start():
    check(UNMARKED["read"], [-4, -1, 0])
    check(UNMARKED["segments"], [-1, -1, 0])
    with pytest.raises(hmjax.InputError, match="is -5, "):
        check(UNMARKED["read"], [-5, 0, 0])
    with pytest.raises(hmjax.InputError, match="is 4, "):
        check(lambda x, at: x[4], [0])


ON_PURPOSE = {
    "clip": lambda x, at: x.at[at].get(mode="clip"),
    "fill": lambda x, at: x.at[at].get(mode="fill", fill_value=0),
    "take": lambda x, at: jnp.take(x, at, mode="fill"),
    "drop": lambda x, at: x.at[at].add(1.0, mode="drop"),
    "clipped index": lambda x, at: x[jnp.clip(at, 0, 3)],
    "branch not taken": lambda x, at: lax.cond(at[2] < 4, lambda: x[at[2]], lambda: 0.0),
    "masked": lambda x, at: jnp.where(at < 4, x[at], 0).sum(),
    "masked later": lambda x, at: jnp.where(at < 4, poisson.logpmf(2, jnp.exp(x[at])), 0).sum(),
    "masked rows": lambda x, at: jnp.where(at < 4, jnp.outer(x, x)[at].sum(1), 0),
    "a factor of 0": lambda x, at: ((at < 4) * x[at] ** 2).sum(),
    "a weight of 0": lambda x, at: (at < 4) * 1.0 @ x[at],
    "masked take": lambda x, at: jnp.where(at < 4, jnp.take(x, at), 0),
    "masked index of an index": lambda x, at: jnp.where(at < 4, x[jnp.arange(4)[at]], 0),
    "masked write": lambda x, at: jax.ops.segment_sum(jnp.where(at < 4, x[:3], 0), at, 4),
    "masked in a loop": lambda x, at: lax.fori_loop(
        0, 5, lambda k, total: total + jnp.where(k < 4, x[k], 0), 0.0
    ),
    "cut off": lambda x, at: x[at][:2],
    "inside JAX": lambda x, at: (
        jnp.repeat(x[:3], at, total_repeat_length=2) + jnp.interp(9.0, x, x)
    ),
}


@pytest.mark.parametrize("name", ON_PURPOSE)
def test_what_the_author_marked_is_allowed_and_the_rest_is_still_checked(name):
    check(ON_PURPOSE[name], [0, 1, 9])
    with pytest.raises(hmjax.InputError, match="is 5, "):
        check(lambda x, at: (ON_PURPOSE[name](x, at), x[at[1] + 4]), [0, 1, 9])


def test_a_padding_index_that_is_masked_fits():
    group = np.array([0, 0, 1, 1, 2, 2, 3, 3])
    y = np.array([1.0, 3, 4, 6, 7, 9, 0, 0])

    def nll(p, data):
        return ((data["y"] - jnp.where(data["g"] < 3, p["mu"][data["g"]], 0)) ** 2).sum()

    fit = hmjax.fit(nll, {"mu": np.zeros(3)}, {"y": y, "g": group})
    np.testing.assert_allclose(fit.estimates["mu"], [2, 5, 8])


@pytest.mark.parametrize(("mode", "is_refused"), [("", True), (', mode="drop"', False)])
def test_a_mode_counts_in_code_that_has_no_source(mode, is_refused):
    function = eval(f"lambda x, at: x.at[at].add(1.0{mode})")
    with pytest.raises(hmjax.InputError) if is_refused else nullcontext():
        check(function, [0, 4])


@pytest.mark.parametrize("traced", ["y", "at"])
def test_with_traced_data_a_bad_index_leaves_no_value(traced):
    def value(array, data):
        return hmjax.objective(slope, {"b": 0.0}, data | {traced: array}).value([1.0])

    for at, exact in ((AT, ((DATA["y"] - Z[AT]) ** 2).sum()), (AT + 1, np.inf)):
        data = DATA | {"at": at}
        assert jax.jit(partial(value, data=data))(data[traced]) == pytest.approx(exact)
