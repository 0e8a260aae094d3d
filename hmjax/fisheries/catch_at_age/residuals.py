"""One-step residuals, with the model taken as linear about the estimates.

The model is all but linear in log N and log F, so one Cholesky factor gives every forecast.
`Fit.one_step_residuals` searches for a mode before each observation, and is the slow reference.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.linalg import solve_triangular

from hmjax.core.arrays import Floats, Named
from hmjax.core.backend.kernel import Kernel
from hmjax.fisheries.catch_at_age.likelihood import Structure, observation_errors, process_errors

_DIFFUSE_SD = 1e3
"""Of the first year's log N and log F, which have no density."""
_NO_FORECAST = 50.0
"""A forecast with so many times the observation's own standard deviation says nothing."""


def one_step_residuals(model: Structure, p: Named, observed: Floats) -> Floats:
    """Those of the finite observations, in their order: by year, then fleet, then age."""
    mode, named = ravel_pytree({name: p[name] for name in ("log_n", "log_f", "drift") if name in p})

    def scores(effects: Array) -> Array:
        """One standard normal score for each effect, and then for each observation."""
        own = {**p, **named(effects)}
        first = [(own[name][0] - p[name][0]) / _DIFFUSE_SD for name in ("log_n", "log_f")]
        later = [
            density.whitened(noise)[0].ravel() for density, noise in process_errors(model, own)
        ]
        of_data = jnp.stack(
            [one[0] for one in observation_errors(model, own, jnp.array(observed))], 1
        )
        return jnp.concatenate([*first, *later, of_data[np.isfinite(observed)]])

    both = Kernel(lambda effects: (scores(effects), jax.jacfwd(scores)(effects)), level=0)(mode)
    (of_effects, of_data), (by_effects, by_data) = (
        np.split(np.array(a), [len(mode)]) for a in both
    )
    loadings = np.linalg.solve(by_effects.T, by_data.T).T
    factor = np.linalg.cholesky(np.eye(len(loadings)) + loadings @ loadings.T)
    residuals = solve_triangular(factor, of_data - loadings @ of_effects, lower=True)
    return np.where(np.diag(factor) < _NO_FORECAST, residuals, np.nan)
