"""Parsing the options whose values are lists or spans."""

import re
from typing import Any

from typer import Option

from hmjax.errors import InputError


def option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text)


def numbers(name: str, text: str, kind: type, like: str, between: str = ",") -> list[Any]:
    try:
        return [kind(part) for part in text.split(between)]
    except ValueError:
        raise InputError(f"{name} takes numbers, such as {like}; got {text!r}.") from None


def span(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,6})?[-:](\d{1,6})?", text.strip())
    first, last = (int(match[1] or -(10**6)), int(match[2] or 10**6)) if match else (1, 0)
    if first > last:
        raise InputError(f"--years takes a span, such as 1962-2017, 1962- or -2017; got {text!r}.")
    return first, last


def lag_of(text: str | None) -> int | str | None:
    if text is None or text == "age":
        return text
    if not re.fullmatch(r"[+-]?[0-9]{1,6}", text.strip()):
        raise InputError(f"--lag takes a number of years, or the word age; got {text!r}.")
    return int(text)


def conditions(texts: list[str] | None) -> dict[str, str]:
    """`stock=cod` as a column and its value."""
    pairs = [text.partition("=") for text in texts or []]
    for name, equals, _ in pairs:
        if not equals or [other for other, _, _ in pairs].count(name) > 1:
            raise InputError(f"--where takes COLUMN=VALUE, once for each column; got {name!r}.")
    return {name: value for name, _, value in pairs}


def lagged(texts: list[str] | None) -> list[tuple[str, int]]:
    """`sst` or `sst:2` as a column and its lag."""
    matches = ((text, re.fullmatch(r"(.+):(-?\d{1,6})", text)) for text in texts or [])
    return [(match[1], int(match[2])) if match else (text, 0) for text, match in matches]


def assignments(name: str, texts: list[str] | None) -> dict[str, list[float]]:
    """`sst=1.5,2` as a name and its values."""
    pairs = [text.rpartition("=") for text in texts or []]
    return {key: numbers(name, values, float, "sst=1.5,2") for key, _, values in pairs}
