"""The normal CDF, in a form that XLA vectorises. Its own calls the C library for each element."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import erfcx

_REACH = 4.0
"""The tail is the density times a smooth function of t = (|z| − reach)/(|z| + reach)."""

_SERIES = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(
        lambda t: erfcx(_REACH * (1 + t) / (1 - t) / np.sqrt(2)) / 2, 17
    )
)


@jax.custom_jvp
def normal_cdf(z: Array) -> Array:
    """To an absolute error of 1e-13, for finite z."""
    t = (jnp.abs(z) - _REACH) / (jnp.abs(z) + _REACH)
    series = _SERIES[-1]
    for coefficient in _SERIES[-2::-1]:
        series = series * t + coefficient
    tail = series * jnp.exp(-0.5 * z * z)
    return jnp.where(z > 0, 1 - tail, tail)


@normal_cdf.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    return normal_cdf(z), jnp.exp(-0.5 * z * z) * (tangents[0] / np.sqrt(2 * np.pi))
