"""Coordinates in which the posterior under the priors of Munch et al. has no cliff.

Those priors allow a γ in the hundreds. The curve then falls off a cliff at S = 1/β, and the density
does too, as soon as that comes under the largest SSB of the regime's years. A sampler's steps
diverge there. So it moves in asinh((1 + γ) log βS), at that SSB, where the cliff is a slope.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import ArrayModule, Floats, Named, Numbers
from hmjax.fisheries.recruitment.priors import Penalised
from hmjax.markov.rows import Rows
from hmjax.markov.smoothing import decode

EDGE = "edge"
"""In the rows: the (series, regime) log of that largest SSB, over the median."""


def edges(density: Penalised, p: Named, rows: Rows) -> Floats:
    """The (series, regime) log of the largest SSB among the years that `p` gives to each regime."""
    decoded, _ = decode(density.likelihood, p, rows)
    holds = (decoded.smoothed > 0.5) & (rows["observed"][..., None] > 0)
    log_ssb = np.log(rows["ssb"])[..., None]
    return np.where(holds, log_ssb, log_ssb.min(1, keepdims=True)).max(1)


def stretched(p: Named, edge: Floats) -> dict[str, Numbers]:
    """The working parameters, with `beta` in the sampler's coordinate."""
    return {**p, "beta": np.arcsinh((1 + np.exp(p["gamma"])) * (p["beta"] + edge))}


def restored(p: Named, edge: Numbers, xp: ArrayModule = np) -> dict[str, Numbers]:
    """The inverse of `stretched`."""
    return {**p, "beta": xp.sinh(p["beta"]) / (1 + xp.exp(p["gamma"])) - edge}


@dataclass(frozen=True)
class Stretched:
    """The lanewise `density` as a function of the stretched parameters. Hashable, for jit."""

    density: Penalised

    def __call__(self, p: Named, data: Named) -> Array:
        rows = {name: own for name, own in data.items() if name != EDGE}
        log_slope = jnp.logaddexp(p["beta"], -p["beta"]) - jnp.logaddexp(0, p["gamma"])
        return self.density(restored(p, data[EDGE], jnp), rows) - log_slope.sum(0)
