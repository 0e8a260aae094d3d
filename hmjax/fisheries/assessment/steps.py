"""The searched coordinates: each estimate is its start, moved by so many steps."""

import jax
import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Named

STEPS = dict.fromkeys(["l_zero", "l_inf"], 0.005) | dict.fromkeys(["k", "beta_k"], 0.02)
STEPS |= dict.fromkeys(["cv_young", "cv_old", "fishery_peak", "survey_peak"], 0.03)
STEPS |= {"beta_l": 0.01, "log_r0": 0.2, "fishery_width": 0.06, "survey_width": 0.3}
"""The size of one step in each parameter that is not `OPTIONAL`.

A step is about a standard error, which spares the search from having to learn the scales. It is on
the log scale, unless the parameter is in `ADDITIVE`.
"""
OPTIONAL = {"fishery_fall": 0.3, "survey_fall": 0.3, "natural_mortality": 0.05, "steepness": 0.5}
OPTIONAL |= {"retention_50": 0.02, "retention_slope": 0.05, "most_retained": 0.03, "initial_f": 0.2}
ADDITIVE = ("beta_l", "beta_k", "log_r0")


def steepness_logit(steepness: Array) -> Array:
    """The logit of steepness, after its range of 0.2 to 1 is scaled to that of 0 to 1."""
    return jnp.log((steepness - 0.2) / (1 - steepness))


def natural(steps: Named, given: Named) -> dict[str, Array]:
    """The parameters on their natural scale: the starts `given`, moved by the searched `steps`."""
    p = dict(given)
    for name, size in (STEPS | OPTIONAL).items():
        if name not in steps:
            continue
        change = size * steps[name]
        if name == "steepness":
            p[name] = 0.2 + 0.8 * jax.nn.sigmoid(steepness_logit(p[name]) + change)
        elif name == "most_retained":  # folded, so that 1 is an ordinary maximum
            p[name] = 1 / (1 + (jnp.sqrt(1 / p[name] - 1) + change) ** 2)
        else:
            p[name] = p[name] + change if name in ADDITIVE else p[name] * jnp.exp(change)
    return p
