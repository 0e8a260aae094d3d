"""Distributions and densities for your own likelihood.

Make a density from its parameters, inside the likelihood, and call its `logpdf`. That is written in
JAX, and gives a log density, so subtract it from the nll. Parameters outside their range give NaN.
Each density is a pytree of its parameters. Its `sample` draws in JAX from a key, or in NumPy from a
generator or a seed. Counts from a key are floats, and are NaN if a parameter is out of range.

- A `Distribution` of observations, such as `Gamma` or `Poisson`, gives a log density for each
  value. It has `cdf`, `logcdf` and `logsf` too, and can be `Censored`, `Truncated` or
  `ZeroInflated`.
- Series and fields, mostly for random effects, are normal with mean 0 along an array's first axis,
  and give one number for the whole array. They are `AR1`, `RandomWalk`, `Independent`,
  `Correlated`, `GMRF`, `CAR` and `Matern`. `Separable` joins one of these for each axis.

Example:
    The joint nll of counts whose log mean follows an autoregression:

    >>> import jax.numpy as jnp
    >>> import numpy as np
    >>> from hmjax.densities import AR1, Poisson
    >>> def nll(p, counts):
    ...     of_counts = Poisson(jnp.exp(p["u"])).logpdf(counts).sum()
    ...     return -AR1(p["phi"]).logpdf(p["u"]) - of_counts
    >>> print(f"{nll({'phi': 0.8, 'u': np.zeros(3)}, np.array([0, 1, 4])):.2f}")
    7.91
"""

from hmjax.densities.counts import NegativeBinomial, Poisson
from hmjax.densities.distribution import Distribution
from hmjax.densities.fields import CAR, GMRF, Matern
from hmjax.densities.inflated import ZeroInflated
from hmjax.densities.limited import Censored, Truncated
from hmjax.densities.linked import RobustNegativeBinomial
from hmjax.densities.normal import AR1, Correlated, Independent, RandomWalk, Separable
from hmjax.densities.positive import Beta, Gamma, LogNormal, Weibull
from hmjax.densities.real import Normal, SkewNormal, StudentT, WrappedCauchy
from hmjax.densities.series import ConwayMaxwellPoisson, Tweedie
from hmjax.densities.trials import BetaBinomial, Binomial, DirichletMultinomial

__all__ = [
    "AR1",
    "CAR",
    "GMRF",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Censored",
    "ConwayMaxwellPoisson",
    "Correlated",
    "DirichletMultinomial",
    "Distribution",
    "Gamma",
    "Independent",
    "LogNormal",
    "Matern",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "RandomWalk",
    "RobustNegativeBinomial",
    "Separable",
    "SkewNormal",
    "StudentT",
    "Truncated",
    "Tweedie",
    "Weibull",
    "WrappedCauchy",
    "ZeroInflated",
]
