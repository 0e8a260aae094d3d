"""Any of `densities.Distribution` as the model of one column."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmjax.core.arrays import Named, Numbers
from hmjax.densities import Distribution, WrappedCauchy
from hmjax.errors import InputError
from hmjax.markov.custom.density import Declared, Density
from hmjax.markov.sequences.table import NUMBER


@dataclass(frozen=True)
class OfDistribution(Density):
    """Its parameters are those of the distribution's that were declared, as by `positive`."""

    takes_several = False


def observation_of(distribution: Distribution) -> OfDistribution:
    """The observation model of a distribution whose other parameters are constants."""
    leaves = jax.tree.leaves_with_path(distribution, _is_declared)
    declared = {path[-1].name: leaf for path, leaf in leaves if _is_declared(leaf)}
    if not declared:
        raise InputError(
            f"Declare the parameters of {type(distribution).__name__} to estimate, as in "
            "Weibull(hmjax.positive(1.0), hmjax.positive(5.0)). A bare number is a constant."
        )
    own = Density.of(partial(_logpdf, distribution), declared, partial(_draw, distribution), 0, 0)
    return OfDistribution(own.function, own.kinds, own.declared, own.sampler, form=NUMBER)


def _is_declared(node: object) -> bool:
    return isinstance(node, Declared)


def _at(distribution: Distribution, p: Named) -> Distribution:
    def value(path: Any, leaf: Any) -> Numbers:
        return p[path[-1].name] if _is_declared(leaf) else leaf

    return jax.tree.map_with_path(value, distribution, is_leaf=_is_declared)


def _logpdf(distribution: Distribution, p: Named, value: Numbers) -> Numbers:
    """An angle's density repeats, and only one turn of it sums to 1."""
    is_outside = isinstance(distribution, WrappedCauchy) & (jnp.abs(value) > np.pi + 1e-5)
    return jnp.where(is_outside, -np.inf, _at(distribution, p).logpdf(value))


def _draw(distribution: Distribution, p: Named, _: object, random: np.random.Generator) -> Numbers:
    return _at(distribution, p).sample(random)
