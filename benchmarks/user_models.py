"""Three likelihoods as a user would write them, through public names only."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import hmjax


def regimes_nll(p, data):
    """hmsm.cpp, with its parameters. Each series has starts of its own, so `p` is added to them."""
    alpha, beta = data["alpha"] + p["alpha"], jnp.exp(data["log_beta"] + p["log_beta"])
    sigma = 0.01 + jnp.exp(p["log_sigma"])
    initial = jax.nn.log_softmax(jnp.append(p["initial_logit"], 0.0))
    transition = jax.nn.log_softmax(jnp.pad(p["transition_logit"], ((0, 0), (0, 1))))
    mean = alpha - jnp.log(1 + beta * data["ssb"][:, None])
    return -hmjax.forward(initial, transition, norm.logpdf(data["y"][:, None], mean, sigma))


def fit_regimes(ssb, recruits, regimes):
    """From the starts of study.R."""
    y, beta = np.log(recruits / ssb), 2 / np.ptp(ssb, axis=1, keepdims=True)
    shares = np.arange(1, regimes + 1) / (regimes + 1)
    alpha = np.quantile(y + np.log1p(beta * ssb), shares, axis=1).T
    parameters = {
        "alpha": np.zeros(regimes),
        "log_beta": np.zeros(regimes),
        "log_sigma": np.zeros(regimes),
        "initial_logit": np.zeros(regimes - 1),
        "transition_logit": np.zeros((regimes, regimes - 1)),
    }
    data = {"y": y, "ssb": ssb, "alpha": alpha, "log_beta": np.log(beta)}
    return hmjax.fit_batch(regimes_nll, parameters, data)


def counts_nll(p, data):
    """A negative binomial regression."""
    y, mean, size = data["y"], jnp.exp(data["x"] @ p["b"]), jnp.exp(p["log_size"])
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return -(ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))).sum()


def counts_data(series, random):
    x = np.concatenate([np.ones((series, 100, 1)), random.normal(size=(series, 100, 3))], axis=2)
    mean = np.exp(x @ [1.5, 0.5, -0.3, 0.2])
    return {"x": x, "y": random.negative_binomial(2, 2 / (2 + mean)).astype(float)}


def fit_counts(data):
    return hmjax.fit_batch(counts_nll, {"b": np.zeros(4), "log_size": 0.0}, data)


def growth_nll(p, data):
    """Von Bertalanffy's curve of length at age."""
    mean = p["l_inf"] * (1 - jnp.exp(-p["k"] * (data["x"] - p["t0"])))
    return -norm.logpdf(data["y"], mean, jnp.exp(p["log_sd"])).sum()


def growth_data(series, random):
    age = random.uniform(1, 15, (series, 100))
    return {"x": age, "y": random.normal(900 * (1 - np.exp(-0.2 * (age + 0.5))), 50)}


def fit_growth(data):
    return hmjax.fit_batch(growth_nll, {"l_inf": 700.0, "k": 0.3, "t0": 0.0, "log_sd": 4.0}, data)
