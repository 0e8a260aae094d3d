"""Labels of a parameter's elements."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import hmjax
from hmjax.core.parameters.layout import Layout

AB = ["a", "b"]


def labels_of(**parameters):
    return Layout(parameters).elements.labels


def nll(p, y):
    return ((y - p["mean"]) ** 2).sum() / 2


def test_every_declaration_takes_them():
    half = [0.5, 0.5]
    for declare in (hmjax.free, hmjax.positive, hmjax.random, hmjax.fixed, hmjax.probabilities):
        named = labels_of(x=declare(half, labels=AB), y=hmjax.tied("x"))
        assert named == ["x[a]", "x[b]", "y[a]", "y[b]"]


def test_an_array_takes_a_list_or_none_for_each_axis():
    x = hmjax.free(np.zeros((2, 2)), labels=[pd.Index([1990, 1991]), AB])
    assert labels_of(x=x) == ["x[1990, a]", "x[1990, b]", "x[1991, a]", "x[1991, b]"]
    x = hmjax.free(np.zeros((1, 2)), labels=[None, AB])
    assert labels_of(outer={"x": x}) == ["outer.x[0, a]", "outer.x[0, b]"]


def test_the_index_of_a_start_is_no_label():
    assert labels_of(x=pd.Series([0.0, 1.0], AB)) == ["x[0]", "x[1]"]


@pytest.mark.parametrize(
    ("shape", "labels", "message"),
    [
        (3, AB, "a list of 3 names"),
        (2, "ab", "a list of 2 names"),
        (2, {*AB}, "a list of 2 names"),
        (2, [1, "1"], "'1' more than once"),
        ((2, 2), AB, "a list of 2 names"),
        ((2, 2), [*"abcd"], "a list of 2 lists"),
        ((), ["a"], "a list of 0 lists"),
    ],
)
def test_labels_that_do_not_fit_are_refused(shape, labels, message):
    with pytest.raises(hmjax.InputError, match=message):
        hmjax.free(np.zeros(shape), labels=labels)


def test_results_show_them():
    parameters, y = {"mean": hmjax.bounded([0, 0], -5, 5, labels=AB)}, np.array([1.0, 9.0])
    fit, shown = hmjax.fit(nll, parameters, y), ["mean[a]", "mean[b]"]
    assert fit.message.startswith("boundary (mean[b])")
    assert fit.table().loc["mean[a]", "estimate"] == pytest.approx(1, abs=1e-5)
    assert [*pickle.loads(pickle.dumps(fit)).table().index] == [*fit.covariance] == shown
    assert hmjax.objective(nll, parameters, y).labels == shown


def test_no_compiled_program_depends_on_them():
    one, other = ({"mean": hmjax.free([0, 0], labels=labels)} for labels in (AB, None))
    assert jax.tree.structure(one) == jax.tree.structure(other)
    first, second = (hmjax.objective(nll, own, np.ones(2)) for own in (one, other))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert (first.labels[0], second.labels[0]) == ("mean[a]", "mean[0]")


def test_regimes_does_not_drop_them_silently():
    with pytest.raises(hmjax.InputError, match="has labels"):
        hmjax.Regimes(nll, {"mean": hmjax.free([0, 0], labels=AB)})


def test_a_label_names_an_element_to_profile_and_one_that_is_not_finite():
    def nll(p, _):
        return ((p["b"] ** 0.5 - np.array([1.0, 2.0])) ** 2).sum()

    fit = hmjax.fit(nll, {"b": hmjax.free([2.0, 2.0], labels=[1, 0])})
    one = fit.profile_intervals(["b[0]"])
    assert list(one.index) == ["b[0]"]
    limits = (2 + np.array([-1, 1]) * 1.959964 / 2**0.5) ** 2
    assert [*one["lower"], *one["upper"]] == pytest.approx(limits, rel=5e-3)
    failed = hmjax.fit(nll, {"b": hmjax.free([1.0, -1.0], labels=["north", "south"])})
    assert "b[south] is -1" in failed.message
