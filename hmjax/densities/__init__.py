"""Densities that `jax.scipy.stats` lacks. Each has `logpdf` in JAX and `sample` in NumPy.

`sample` takes a NumPy generator or a seed. Parameters outside their range give a `logpdf` of NaN.
"""

from hmjax.densities.counts import (
    BetaBinomial,
    DirichletMultinomial,
    NegativeBinomial,
    Poisson,
    RobustNegativeBinomial,
    ZeroInflated,
)
from hmjax.densities.fields import CAR, GMRF, Matern
from hmjax.densities.normal import AR1, Correlated, Independent, RandomWalk, Separable
from hmjax.densities.series import ConwayMaxwellPoisson, Tweedie

__all__ = [
    "AR1",
    "CAR",
    "GMRF",
    "BetaBinomial",
    "ConwayMaxwellPoisson",
    "Correlated",
    "DirichletMultinomial",
    "Independent",
    "Matern",
    "NegativeBinomial",
    "Poisson",
    "RandomWalk",
    "RobustNegativeBinomial",
    "Separable",
    "Tweedie",
    "ZeroInflated",
]
