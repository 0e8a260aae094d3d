"""Families: how linear predictors give each row's `Distribution`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from scipy.special import expit, logit

from hmjax.core.arrays import Bools, Floats, Named, Numbers
from hmjax.core.parameters.declaring import Parameter, bounded, declared
from hmjax.densities import Beta, BetaBinomial, Distribution, Gamma, Normal, Tweedie
from hmjax.densities.linked import LogitBinomial, LogitZeroInflated, LogNegativeBinomial, LogPoisson
from hmjax.errors import InputError, choice

MEAN, DISPERSION, ZERO = "mean", "dispersion", "zero"


class Link(NamedTuple):
    """A link function and its inverse, with the slope of that as a function of the mean."""

    of: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    inverse_in_jax: Callable[[Numbers], Numbers]


IDENTITY = Link(np.asarray, np.asarray, np.ones_like, jnp.asarray)
LOG = Link(np.log, np.exp, np.asarray, jnp.exp)
LOGIT = Link(logit, expit, lambda mean: mean * (1 - mean), sigmoid)
LINKS = {"identity": IDENTITY, "log": LOG, "logit": LOGIT}


@dataclass(frozen=True, eq=False)
class Family:
    """Any `Distribution` as the family of a `Model`: a censored or truncated one, or your own.

    The first parameter, which the main formula describes, is called `mean` in the fit, whatever it
    is. So the fit predicts that with `kind="mean"`, and has only quantile residuals.

    Attributes:
        distribution: A function, written in JAX, that gives a `Distribution`. Its arguments are the
            first parameter, then any dispersion, then the `parameters` and the `columns` in order.
        link: That of the first parameter: `"identity"`, `"log"` or `"logit"`.
        dispersion: The name of a second parameter, above 0, which may have a formula too.
        parameters: More parameters by name, declared as for `fit`. Each is one number for all rows.
        columns: The names of columns of numbers that the distribution needs, such as limits.

    Example:
        Lifetimes, of which those beyond the end of their own follow-up are recorded as that end:

        >>> import numpy as np
        >>> import hmjax
        >>> from hmjax.densities import Censored, Weibull
        >>> def lives(scale, shape, end):
        ...     return Censored(Weibull(shape, scale), upper=end)
        >>> family = hmjax.Family(lives, "log", dispersion="shape", columns=["end"])
        >>> random = np.random.default_rng(0)
        >>> x, end = random.normal(size=400), random.uniform(1, 3, 400)
        >>> time = np.minimum(random.weibull(2, 400) * np.exp(0.5 * x), end)
        >>> fit = hmjax.Model("time ~ x", family).fit({"time": time, "x": x, "end": end})
        >>> print(fit.table()["estimate"][1:].round(1).to_dict())
        {'mean[x]': 0.5, 'shape': 2.1}
    """

    distribution: Callable[..., Distribution]
    link: str = "identity"
    dispersion: str = ""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    columns: Sequence[str] = ()

    def __post_init__(self) -> None:
        choice("link", self.link, LINKS)
        if not callable(self.distribution):
            raise InputError("A Family takes a function that gives a Distribution.")
        if isinstance(self.columns, str):
            raise InputError(f"columns takes a list of names, as in [{self.columns!r}].")
        checked = declared(self.parameters) if self.parameters else {}
        for name, one in checked.items():
            if not isinstance(one, Parameter) or one.is_random or np.ndim(one.start):
                raise InputError(f"{name!r} must be one number, and neither random nor tied.")
        names = [*checked, *filter(None, [self.dispersion])]
        for name in names:
            if name in (MEAN, DISPERSION, ZERO) or "." in name or names.count(name) > 1:
                raise InputError(f"The name {name!r} is taken, or has a dot. Choose another.")
        object.__setattr__(self, "parameters", checked)

    def __repr__(self) -> str:
        name = getattr(self.distribution, "__name__", type(self.distribution).__name__)
        return f"Family({name}, link={self.link!r})"

    def _at(self, eta: Named, p: Named, columns: Sequence[Numbers]) -> Distribution:
        """The rows' distribution with any extra zeros, from the linear predictors by part."""
        linear = [eta[MEAN], *([eta[DISPERSION]] if self.dispersion else [])]
        own = self.distribution(*self._taken(*linear), *(p[n] for n in self.parameters), *columns)
        if not isinstance(own, Distribution):
            raise InputError(f"{self} must give a Distribution, and gave {type(own).__name__}.")
        return LogitZeroInflated(own, eta[ZERO]) if ZERO in eta else own

    def _taken(self, mean: Numbers, *dispersion: Numbers) -> list[Numbers]:
        """The linear predictors, as `distribution` takes them."""
        return [LINKS[self.link].inverse_in_jax(mean), *map(jnp.exp, dispersion)]


