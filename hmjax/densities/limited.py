"""Any distribution, censored or truncated."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Numbers
from hmjax.densities.distribution import Distribution
from hmjax.densities.generators import Generator, Shape, as_counts, shape_of, where_valid
from hmjax.densities.tails import Tails, beyond_support, log_difference


def _is_open(limit: Numbers) -> bool:
    """Whether a limit is known, while tracing, to be infinite. Its tail is then not compiled."""
    return isinstance(limit, float) and bool(np.isinf(limit))


@dataclass(frozen=True, eq=False)
class Censored(Distribution):
    """A distribution whose values beyond a limit are recorded as that limit.

    A value at or under `lower` has the probability P(X ≤ lower), and one at or over `upper` has
    P(X ≥ upper). For values that are known only to an interval, use the density's `log_between`.

    Attributes:
        density: The distribution before censoring.
        lower: A limit of detection, or one for each value. −inf is none.
        upper: The end of follow-up, or one for each value. inf is none.

    Example:
        A failure at time 3, and a unit that still worked at time 5:

        >>> import numpy as np
        >>> from hmjax.densities import Censored, Weibull
        >>> time, failed = np.array([3.0, 5.0]), np.array([True, False])
        >>> lives = Censored(Weibull(2.0, 10.0), upper=np.where(failed, np.inf, time))
        >>> print(lives.logpdf(time).round(3))
        [-2.903 -0.25 ]
    """

    density: Distribution
    lower: Numbers = -np.inf
    upper: Numbers = np.inf

    @property
    def is_discrete(self) -> bool:
        return self.density.is_discrete

    def logpdf(self, values: Numbers) -> Array:
        x = jnp.clip(jnp.asarray(values, float), self.lower, self.upper)
        value = self.density.logpdf(x)
        if not _is_open(self.lower):
            value = jnp.where(x <= self.lower, self.density.logcdf(x), value)
        if not _is_open(self.upper):
            value = jnp.where(x >= self.upper, self.density._log_tails_before(x)[1], value)
        return jnp.where(self.lower < self.upper, value, jnp.nan)

    def log_tails(self, values: Numbers) -> Tails:
        tails = self.density.log_tails(values)
        return beyond_support(
            tails, values < self.lower, values >= self.upper, self.lower < self.upper
        )

    def _log_tails_before(self, values: Array) -> Tails:
        tails = self.density._log_tails_before(values)
        return beyond_support(
            tails, values <= self.lower, values > self.upper, self.lower < self.upper
        )

    def _draw(self, generator: Generator, xp: Numbers, shape: Shape | None) -> Numbers:
        values = self.density.sample(generator, shape_of(self, shape))
        values = xp.clip(values, xp.asarray(self.lower), xp.asarray(self.upper))
        values = where_valid(self.lower < self.upper, values, "lower must be under upper.")
        return as_counts(values) if self.is_discrete else values


@dataclass(frozen=True, eq=False)
class Truncated(Distribution):
    """A distribution given that its value lies from `lower` to `upper`, both included.

    Attributes:
        density: The distribution before truncation.
        lower: The least value that can be seen, or one for each value. −inf is no limit.
        upper: The greatest, likewise.

    Example:
        Counts that are recorded only if they are not 0:

        >>> import numpy as np
        >>> from hmjax.densities import Poisson, Truncated
        >>> print(np.exp(Truncated(Poisson(1.0), lower=1).logpdf(np.arange(3))).round(3))
        [0.    0.582 0.291]
    """

    density: Distribution
    lower: Numbers = -np.inf
    upper: Numbers = np.inf

    @property
    def is_discrete(self) -> bool:
        return self.density.is_discrete

    def logpdf(self, values: Numbers) -> Array:
        values = jnp.asarray(values, float)
        is_outside = (values < self.lower) | (values > self.upper)
        value = jnp.where(is_outside, -jnp.inf, self.density.logpdf(values))
        return value - self._log_mass(*self._ends())

    def log_tails(self, values: Numbers) -> Tails:
        return self._rescaled(
            self.density.log_tails(values), values < self.lower, values >= self.upper
        )

    def _log_tails_before(self, values: Array) -> Tails:
        tails = self.density._log_tails_before(values)
        return self._rescaled(tails, values <= self.lower, values > self.upper)

    def _rescaled(self, tails: Tails, is_below: Numbers, is_above: Numbers) -> Tails:
        start, end = self._ends()
        mass = self._log_mass(start, end)
        tails = log_difference(start, tails) - mass, log_difference(tails, end) - mass
        return beyond_support(tails, is_below, is_above, ~jnp.isnan(mass))

    def _ends(self) -> tuple[Tails, Tails]:
        """The tails just before `lower`, and at `upper`."""
        none, whole = jnp.asarray(-jnp.inf), jnp.asarray(0.0)
        start, end = (none, whole), (whole, none)
        if not _is_open(self.lower):
            start = self.density._log_tails_before(jnp.asarray(self.lower, float))
        if not _is_open(self.upper):
            end = self.density.log_tails(jnp.asarray(self.upper, float))
        return start, end

    def _log_mass(self, start: Tails, end: Tails) -> Array:
        """The log probability within the limits, or NaN if there is none."""
        mass = log_difference(start, end)
        return jnp.where((mass > -jnp.inf) & (self.lower <= self.upper), mass, jnp.nan)
