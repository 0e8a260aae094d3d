"""A logarithm that XLA vectorises. Its own float64 `log` calls the C library for each element."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` to a few units in the last place.

    With x = m 2ᵉ and m within a factor √2 of 1, log m = 2 atanh((m − 1)/(m + 1)), as a series.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = 2 / 19
    for power in range(17, 0, -2):
        series = series * square + 2 / power  # type: ignore[assignment]
    twos = exponent.astype(jnp.int32).astype(float) * np.log(2)
    scaled = (mantissa - 1) * series + (mantissa + 1) * twos
    unusual = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # XLA copies cheap arithmetic into every loop that uses it, but keeps the result of a division.
    return jnp.where((x > 0) & (x < jnp.inf), scaled, unusual) / (mantissa + 1)


@log.defjvp
def _log_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(primals[0]), tangents[0] / primals[0]
