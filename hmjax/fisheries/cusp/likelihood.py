"""The cusp model and its logistic rival, for standardised predictors, in batches.

Rows hold `state`, `alpha` and `beta` as (series, observation, term), and `observed`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, nn

from hmjax.core.arrays import Floats, Named, Numbers, Progress
from hmjax.core.fitting import fit_batch, fit_few
from hmjax.core.objective.likelihood import lanewise
from hmjax.core.optimise.starts import StartsFrom
from hmjax.core.parameters.declaring import bounded, positive
from hmjax.core.results.fit import BatchFit
from hmjax.fisheries.cusp.density import exponent, log_constant
from hmjax.markov.rows import Rows

PARTS = {"state": "w", "alpha": "a", "beta": "b"}


_LEAST_QUARTIC = 1e-3
"""Data with tails as heavy as a normal's would send the last w to 0, and b to −∞."""


def coefficients(p: Named, xp: Any = jnp) -> dict[str, Numbers]:
    """The model's w, a and b, from those that are searched. Terms are the first axis.

    Those are for y over the last w, in whose place is its fourth power: the weight of the quartic
    term. The way to a normal density is then straight, and ends on a bound.
    """
    scale = xp.sqrt(xp.sqrt(p["w"][-1:]))
    w = xp.concatenate([p["w"][:-1] * scale, scale])
    return {"w": w, "a": p["a"] / scale, "b": p["b"] / scale**2}


def _linear(p: Named, data: Named) -> list[Array]:
    """y, α and β, each as (observation, lane)."""
    return [(data[part] * p[name]).sum(1) for part, name in PARTS.items()]


@lanewise
def cusp_nll(p: Named, data: Named) -> Array:
    """The (lane,) nll of the last state variable, given any others."""
    y, alpha, beta = _linear(p := coefficients(p), data)
    density = exponent(y, alpha, beta) - log_constant(alpha, beta) + jnp.log(p["w"][-1])
    return -(data["observed"] * density).sum(0)


@lanewise
def logistic_nll(p: Named, data: Named) -> Array:
    """y = level + height / (1 + exp(−α/β²)) + a standard normal error."""
    y, alpha, beta = _linear(p, data)
    residual = y - p["level"] - p["height"] * nn.sigmoid(alpha / (beta**2 + 1e-9))
    density = -0.5 * (residual**2 + np.log(2 * np.pi)) + jnp.log(p["w"][-1])
    # Scaling β by c and α by c² changes nothing, so pin the scale, at no cost to the optimum.
    return ((p["b"] ** 2).sum(0) - 1) ** 2 - (data["observed"] * density).sum(0)


def search(
    rows: Rows,
    starts: int,
    seed: int,
    logistic: bool = False,
    progress: Progress = None,
    is_one: bool = False,
) -> BatchFit:
    """The last w is positive, since changing the signs of w and a together changes nothing."""
    sizes = {name: rows[part].shape[2] for part, name in PARTS.items()}
    last = np.eye(sizes["w"])[-1]
    declared = {
        "w": bounded(last, np.where(last, 0 if logistic else _LEAST_QUARTIC, -np.inf), np.inf),
        "a": np.zeros(sizes["a"]),
        "b": np.eye(sizes["b"])[0],
    }
    declared |= {"level": -1.0, "height": positive(2.0)} if logistic else {}
    random = np.random.default_rng(seed)
    first = {name: random.normal(0, 0.7, (starts, size)) for name, size in sizes.items()}
    first["w"][:, -1] = np.abs(first["w"][:, -1]) + 0.5
    for k, bend in zip(range(starts), (0.0, 3.0), strict=False):  # one mode, and two
        first["w"][k] = last * (0.5 + bend)
        first["a"][k] = 0
        first["b"][k] = bend * declared["b"]
    nll = logistic_nll if logistic else cusp_nll
    fit: Callable[..., BatchFit] = fit_few if is_one else fit_batch
    return fit(nll, declared, rows, starts=StartsFrom(starts, lambda _: first), progress=progress)


def standardising(columns: Floats, observed: Floats, has_intercept: bool) -> Floats:
    """(series, term, term) matrices T, so that `columns @ T` has unit scale where observed."""
    weights = (observed / observed.sum(1, keepdims=True))[..., None]
    centre = (weights * columns).sum(1) * has_intercept
    centre[:, 0] = 0
    scale = np.sqrt((weights * (columns - centre[:, None]) ** 2).sum(1))
    matrix = np.tile(np.eye(columns.shape[2]), (len(columns), 1, 1))
    matrix[:, 0] -= centre
    return matrix / np.where(scale > 0, scale, 1)[:, None]
