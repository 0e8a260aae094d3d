"""The one error for bad input, and the checks that every layer shares."""

import math
import warnings
from collections.abc import Iterable, Mapping
from inspect import signature
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """The caller's data or settings cannot be used. The message names the cause and a remedy."""


class InputWarning(UserWarning):
    """The data can be used, but may not be what the caller thinks."""


def warn(source: str, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(f"{source}: {doubt}", InputWarning, stacklevel=3)


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that it cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def listed(names: Iterable[object], most: int = 30) -> str:
    """'a', 'b' and 'c'."""
    texts = [repr(str(name)[:80]) for name in names]
    if len(texts) > most:
        texts[most:] = [f"{len(texts) - most} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]])) or "nothing"


def options_of(kind: type[T], options: Mapping[str, Any]) -> T:
    """`kind(**options)`, with a clear error for an option that it does not have."""
    for name in options:
        choice("option", name, signature(kind).parameters)
    return kind(**options)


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


def real_number(name: str, value: object, least: float, most: float) -> float:
    """`value` as a float, if it is a number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}; got {value!r}.")
    return float(value)


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, 2**63 - 1)


def checked_floor(min_sigma: float) -> float:
    if not (isinstance(min_sigma, int | float) and 0 < min_sigma < math.inf):
        raise InputError(f"min_sigma must be a number above 0; got {min_sigma!r}.")
    return min_sigma


def checked_level(level: float) -> float:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"A level must be between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def choice(what: str, name: object, options: Mapping[str, T]) -> T:
    """The option called `name`."""
    if not isinstance(name, str) or name not in options:
        raise InputError(f"Unknown {what} {name!r}. Choose from {', '.join(options)}.")
    return options[name]
