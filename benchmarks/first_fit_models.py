"""The seven models of first_fit.py, as a user would write them, through public names only.

Each `NAME()` reads its data, and gives a `Model`. The observations are always `data["y"]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import reference
from jax.nn import sigmoid
from jax.scipy.stats import binom, multivariate_normal, norm

from hmjax import Regimes, bounded, fit, fixed, observations, positive, random
from hmjax.densities import NegativeBinomial, ZeroInflated


class Model(NamedTuple):
    data: dict
    fit: Callable
    """From data to a fit."""
    fit_with_one_fixed: Callable


def model_of(nll, parameters, data, held, **options):
    one_fixed = parameters | {name: fixed(value) for name, value in held.items()}
    return Model(
        data,
        lambda data: fit(nll, parameters, data, **options),
        lambda data: fit(nll, one_fixed, data, **options),
    )


def table(name):
    return pd.read_csv(reference("mixed", f"{name}.csv"))


def design(factors):
    """An intercept, and a column for each level but the first of each factor."""
    dummies = pd.get_dummies(factors.astype("category"), drop_first=True)
    return np.column_stack([np.ones(len(factors)), dummies])


def codes(column):
    return pd.factorize(column)[0]


def cbpp():
    """incidence / size ~ period + (1 | herd), binomial. The nll is 92.0263."""

    def nll(p, data):
        risk = sigmoid(data["x"] @ p["b"] + p["u"][data["herd"]])
        of_herds = norm.logpdf(p["u"], 0, p["sd"]).sum()
        return -of_herds - binom.logpmf(data["y"], data["size"], risk).sum()

    herds = table("cbpp")
    data = {
        "y": herds["incidence"].to_numpy(),
        "size": herds["size"].to_numpy(),
        "x": design(herds[["period"]]),
        "herd": codes(herds["herd"]),
    }
    parameters = {"b": np.zeros(4), "sd": positive(1.0), "u": random(np.zeros(15))}
    return model_of(nll, parameters, data, {"sd": 0.5})


def sleep_data():
    trials = table("sleepstudy")
    x = np.column_stack([np.ones(len(trials)), trials["Days"]])
    return {"y": trials["Reaction"].to_numpy(), "x": x}, codes(trials["Subject"])


def sleepstudy():
    """Reaction ~ Days + (Days | Subject), by REML. The nll is 871.8141."""

    def nll(p, data):
        correlation = jnp.array([[1, p["rho"]], [p["rho"], 1]])
        covariance = correlation * jnp.outer(p["sd_u"], p["sd_u"])
        of_subjects = multivariate_normal.logpdf(p["u"], jnp.zeros(2), covariance).sum()
        mean = (data["x"] * (p["b"] + p["u"][data["subject"]])).sum(1)
        return -of_subjects - norm.logpdf(data["y"], mean, p["sd"]).sum()

    data, subject = sleep_data()
    parameters = {
        "b": np.zeros(2),
        "sd": positive(20.0),
        "sd_u": positive([10.0, 10.0]),
        "rho": bounded(0.0, -1, 1),
        "u": random(np.zeros((18, 2))),
    }
    return model_of(nll, parameters, data | {"subject": subject}, {"rho": 0.0}, reml=["b"])


def salamanders():
    """count ~ spp + mined + (1 | site), negative binomial, zeros ~ spp + mined: 817.1495."""

    def nll(p, data):
        mean = jnp.exp(data["x"] @ p["b"] + p["u"][data["site"]])
        counts = ZeroInflated(NegativeBinomial(mean, p["size"]), sigmoid(data["x"] @ p["b_zero"]))
        return -norm.logpdf(p["u"], 0, p["sd"]).sum() - counts.logpdf(data["y"]).sum()

    samples = table("salamanders")
    data = {
        "y": samples["count"].to_numpy(),
        "x": design(samples[["spp", "mined"]]),
        "site": codes(samples["site"]),
    }
    parameters = {
        "b": np.zeros(8),
        "b_zero": np.zeros(8),
        "size": positive(1.0),
        "sd": positive(1.0),
        "u": random(np.zeros(23)),
    }
    return model_of(nll, parameters, data, {"size": 1.5})


def surplus():
    """Pedersen and Berg's (2017) surplus production, on South Atlantic albacore: 2.06549."""
    stock, steps = table("albacore"), 16
    years, dt = len(stock), 1 / steps

    def nll(p, data):
        log_b, log_f, n, log_k = p["log_b"], p["log_f"], p["n"], jnp.log(p["k"])
        rate = n ** (n / (n - 1)) / (n - 1) * p["m"] / p["k"]
        growth = rate * (1 - jnp.exp((n - 1) * (log_b[:-1] - log_k)))
        drift = growth - jnp.exp(log_f[:-1]) - p["sd_b"] ** 2 / 2
        total = norm.logpdf(log_b[1:], log_b[:-1] + drift * dt, p["sd_b"] * dt**0.5).sum()
        total += norm.logpdf(log_f[1:], log_f[:-1], p["sd_f"] * dt**0.5).sum()

        catch = dt * jnp.exp(log_b + log_f)[: years * steps].reshape(years, steps).sum(1)
        log_index = jnp.log(p["q"]) + log_b[: years * steps : steps]
        total += norm.logpdf(data["y"][:, 0], log_index, p["sd_index"]).sum()
        total += norm.logpdf(data["y"][:, 1], jnp.log(catch), p["sd_catch"]).sum()

        # The published fit's priors. The last is on a value that it holds fixed.
        total += norm.logpdf(jnp.log(n), np.log(2), 2)
        total += norm.logpdf(jnp.log(p["sd_index"] / p["sd_b"]), 0, 2)
        total += norm.logpdf(jnp.log(p["sd_catch"] / p["sd_f"]), 0, 2)
        total += norm.logpdf(log_b[0] - log_k, -0.2234, 10) + norm.logpdf(log_f[0], -0.2234, 10)
        return -total - norm.logpdf(np.log(0.2), np.log(0.4), 10)

    k, m, times = 4 * stock["catch"].max(), stock["catch"].mean(), (years + 1) * steps + 1
    parameters = {
        "m": positive(m),
        "k": positive(k),
        "q": positive(stock["CPUE"].max() / k),
        "n": positive(2.0),
        **{name: positive(0.2) for name in ("sd_b", "sd_f", "sd_index", "sd_catch")},
        "log_f": random(np.full(times, np.log(0.8 * m / k))),
        "log_b": random(np.full(times, np.log(k / 2))),
    }
    data = {"y": np.log(stock[["CPUE", "catch"]].to_numpy())}
    return model_of(nll, parameters, data, {"n": 2.0})


