"""Priors that a user writes as text, such as `lognormal(0.4, 0.3)`. Reading one needs no JAX."""

import math
import re
from dataclasses import dataclass
from typing import Any

from hmjax.errors import InputError, choice

FAMILIES = {
    "normal": "mean, sd",
    "lognormal": "median, sd of the logarithm",
    "gamma": "mean, sd",
    "beta": "a, b",
}
"""What the two numbers of each are."""


@dataclass(frozen=True)
class Distribution:
    """A prior from a named family. A call gives its log density, less a constant."""

    family: str
    first: float
    second: float

    @staticmethod
    def of(text: str) -> "Distribution":
        """The prior that `text` names, such as "lognormal(0.4, 0.3)"."""
        match = re.fullmatch(r"\s*(\w+)\s*\(([^,]+),([^,]+)\)\s*", text)
        try:
            family, first, second = match[1].lower(), float(match[2]), float(match[3])  # type: ignore[index]
        except (TypeError, ValueError):
            raise InputError(
                f"A prior is written as lognormal(0.4,0.3) is; got {text!r}."
            ) from None
        meaning = choice("family of priors", family, FAMILIES)
        if not (math.isfinite(first + second) and second > 0 and (first > 0 or family == "normal")):
            raise InputError(
                f"{family} takes ({meaning}), and cannot have {first:g} and {second:g}."
            )
        return Distribution(family, first, second)

    def __call__(self, x: Any) -> Any:
        import jax.numpy as jnp

        first, second = self.first, self.second
        if self.family == "normal":
            return -0.5 * ((x - first) / second) ** 2
        if self.family == "lognormal":
            return -0.5 * (jnp.log(x / first) / second) ** 2 - jnp.log(x)
        if self.family == "gamma":
            return ((first / second) ** 2 - 1) * jnp.log(x) - x * first / second**2
        return (first - 1) * jnp.log(x) + (second - 1) * jnp.log1p(-x)
