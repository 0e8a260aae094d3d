"""The incomplete gamma and beta functions, with derivatives of any order in every argument.

On a log or logit scale each integrand is log-concave. So the tail that leads away from the mode is
the density at its start, times the integral of a smooth function that falls from 1. One fixed
Gauss-Legendre rule takes that integral for all arguments. There is no loop, and so JAX
differentiates it as it stands, into a small program.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from hmjax.core.arrays import Numbers
from hmjax.core.backend.kernel import jit
from hmjax.densities.tails import Tails, from_one_tail

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_FALL = 40.0
"""An integral ends where the log of its integrand has fallen by so much."""
_LEAST_FOR_STIRLING = 30.0


def falling_integral(
    log_integrand: Callable[..., Array], arguments: tuple[Array, ...], slope: Array, bend: Array
) -> Array:
    """The integral of exp(log_integrand(s, *arguments)) over s from 0 to ∞, elementwise.

    `log_integrand` is concave, and about −slope s − bend s²/2 near s = 0.
    """
    fixed, slope, bend = lax.stop_gradient((arguments, slope, bend))
    end = jnp.minimum(2 * _FALL / (slope + jnp.hypot(slope, jnp.sqrt(2 * _FALL * bend))), _FALL)
    for _ in range(2):  # Newton's method, for the log of the fall against the log of s
        value, change = jax.jvp(lambda s: log_integrand(s, *fixed), (end,), (end,))
        end *= (-_FALL / value) ** (value / change)
    nodes, weights = (a.reshape(-1, *[1] * end.ndim) for a in ((_NODES + 1) / 2, _WEIGHTS / 2))
    return end * (weights * jnp.exp(log_integrand(end * nodes, *arguments))).sum(0)


def log_gamma_term(a: Numbers, x: Numbers) -> Array:
    """log(x^a exp(−x) / Γ(a)), without the cancellation of its terms at large `a`."""
    is_large = a > _LEAST_FOR_STIRLING
    large, small = jnp.where(is_large, a, _LEAST_FOR_STIRLING), jnp.where(is_large, 1.0, a)
    square = large**-2
    series = 1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square
    by_stirling = 0.5 * jnp.log(large / (2 * np.pi)) - series / large
    at_mode = jnp.where(is_large, by_stirling, small * (jnp.log(small) - 1) - gammaln(small))
    ratio = x / a
    return at_mode + a * (jnp.log(ratio) - (ratio - 1))


@jit
def gamma_tails(a: Array, x: Array) -> Tails:
    """log P(a, x) and log Q(a, x), the regularised incomplete gamma functions, for x > 0."""

    def log_integrand(s: Array, power: Array, x: Array, way: Array) -> Array:
        return power * s - x * jnp.expm1(way * s)

    # The lower tail is taken by parts, as that of a + 1, which falls quickly however small a is.
    is_lower = x < a + 1
    way, power = jnp.where(is_lower, -1.0, 1.0), jnp.where(is_lower, -a - 1, a)
    integral = falling_integral(log_integrand, (power, x, way), way * x - power, x)
    factor = jnp.where(is_lower, (1 + x * integral) / a, integral)
    return from_one_tail(log_gamma_term(a, x) + jnp.log(factor), is_lower)


def beta_factor(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """One tail of the beta distribution over x^a y^b / B(a, b), and whether it is the lower one.

    `y` is 1 − x, given apart to keep its precision.
    """

    def log_integrand(s: Array, power: Array, total: Array, share: Array, way: Array) -> Array:
        return power * s - total * jnp.log1p(share * jnp.expm1(way * s))

    is_lower = x * (b + 1) < y * (a + 1)
    a, b, x, y = (jnp.where(is_lower, *pair) for pair in ((a, b), (b, a), (x, y), (y, x)))
    # By parts, as for the gamma. The integrand has two forms, of which one does not cancel.
    total, by_x = a + b + 1, x < y
    way, power = jnp.where(by_x, -1.0, 1.0), jnp.where(by_x, -a - 1, b)
    share = jnp.where(by_x, x, y)
    slope, bend = way * total * share - power, total * x * y
    integral = falling_integral(log_integrand, (power, total, share, way), slope, bend)
    return (1 + (a + b) * x * integral) / a, is_lower


def log_beta_term(a: Array, b: Array, x: Array, y: Array) -> Array:
    """log(x^a y^b / B(a, b)), where y = 1 − x."""
    total = a + b
    shapes = jnp.stack(jnp.broadcast_arrays(a, b, total))
    places = jnp.stack(jnp.broadcast_arrays(total * x, total * y, total), -1)
    terms = log_gamma_term(jnp.moveaxis(shapes, 0, -1), places)
    return (terms * np.array([1.0, 1.0, -1.0])).sum(-1)


@jit
def beta_tails(a: Array, b: Array, x: Array, y: Array) -> Tails:
    """log I_x(a, b) and the log of its complement, for 0 < x < 1 and y = 1 − x."""
    factor, is_lower = beta_factor(a, b, x, y)
    return from_one_tail(log_beta_term(a, b, x, y) + jnp.log(factor), is_lower)
