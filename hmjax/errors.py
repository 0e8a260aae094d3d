"""The error and the warning for bad input, and the checks of arguments that every layer shares."""

import math
import warnings
from collections.abc import Iterable, Mapping
from inspect import signature
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """The data or the settings cannot be used. The message names the cause and a remedy.

    It is a `ValueError`. A command prints the message and exits with the code 2. A search that
    finds no maximum raises nothing, and says so in the fit's `Status`.

    Example:
        >>> import hmjax
        >>> try:
        ...     hmjax.positive(-1.0)
        ... except hmjax.InputError as error:
        ...     print(error)
        A positive parameter must start above 0; got -1.0.
    """


class InputWarning(UserWarning):
    """The data or the result can be used, but may not be what you think. The message says why.

    It is a `UserWarning`, so Python's filters can silence it or turn it into an error.

    Example:
        To make a script stop at the first doubt:

        >>> import warnings
        >>> import hmjax
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", hmjax.InputWarning)
        ...     warnings.warn("a doubt, as hmjax would issue it", hmjax.InputWarning)
        Traceback (most recent call last):
        hmjax.errors.InputWarning: a doubt, as hmjax would issue it
    """


def warn(source: str, doubts: Iterable[str]) -> None:
    """Issue an `InputWarning` for each doubt. `source` names what it is about, such as a file."""
    for doubt in doubts:
        warnings.warn(f"{source}: {doubt}", InputWarning, stacklevel=3)


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that it cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def listed(names: Iterable[object], most: int = 30) -> str:
    """The names as a message lists them: 'a', 'b' and 'c'. Any beyond `most` are only counted."""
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
    """`seed` as an int, if it is a whole number from 0 that fits in 63 bits."""
    return whole_number("seed", seed, 0, 2**63 - 1)


def checked_floor(min_sigma: float) -> float:
    """The least standard deviation that a regime may have, if it is finite and above 0."""
    if not (isinstance(min_sigma, int | float) and 0 < min_sigma < math.inf):
        raise InputError(f"min_sigma must be a number above 0; got {min_sigma!r}.")
    return min_sigma


def checked_level(level: float) -> float:
    """A confidence level as a float, if it is between 0 and 1."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"A level must be between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def choice(what: str, name: object, options: Mapping[str, T]) -> T:
    """The option called `name`. An error calls it a `what`, and lists those that exist."""
    if not isinstance(name, str) or name not in options:
        raise InputError(f"Unknown {what} {name!r}. Choose from {', '.join(options)}.")
    return options[name]
