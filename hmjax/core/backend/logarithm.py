"""A logarithm that XLA vectorises. Its own float64 `log` calls the C library for each element."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
"""Taking these from a float's bits makes its exponent step at √2, and not at 2."""

_ATANH_SERIES = [2 / power for power in range(19, 0, -2)]
"""2 atanh(r) / r as a polynomial in r², the highest power first. |r| is at most 0.172."""


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` of a float64 array, to a few units in the last place.

    With x = m 2ᵉ and m within a factor √2 of 1, log m = 2 atanh((m − 1)/(m + 1)), as a series.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    # Inside a scan, JAX forgets the rule below once it has differentiated, and takes second
    # derivatives through this code. So m is a product with x, and not a pattern of its bits.
    half = exponent >> 1
    mantissa = x * _power_of_two(-half) * _power_of_two(half - exponent)
    mantissa = jnp.where((x > 0) & (x < jnp.inf), mantissa, 1.0)

    series = _twice_atanh_over((mantissa - 1) / (mantissa + 1))
    log_power_of_two = exponent.astype(jnp.int32).astype(float) * np.log(2)

    # XLA copies cheap arithmetic into every loop that uses it, but keeps the result of a division.
    # So the logarithm is written as a fraction over m + 1, and the division comes last.
    numerator = (mantissa - 1) * series + (mantissa + 1) * log_power_of_two
    not_finite = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), numerator, not_finite) / (mantissa + 1)


def _power_of_two(exponent: Array) -> Array:
    return lax.bitcast_convert_type((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS, jnp.float64)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    return log(x), tangent / x


def log1p(x: Array) -> Array:
    """`jnp.log1p`. Near 0 it is the series of `log`, since 1 + x would lose digits."""
    ratio = x / (2 + x)
    return jnp.where(jnp.abs(ratio) < 0.17, _twice_atanh_over(ratio) * ratio, log(1 + x))


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)). With e = exp(−|x|), the series of `log` takes 1 + e or half of that."""
    is_positive = x > 0  # not `abs` and `maximum`, whose slopes at 0 disagree
    small = jnp.exp(jnp.where(is_positive, -x, x))
    is_halved = small > np.sqrt(2) - 1
    ratio = jnp.where(is_halved, small - 1, small) / (small + jnp.where(is_halved, 3.0, 2.0))
    whole = jnp.where(is_positive, x, 0.0) + jnp.where(is_halved, np.log(2), 0.0)
    return whole + _twice_atanh_over(ratio) * ratio


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    return softplus(x), tangent * lax.logistic(x)


def _twice_atanh_over(ratio: Array) -> Array:
    """2 atanh(r) / r."""
    square = ratio * ratio
    series = _ATANH_SERIES[0] * square + _ATANH_SERIES[1]
    for coefficient in _ATANH_SERIES[2:]:
        series = series * square + coefficient
    return series
