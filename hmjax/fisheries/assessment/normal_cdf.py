"""The normal CDF, in a form that XLA vectorises. Its own calls the C library for each element.

The tail Φ(−|z|) is exp(−z²/2) times a smooth function of t = (|z| − c)/(|z| + c), which runs from
−1 to 1. That function is taken as a polynomial, through its values at the Chebyshev points.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from hmjax.core.arrays import Floats

_CENTRE = 4.0
"""c: the |z| at which t is 0."""
_DEGREE = 17


def _tail_factor(t: Floats) -> Floats:
    """Φ(−|z|) exp(z²/2)."""
    z = _CENTRE * (1 + t) / (1 - t)
    return erfcx(z / np.sqrt(2)) / 2


# NumPy's types expect a function of scalars here, though it is called with an array.
_CHEBYSHEV: Floats = chebyshev.chebinterpolate(_tail_factor, _DEGREE)  # type: ignore[arg-type]
_POLYNOMIAL = chebyshev.cheb2poly(_CHEBYSHEV)[::-1]
"""Its coefficients, the highest power first."""


@jax.custom_jvp
def normal_cdf(z: Array) -> Array:
    """Φ(z) of the standard normal, elementwise, to an absolute error of 1e-13, for finite z."""
    t = (jnp.abs(z) - _CENTRE) / (jnp.abs(z) + _CENTRE)
    factor = _POLYNOMIAL[0]
    for coefficient in _POLYNOMIAL[1:]:
        factor = factor * t + coefficient
    tail = factor * jnp.exp(-0.5 * z * z)
    return jnp.where(z > 0, 1 - tail, tail)


@normal_cdf.defjvp
def _normal_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), (tangent,) = primals, tangents
    return normal_cdf(z), jnp.exp(-0.5 * z * z) * (tangent / np.sqrt(2 * np.pi))
