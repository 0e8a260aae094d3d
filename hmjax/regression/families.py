"""The table of families: each one's link, log density and distribution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid, softplus
from jax.scipy import stats as densities
from jax.scipy.special import gammaln
from scipy import stats
from scipy.special import expit, logit

from hmjax.core.arrays import Bools, Floats
from hmjax.densities import BetaBinomial, NegativeBinomial


class Link(NamedTuple):
    """A link function and its inverse, with the slope of that as a function of the mean."""

    of: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


IDENTITY = Link(np.asarray, np.asarray, np.ones_like)
LOG = Link(np.log, np.exp, np.asarray)
LOGIT = Link(logit, expit, lambda mean: mean * (1 - mean))


class Support(NamedTuple):
    """The values that a response can take, given its trials."""

    words: str
    holds: Callable[[Floats, Floats], Bools]
    is_discrete: bool = False


REAL = Support("a number", lambda y, n: np.isfinite(y))
POSITIVE = Support("above 0", lambda y, n: y > 0)
SHARE = Support("between 0 and 1", lambda y, n: (y > 0) & (y < 1))
COUNT = Support("a whole number from 0", lambda y, n: (y >= 0) & (y % 1 == 0), True)
SUCCESSES = Support(
    "a whole number from 0 to its trials (1, unless you give trials= or cbind)",
    lambda y, n: COUNT.holds(y, n) & COUNT.holds(n, n) & (y <= n),
    True,
)


class Family(NamedTuple):
    """In the functions below, `d` is the dispersion parameter and `n` the number of trials."""

    link: Link
    support: Support
    dispersion: str
    """The name of that parameter, or empty if there is none."""
    logpdf: Callable[[Array, Array, Array, Array], Array]
    """Of `y`, the mean's linear predictor `eta`, `d` and `n`, in JAX."""
    distribution: Callable[[Floats, Floats, Floats], Any]
    """SciPy's, from the mean `m`, `d` and `n`."""


def _binomial(y: Array, eta: Array, _: Array, n: Array) -> Array:
    return y * eta - n * softplus(eta) + gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)


def _negative_binomial(mean: Floats, size: Floats) -> Any:
    # Beyond this, size / (size + mean) would round the mean away. It is the Poisson by then.
    size = np.minimum(size, 1e8 * np.maximum(mean, 1e-300))
    return stats.nbinom(size, size / (size + mean))


FAMILIES = {
    "normal": Family(
        IDENTITY,
        REAL,
        "sd",
        lambda y, eta, d, n: densities.norm.logpdf(y, eta, d),
        lambda m, d, n: stats.norm(m, d),
    ),
    "poisson": Family(
        LOG,
        COUNT,
        "",
        lambda y, eta, d, n: y * eta - jnp.exp(eta) - gammaln(y + 1),
        lambda m, d, n: stats.poisson(m),
    ),
    "negative binomial": Family(
        LOG,
        COUNT,
        "size",
        lambda y, eta, d, n: NegativeBinomial(jnp.exp(eta), d).logpdf(y),
        lambda m, d, n: _negative_binomial(m, d),
    ),
    "negative binomial 1": Family(
        LOG,
        COUNT,
        "excess",
        lambda y, eta, d, n: NegativeBinomial(jnp.exp(eta), jnp.exp(eta) / d).logpdf(y),
        lambda m, d, n: _negative_binomial(m, m / d),
    ),
    "binomial": Family(
        LOGIT, SUCCESSES, "", _binomial, lambda m, d, n: stats.binom(n.astype(int), m)
    ),
    "beta-binomial": Family(
        LOGIT,
        SUCCESSES,
        "concentration",
        lambda y, eta, d, n: BetaBinomial(n, sigmoid(eta), d).logpdf(y),
        lambda m, d, n: stats.betabinom(n.astype(int), m * d, (1 - m) * d),
    ),
    "gamma": Family(
        LOG,
        POSITIVE,
        "shape",
        lambda y, eta, d, n: densities.gamma.logpdf(y, d, scale=jnp.exp(eta) / d),
        lambda m, d, n: stats.gamma(d, scale=m / d),
    ),
    "beta": Family(
        LOGIT,
        SHARE,
        "concentration",
        lambda y, eta, d, n: _beta(y, sigmoid(eta) * d, sigmoid(-eta) * d),
        lambda m, d, n: stats.beta(m * d, (1 - m) * d),
    ),
}


def _beta(y: Array, a: Array, b: Array) -> Array:
    return gammaln(a + b) - gammaln(a) - gammaln(b) + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)
