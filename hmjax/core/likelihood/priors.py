"""Priors, as penalties on a likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Named, Tree
from hmjax.core.compute.kernel import hashable
from hmjax.core.likelihood.forms import Likelihood, each_lane, lanewise, like
from hmjax.core.parameters.declaring import Parameters
from hmjax.errors import InputError, choice

Priors: TypeAlias = Mapping[str, Callable[[Any], Any]] | None


@dataclass(frozen=True)
class _Penalised:
    nll: Likelihood
    priors: tuple[tuple[str, Callable[[Any], Any]], ...]

    def __call__(self, p: Named, data: Tree) -> Array:
        def log_prior(own: Named) -> Array:
            return jnp.stack([jnp.sum(density(own[name])) for name, density in self.priors]).sum()

        return self.nll(p, data) - each_lane(self.nll, log_prior)(p)


def with_priors(nll: Likelihood, priors: Priors, parameters: Parameters) -> Likelihood:
    if priors is None:
        return nll
    if not isinstance(priors, Mapping):
        raise InputError("priors must be a dict from parameters' names to log densities.")
    for name in priors:
        choice("parameter in priors", name, parameters)
    densities = tuple((name, hashable(density)) for name, density in priors.items())
    return like(nll, _Penalised(hashable(nll), densities)) if priors else nll


def without_priors(nll: Likelihood) -> Likelihood:
    inner = nll.nll if isinstance(nll, lanewise) else nll
    return inner.nll if isinstance(inner, _Penalised) else nll
