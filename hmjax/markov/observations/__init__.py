"""Ready-made observation models for `hmjax.Regimes`, and parameters for densities of your own.

Each model brings its starts, its sampler, its distribution function and a floor under its spread.
Pass one to `Regimes`, or a dict with one for each column::

    hmjax.Regimes(Normal(), regimes=3).fit(values)
    hmjax.Regimes({"step": Gamma(), "angle": VonMises()}).fit(tracks, by="animal")

The data of the examples here are simulated. Most fit one regime, which is quick and shows the names
and shapes of the estimates. With more regimes, only the first axis grows.
"""

from hmjax.markov.observations.angles import VonMises, steps_and_turns
from hmjax.markov.observations.counts import Categorical, NegativeBinomial, Poisson
from hmjax.markov.observations.gamma import Gamma
from hmjax.markov.observations.multivariate import MultivariateNormal
from hmjax.markov.observations.normal import Normal, StudentT
from hmjax.markov.observations.regression import Autoregression, Regression
from hmjax.markov.observations.shapes import angle, covariance

__all__ = [
    "Autoregression",
    "Categorical",
    "Gamma",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Regression",
    "StudentT",
    "VonMises",
    "angle",
    "covariance",
    "steps_and_turns",
]
