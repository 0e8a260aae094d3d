"""The benchmark's models, as a user writes them. Each gives (nll, parameters, data)."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import multivariate_normal, norm, poisson

import hmjax


def thetalog(folder):
    def nll(p, data):
        u = p["u"]
        crowding = jnp.exp(jnp.exp(p["log_theta"]) * (u[:-1] - p["log_k"]))
        expected = u[:-1] + jnp.exp(p["log_r"]) * (1 - crowding)
        steps = norm.logpdf(u[1:], expected, jnp.exp(p["log_q"] / 2))
        return -steps.sum() - norm.logpdf(data["Y"], u, jnp.exp(p["log_error"] / 2)).sum()

    y = pd.read_csv(folder / "laplace" / "thetalog.csv")["Y"].to_numpy()
    start = {"log_r": 0.0, "log_theta": 0.0, "log_k": 6.0, "log_q": 0.0, "log_error": 0.0}
    return nll, start | {"u": hmjax.random(np.zeros(len(y)))}, {"Y": y}


def mvrw(folder):
    def nll(p, data):
        rho, sd = jnp.tanh(p["atanh_rho"]), jnp.exp(p["log_step"])
        apart = np.abs(np.arange(3)[:, None] - np.arange(3))
        covariance = jnp.array([1, rho, rho**2])[apart] * jnp.outer(sd, sd)
        steps = multivariate_normal.logpdf(jnp.diff(p["u"], axis=0), jnp.zeros(3), covariance)
        return -steps.sum() - norm.logpdf(data["y"], p["u"], jnp.exp(p["log_error"])).sum()

    y = pd.read_csv(folder / "laplace" / "mvrw.csv")[["y1", "y2", "y3"]].to_numpy()
    start = {"atanh_rho": 0.1, "log_step": np.zeros(3), "log_error": np.zeros(3)}
    return nll, start | {"u": hmjax.random(np.zeros(y.shape))}, {"y": y}


def orange_big(folder):
    def nll(p, data):
        b, u = p["b"], p["u"]
        size = (192 + b[0] + u[:, None]) / (1 + jnp.exp(-(data["t"] - 726 - b[1]) / (356 + b[2])))
        errors = 0.5 * ((data["y"] - size) / jnp.exp(p["log_error"])) ** 2 + p["log_error"]
        return errors.sum() + (0.5 * (u / jnp.exp(p["log_tree"])) ** 2 + p["log_tree"]).sum()

    trees = pd.read_csv(folder / "laplace" / "orange.csv")
    data = {n: np.tile(trees[n].to_numpy(float).reshape(5, 7), (1000, 1)) for n in ("y", "t")}
    start = {"b": np.zeros(3), "log_error": 1.0, "log_tree": 2.0}
    return nll, start | {"u": hmjax.random(np.zeros(5000))}, data


def ar1xar1(folder):
    def nll(p, data):
        field = hmjax.densities.Separable(*map(hmjax.densities.AR1, jnp.tanh(p["atanh_phi"])))
        return -field.logpdf(p["u"]) - poisson.logpmf(data["N"], jnp.exp(p["u"])).sum()

    cells = pd.read_csv(folder / "laplace" / "ar1xar1.csv")
    counts = cells.pivot(index="x", columns="y", values="N").to_numpy(float)
    return nll, {"atanh_phi": np.zeros(2), "u": hmjax.random(np.zeros((50, 50)))}, {"N": counts}


def otoliths(folder, species="yellowfin_sole"):
    def nll(p, data):
        sd = jnp.exp(p["log_sd"])
        line = p["b"][0] + p["b"][1] * data["log_age"]
        seen = norm.logpdf(data["y"], line + p["u"][data["fish"]] + p["v"][data["year"]], sd[0])
        effects = norm.logpdf(p["u"], 0, sd[1]).sum() + norm.logpdf(p["v"], 0, sd[2]).sum()
        return -seen.sum() - effects

    rings = pd.read_csv(folder / "otoliths" / f"{species}.csv")
    (fish, fishes), (year, years) = pd.factorize(rings["fish_id"]), pd.factorize(rings["year"])
    logs = np.log(rings[["increment", "age"]].to_numpy())
    data = {"y": logs[:, 0], "log_age": logs[:, 1], "fish": fish, "year": year}
    effects = {"u": hmjax.random(np.zeros(len(fishes))), "v": hmjax.random(np.zeros(len(years)))}
    return nll, {"b": np.zeros(2), "log_sd": np.zeros(3)} | effects, data


MODELS = {model.__name__: model for model in (thetalog, mvrw, orange_big, ar1xar1, otoliths)}
