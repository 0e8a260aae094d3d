"""Priors, as penalties on a likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hmjax.core.arrays import Named, Tree
from hmjax.core.compute.kernel import hashable
from hmjax.core.likelihood.forms import Form, Likelihood, form_of
from hmjax.core.parameters.nesting import by_flat_name
from hmjax.errors import InputError, choice

LogDensity: TypeAlias = Callable[[Array], ArrayLike]
Priors: TypeAlias = Mapping[str, Any] | None
"""By a parameter's name, or nested as the parameters are, its log density on the natural scale."""


@dataclass(frozen=True)
class _Penalised:
    """An nll less the sum of some log priors. Equal ones share compiled code."""

    nll: Form
    priors: tuple[tuple[str, LogDensity], ...]

    def __call__(self, p: Named, data: Tree) -> Array:
        return self.nll(p, data) - self.nll.adapt(self._log_prior)(p)

    def _log_prior(self, p: Named) -> Array:
        terms = [jnp.sum(density(p[name])) for name, density in self.priors]
        return jnp.stack(terms).sum()


def with_priors(nll: Likelihood, priors: Priors, parameters: Mapping[str, object]) -> Form:
    """`nll` less the log `priors`, whose names must be among `parameters`."""
    form = form_of(nll)
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("priors must be a dict from parameters' names to log densities.")
    if not priors:
        return form
    priors = by_flat_name(priors, parameters)
    for name in priors:
        choice("parameter in priors", name, parameters)
    densities = tuple((name, hashable(density)) for name, density in priors.items())
    return form.with_function(_Penalised(form, densities))


def without_priors(form: Form) -> Form:
    """The likelihood that was given to `with_priors`."""
    return form.nll.nll if isinstance(form.nll, _Penalised) else form
