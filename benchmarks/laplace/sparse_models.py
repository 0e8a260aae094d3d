"""The larger models of sparse.cpp, as a user writes them. All but spde have simulated counts.

Each gives (nll, parameters, data), and then the template's data and starts.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm, poisson
from scipy import sparse

import hmjax
from hmjax.densities import AR1, GMRF, Separable


def laplacian(*sides):
    """Of a lattice, with its eigenvalues."""
    steps = [sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1) for n in sides]
    spectra = [2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in sides]
    return sparse.kronsum(*(one.T @ one for one in steps)).tocsr(), np.add.outer(*spectra).ravel()


def lattice(side=100):
    """As in the template, the determinant is from the known eigenvalues."""

    def nll(p, data):
        (mean, log_tau, log_kappa2), u = p["th"], p["u"]
        square = jnp.exp(log_kappa2) * (u @ u) + u @ (data["G"] @ u)
        log_det = len(u) * log_tau + jnp.log(data["lambda"] + jnp.exp(log_kappa2)).sum()
        field = 0.5 * (jnp.exp(log_tau) * square - log_det + len(u) * np.log(2 * np.pi))
        return field - poisson.logpmf(data["y"], jnp.exp(mean + u)).sum()

    random, (graph, spectrum) = np.random.default_rng(0), laplacian(side, side)
    field = GMRF(graph + 0.05 * sparse.eye_array(side**2)).sample(random, side**2)
    data = {"y": random.poisson(np.exp(1 + field)) * 1.0, "G": graph, "lambda": spectrum}
    parameters = {"th": np.zeros(3), "u": hmjax.random(np.zeros(side**2))}
    return (nll, parameters, data), data | {"kind": 0}, np.zeros(3)


def space_time(years=20, sides=(20, 10)):
    def nll(p, data):
        mean, log_tau, log_kappa2 = p["th"]
        space = GMRF(jnp.exp(log_kappa2) * data["I"] + data["G"], jnp.exp(-log_tau / 2))
        field = Separable(AR1(p["phi"]), space).logpdf(p["u"])
        return -field - poisson.logpmf(data["y"], jnp.exp(mean + p["u"])).sum()

    random, (graph, spectrum) = np.random.default_rng(0), laplacian(*sides)
    shape, identity = (years, len(spectrum)), sparse.eye_array(len(spectrum))
    field = Separable(AR1(0.7), GMRF(graph + 0.1 * identity)).sample(random, shape)
    y = random.poisson(np.exp(1 + field)) * 1.0
    effects = hmjax.random(np.zeros(shape))
    parameters = {"th": np.zeros(3), "phi": hmjax.bounded(0.0, -1, 1), "u": effects}
    theirs = {"kind": 0, "y": y.ravel(), "G": graph, "lambda": spectrum}
    return (nll, parameters, {"y": y, "G": graph, "I": identity}), theirs, np.zeros(4)


def crossed(levels=(1000, 300, 50), rows=20_000):
    def nll(p, data):
        sd = jnp.exp(p["th"][2:])
        line = p["th"][0] + p["th"][1] * data["x"]
        line += sum(u[codes] for u, codes in zip(p["u"], data["codes"], strict=True))
        effects = sum(norm.logpdf(u, 0, sd[k]).sum() for k, u in enumerate(p["u"]))
        return -effects - poisson.logpmf(data["y"], jnp.exp(line)).sum()

    random = np.random.default_rng(0)
    x, codes = random.normal(size=rows), tuple(random.integers(n, size=rows) for n in levels)
    design = sparse.hstack(
        [sparse.eye_array(n).tocsr()[own] for n, own in zip(levels, codes, strict=True)]
    )
    y = random.poisson(np.exp(0.5 + 0.3 * x + design @ random.normal(0, 0.4, sum(levels)))) * 1.0
    start = np.zeros(2 + len(levels))
    parameters = {"th": start, "u": tuple(hmjax.random(np.zeros(n)) for n in levels)}
    owner = np.repeat(np.arange(len(levels)), levels)
    theirs = {"kind": 1, "y": y, "x": x, "Z": design, "owner": owner}
    return (nll, parameters, {"y": y, "x": x, "codes": codes}), theirs, start


def spde(folder):
    """TMB's example of survival from leukaemia, over a mesh."""

    def nll(p, data):
        log_tau, log_kappa, log_omega = p["th"][5:]
        square = jnp.exp(2 * log_kappa)
        field = GMRF(square**2 * data["A"] + 2 * square * data["B"] + data["C"]).logpdf(p["u"])
        log_time = jnp.log(data["y"])
        line = data["X"] @ p["th"][:5] + p["u"][data["node"]] * jnp.exp(-log_tau)
        hazard = line + jnp.exp(log_omega) * log_time
        return -field - (data["event"] * (hazard + log_omega - log_time) - jnp.exp(hazard)).sum()

    people = pd.read_csv(folder / "laplace" / "spde.csv")
    entries = pd.read_csv(folder / "laplace" / "spde_matrices.csv").groupby("k")
    data = {"ABC"[k]: sparse.csr_array((one.x, (one.i, one.j))) for k, one in entries}
    data |= {name: people[name].to_numpy() for name in ("event", "node")}
    data["X"] = np.c_[np.ones(len(people)), people[["sex", "age", "wbc", "tpi"]]]
    data["y"] = people["time"].to_numpy(float)
    start = np.array([-5.0, 0, 0, 0, 0, -2, 2.5, -1])
    parameters = {"th": start, "u": hmjax.random(np.zeros(data["A"].shape[0]))}
    return (nll, parameters, data), data | {"kind": 2}, start