class Responses(NamedTuple):
    """The values that a response can take, given its trials."""

    words: str
    holds: Callable[[Floats, Floats], Bools]
    is_discrete: bool = False


REAL = Responses("a number", lambda y, n: np.isfinite(y))
POSITIVE = Responses("above 0", lambda y, n: y > 0)
FROM_ZERO = Responses("0 or more", lambda y, n: y >= 0)
SHARE = Responses("between 0 and 1", lambda y, n: (y > 0) & (y < 1))
WHOLE = Responses("a whole number", lambda y, n: y % 1 == 0, True)
COUNT = Responses("a whole number from 0", lambda y, n: (y >= 0) & (y % 1 == 0), True)
SUCCESSES = Responses(
    "a whole number from 0 to its trials (1, unless you give trials= or cbind)",
    lambda y, n: COUNT.holds(y, n) & COUNT.holds(n, n) & (y <= n),
    True,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NamedFamily(Family):
    """One whose first parameter is the expected value, per trial where it has trials.

    Its `distribution` takes the linear predictors themselves, and any trials as its one column.
    """

    responses: Responses
    variance: Callable[..., Floats]
    """Of the same arguments, with the mean `m` and the dispersion `d` on their own scales."""

    def _taken(self, mean: Numbers, *dispersion: Numbers) -> list[Numbers]:
        return [mean, *dispersion]


FAMILIES = {
    "normal": NamedFamily(
        lambda eta, log_d: Normal(eta, jnp.exp(log_d)),
        "identity",
        "sd",
        responses=REAL,
        variance=lambda m, d: d**2,
    ),
    "poisson": NamedFamily(LogPoisson, "log", responses=COUNT, variance=lambda m: m),
    "negative binomial": NamedFamily(
        LogNegativeBinomial, "log", "size", responses=COUNT, variance=lambda m, d: m + m**2 / d
    ),
    "negative binomial 1": NamedFamily(
        lambda eta, log_d: LogNegativeBinomial(eta, eta - log_d),
        "log",
        "excess",
        responses=COUNT,
        variance=lambda m, d: m * (1 + d),
    ),
    "binomial": NamedFamily(
        lambda eta, n: LogitBinomial(n, eta),
        "logit",
        responses=SUCCESSES,
        variance=lambda m, n: n * m * (1 - m),
    ),
    "beta-binomial": NamedFamily(
        lambda eta, log_d, n: BetaBinomial(n, sigmoid(eta), jnp.exp(log_d)),
        "logit",
        "concentration",
        responses=SUCCESSES,
        variance=lambda m, d, n: n * m * (1 - m) * (n + d) / (1 + d),
    ),
    "gamma": NamedFamily(
        lambda eta, log_d: Gamma(jnp.exp(log_d), rate=jnp.exp(log_d - eta)),
        "log",
        "shape",
        responses=POSITIVE,
        variance=lambda m, d: m**2 / d,
    ),
    "tweedie": NamedFamily(
        lambda eta, log_d, power: Tweedie(jnp.exp(eta), jnp.exp(log_d), power),
        "log",
        "phi",
        {"power": bounded(1.5, 1.01, 1.99)},
        responses=FROM_ZERO,
        variance=lambda m, d, power: d * m**power,
    ),
    "beta": NamedFamily(
        lambda eta, log_d: Beta(sigmoid(eta) * jnp.exp(log_d), sigmoid(-eta) * jnp.exp(log_d)),
        "logit",
        "concentration",
        responses=SHARE,
        variance=lambda m, d: m * (1 - m) / (1 + d),
    ),
}


def family_of(given: str | Family) -> Family:
    """A user's own family, or the one of that name. Only the name goes into pickles and keys."""
    if callable(given):
        raise InputError("Wrap a distribution or a function in hmjax.Family, which names its link.")
    return given if isinstance(given, Family) else choice("family", given, FAMILIES)
