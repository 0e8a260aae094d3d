"""A column that is silently broadcast gets a warning, and an outer product gets none."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy.stats import norm, poisson

import hmjax
from hmjax.core.backend.parallel import as_one_row
from hmjax.core.objective.likelihood import checked_observations, likelihood_of
from hmjax.core.parameters.layout import Layout
from hmjax.densities import NegativeBinomial

X = np.arange(6.0)
DATA = {"x": X, "y": X[:, None], "M": np.ones((6, 6)), "X": np.ones((6, 2))}
DATA |= {"g": np.array([[0, 1, 0, 1, 0, 1]]).T}
LAYOUT = Layout({"a": 1.0, "b": np.ones((2, 1)), "m": np.ones(2)})


def doubts(nll):
    rows = as_one_row(DATA)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        checked_observations(likelihood_of(nll, LAYOUT, rows), LAYOUT, rows, 1)
    return [str(one.message) for one in caught]


SILENT = {
    "difference": (lambda p, d: d["y"] - p["a"] * d["x"], "data['y']"),
    "normal": (lambda p, d: norm.logpdf(d["y"], p["a"] * d["x"], 2.0), "data['y']"),
    "poisson": (lambda p, d: poisson.logpmf(d["y"], p["a"] * d["x"]), "data['y']"),
    "ours": (lambda p, d: NegativeBinomial(d["x"], p["a"]).logpdf(d["y"]), "data['y']"),
    "covariate": (lambda p, d: norm.logpdf(d["x"], jnp.exp(p["a"] * d["y"])), "data['y']"),
    "where": (lambda p, d: jnp.where(d["y"] > 0, d["x"], 0), "data['y']"),
    "lagged": (lambda p, d: d["y"][1:] - X[:-1], "data['y']"),
    "codes": (lambda p, d: d["x"] - p["m"][d["g"]], "data['g']"),
    "coefficients": (lambda p, d: d["x"] - d["X"] @ p["b"], "the parameter b"),
    "jit": (jax.jit(lambda p, d: d["y"] - d["x"]), "data['y']"),
    "scan": (lambda p, d: lax.map(lambda m: d["y"] - m * d["x"], p["m"]), "data['y']"),
    "sliced": (lambda p, d: norm.logpdf(d["x"], p["a"] * d["X"][:, 1:2]), "A slice"),
    "picked": (lambda p, d: norm.logpdf(d["x"] - d["X"][:, [1]]), "A slice"),
    "closed over": (
        lambda p, d: norm.logpdf(X[:, None], d["x"]),
        "An array from outside the function",
    ),
}


@pytest.mark.parametrize("name", SILENT)
def test_a_column_against_a_vector_is_named_with_its_line(name):
    terms, column = SILENT[name]
    (said,) = doubts(lambda p, d: terms(p, d).sum())
    line = getattr(terms, "__wrapped__", terms).__code__.co_firstlineno
    assert said.startswith(f"{column} has the shape")
    assert f"(line {line} of test_columns.py)" in said


MEANT = {
    "differences": lambda p, d: d["x"][:, None] - d["x"],
    "distances of points": lambda p, d: d["y"][:, None] - d["y"],
    "a row": lambda p, d: d["y"] - d["x"][None, :],
    "a row in a density": lambda p, d: norm.logpdf(d["y"], d["x"][None]),
    "transposed": lambda p, d: d["y"] - d["y"].T,
    "matrix": lambda p, d: d["y"] * d["X"],
    "square matrix": lambda p, d: d["y"] * d["M"] * d["x"],
    "square matrix in a density": lambda p, d: norm.logpdf(d["M"], d["y"], d["x"]),
    "mixture": lambda p, d: norm.logpdf(d["y"], p["m"]),
    "outer": lambda p, d: jnp.outer(d["y"], d["x"]),
    "ravelled": lambda p, d: d["y"].ravel() - d["x"],
    "reshaped": lambda p, d: d["x"].reshape(-1, 1) - d["x"],
    "both columns": lambda p, d: d["y"] - d["X"] @ p["b"],
    "closed over": lambda p, d: X[:, None] - d["x"],
    "sliced distances": lambda p, d: abs(d["X"][:, :1] - d["X"][:, 0]),
    "kernel density": lambda p, d: jax.nn.logsumexp(norm.logpdf(X[:, None], d["x"], p["a"]), 1),
}


@pytest.mark.parametrize("name", MEANT)
def test_what_is_meant_gets_no_warning(name):
    assert doubts(lambda p, d: MEANT[name](p, d).sum()) == []


def test_a_lanewise_likelihood_is_checked_too():
    (said,) = doubts(hmjax.lanewise(lambda p, d: (d["y"] - p["a"] * d["x"]).sum((0, 1))))
    assert said.startswith("data['y'] has the shape (6, 1)")


@pytest.mark.parametrize("door", [hmjax.fit, hmjax.fit_batch, hmjax.check_gradient])
def test_every_door_warns_each_time(door):
    def nll(p, data):
        return ((data["y"] - p["a"] * data["x"]) ** 2).sum()

    frame = pd.DataFrame({"x": X, "y": 2 * X})
    data = {"x": frame["x"].to_numpy(), "y": frame[["y"]].to_numpy()}
    for _ in range(2):
        with warnings.catch_warnings():
            warnings.simplefilter("error", hmjax.InputWarning)
            with pytest.raises(hmjax.InputWarning, match=r"data\['y'\] has the shape \(6, 1\)"):
                door(nll, {"a": 0.0}, as_one_row(data) if door is hmjax.fit_batch else data)