def gulf_of_maine_cod():
    """Natural mortality, the (fleet, year, age) catches and indices, and each fleet's season."""
    folder = reference("catch_at_age", "GOMcod")
    mortality, catches = (np.loadtxt(folder / name, skiprows=5) for name in ("nm.dat", "cn.dat"))
    lines, years = (folder / "survey.dat").read_text().splitlines()[2:], len(catches)
    observed, seasons = np.zeros((4, *catches.shape)), np.zeros(4)
    observed[0] = catches
    for fleet in (1, 2, 3):
        block = lines[(fleet - 1) * (years + 4) : fleet * (years + 4)]
        effort, indices = np.hsplit(np.loadtxt(block[4:]), [1])
        observed[fleet, :, : indices.shape[1]] = indices / effort
        seasons[fleet] = np.loadtxt(block[2:3])[2:].mean()
    return mortality, observed, seasons


def catch_at_age():
    """Nielsen and Berg's (2014) state-space model, SAM, on Gulf of Maine cod: 1038.893."""
    mortality, observed, seasons = gulf_of_maine_cod()
    ages, seen = np.arange(9), observed > 0
    # The oldest ages share their F, and in each survey their catchability.
    f_of_age, apart = np.minimum(ages, 7), abs(ages[:8, None] - ages[:8])
    q_of_age = np.minimum(ages, [[5], [3], [4]]) + np.array([[0], [6], [10]])

    def nll(p, data):
        log_n, log_f = p["log_n"], p["log_f"][:, f_of_age]
        z = jnp.exp(log_f) + mortality
        correlation = jnp.where(apart == 0, 1, p["rho"] ** np.maximum(apart, 1))
        steps = jnp.diff(p["log_f"], axis=0)
        total = multivariate_normal.logpdf(steps, jnp.zeros(8), p["sd_f"] ** 2 * correlation).sum()

        alive = (log_n - z)[:-1]
        plus_group = jnp.logaddexp(alive[:, -2], alive[:, -1])
        expected = jnp.column_stack([log_n[:-1, 0], alive[:, :-2], plus_group])
        total += norm.logpdf(log_n[1:], expected, p["sd_n"][np.minimum(ages, 1)]).sum()

        log_shares = [log_f - jnp.log(z) + jnp.log1p(-jnp.exp(-z))]
        log_shares += [p["log_q"][q] - z * t for q, t in zip(q_of_age, seasons[1:], strict=True)]
        for fleet, log_share in enumerate(log_shares):
            each = norm.logpdf(data["y"][fleet], log_n + log_share, p["sd"][fleet])
            total += (each * seen[fleet]).sum()
        return -total

    y = np.log(np.where(seen, observed, 1))
    by_age = np.log(4 * observed[0].mean(0, where=seen[0]))
    log_n = np.maximum.accumulate(by_age[::-1])[::-1]
    q_of_cell = np.broadcast_to(q_of_age[:, None], y[1:].shape)
    parameters = {
        "rho": bounded(0.5, -0.999, 0.9999),
        "sd_f": positive(0.3),
        "sd_n": positive([0.5, 0.5]),
        "sd": positive(np.full(4, 0.7)),
        "log_q": np.array([(y[1:] - log_n)[seen[1:] & (q_of_cell == q)].mean() for q in range(15)]),
        "log_n": random(np.tile(log_n, (len(mortality), 1))),
        "log_f": random(np.full((len(mortality), 8), -1.0)),
    }
    return model_of(nll, parameters, {"y": y}, {"rho": 0.8})


def regression():
    """Reaction ~ Days, on the sleep study with its subjects ignored: 950.1465."""

    def nll(p, data):
        return -norm.logpdf(data["y"], data["x"] @ p["b"], p["sd"]).sum()

    parameters = {"b": np.zeros(2), "sd": positive(20.0)}
    return model_of(nll, parameters, sleep_data()[0], {"sd": 50.0})


def regimes():
    """Two Poisson regimes in the yearly counts of earthquakes. The first year's is then fixed."""
    counts = pd.read_csv(reference("counts", "earthquakes.csv"))["count"].to_numpy()
    return Model(
        {"y": counts},
        lambda data: Regimes(observations.Poisson(), regimes=2).fit(data["y"]),
        lambda data: Regimes(observations.Poisson(), regimes=2, initial=[1, 0]).fit(data["y"]),
    )
