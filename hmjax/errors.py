"""The one error for bad input, and the checks that every layer shares."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """The caller's data or settings cannot be used. The message names the cause and a remedy."""


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(
            f"{name} must be a whole number from {least:,} to {most:,}; got {value!r}."
        )
    return int(value)


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, 2**63 - 1)


def checked_level(level: float) -> float:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"A level must be between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def choice(what: str, name: object, options: Mapping[str, T]) -> T:
    """The option called `name`."""
    if not isinstance(name, str) or name not in options:
        raise InputError(f"Unknown {what} {name!r}. Choose from {', '.join(options)}.")
    return options[name]
