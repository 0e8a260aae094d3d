"""Priors that a user writes as text, such as `lognormal(0.4, 0.3)`."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from hmjax import densities
from hmjax.core.arrays import Numbers
from hmjax.errors import InputError, choice

FAMILIES: dict[str, tuple[str, Callable[[float, float], densities.Distribution]]] = {
    "normal": ("mean, sd", densities.Normal),
    "lognormal": (
        "median, sd of the logarithm",
        lambda median, sd: densities.LogNormal(math.log(median), sd),
    ),
    "gamma": ("mean, sd", lambda mean, sd: densities.Gamma((mean / sd) ** 2, rate=mean / sd**2)),
    "beta": ("a, b", densities.Beta),
}
"""What the two numbers of each are, and the distribution that they give."""


@dataclass(frozen=True)
class Prior:
    """A prior from a named family. A call gives its log density."""

    family: str
    first: float
    second: float

    @staticmethod
    def of(text: str) -> "Prior":
        """The prior that `text` names, such as "lognormal(0.4, 0.3)"."""
        match = re.fullmatch(r"\s*(\w+)\s*\(([^,]+),([^,]+)\)\s*", text)
        try:
            family, first, second = match[1].lower(), float(match[2]), float(match[3])  # type: ignore[index]
        except (TypeError, ValueError):
            raise InputError(
                f"A prior is written as lognormal(0.4,0.3) is; got {text!r}."
            ) from None
        meaning, _ = choice("family of priors", family, FAMILIES)
        if not (math.isfinite(first + second) and second > 0 and (first > 0 or family == "normal")):
            raise InputError(
                f"{family} takes ({meaning}), and cannot have {first:g} and {second:g}."
            )
        return Prior(family, first, second)

    def __call__(self, x: Numbers) -> Array:
        return FAMILIES[self.family][1](self.first, self.second).logpdf(x)


Distribution = Prior
"""Its name in the pickles of earlier releases."""
