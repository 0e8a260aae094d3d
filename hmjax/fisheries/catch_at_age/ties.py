"""Which ages share a parameter, as labels that `groups` takes."""

import re
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, TypeAlias

from hmjax.errors import InputError
from hmjax.io.tables.rows import spans

Ties: TypeAlias = Sequence[str] | Sequence[int] | None
"""Spans of ages such as "5-6" or "5+", or else one of SAM's keys for each age."""


def labels_of(
    name: str, ties: Ties, ages: Sequence[int], used: Sequence[int], default: Sequence[str]
) -> list[Hashable]:
    """A label for each of `ages`, which is None for those that are not `used`.

    Ages in one span share a label, and any other has its own. These labels hold `name`. SAM's keys
    do not, and so can tie the parameters of two fleets.
    """
    ties = default if ties is None else ties
    if isinstance(ties, str) or not isinstance(ties, Sequence):
        raise InputError(f'{name} must be a list of spans of ages, such as ["5-6"]; got {ties!r}.')
    if ties and all(isinstance(key, Integral) for key in ties):
        return _of_keys(name, ties, ages, used)
    labels: dict[int, Hashable] = {age: f"{name} at {age}" for age in used}
    named = set[int]()
    for span in ties:
        if not (match := re.fullmatch(r"(\d+)(?:-(\d+)|(\+))?", str(span).strip())):
            raise InputError(
                f'{name} has {span!r}, which is no span of ages such as "5-6" or "5+".'
            )
        first = int(match[1])
        own = {*range(first, (max(used, default=0) if match[3] else int(match[2] or first)) + 1)}
        if ties is not default and (not own or own & named or not own <= {*used}):
            raise InputError(
                f"{name} has {span!r}. Its spans must not overlap, and must lie within the ages "
                f"{spans(used)}."
            )
        named |= own
        labels |= dict.fromkeys(own & {*used}, f"{name} from {first}")
    return [labels.get(age) for age in ages]


def _of_keys(
    name: str, keys: Sequence[Any], ages: Sequence[int], used: Sequence[int]
) -> list[Hashable]:
    if len(keys) != len(ages):
        raise InputError(f"{name} has {len(keys)} keys, and the ages are {spans(ages)}.")
    by_age = dict(zip(ages, keys, strict=True))
    if lacking := [age for age in used if by_age[age] < 0]:
        raise InputError(
            f"{name} has no key at ages {spans(lacking)}, where there are data. Correct the keys, "
            "or the ages in the data's header."
        )
    return [key if age in used else None for age, key in by_age.items()]
