"""Which column holds the sizes for a growth curve, what they measure, and whether they grow."""

import math
import re
from pathlib import PurePath

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.tables.names import ANY_SIZE, LENGTH, SIZE, words_of
from hmjax.io.tables.table import Table

_WORDS = {
    "weight": re.compile(r"\b(weights?|wt|wgt|waa|mass|west|weca|kg|grams?|lbs?)\b|^[wg] \d| g$"),
    "length": re.compile(r"\b(lengths?|len|laa|[cm]m|inches)\b|^l \d"),
}
_LEAST_SHARE_THAT_GROWS = 0.75


def size_column(table: Table, numeric: list[int], asked: str | None) -> list[int]:
    """Those of the `numeric` columns that could be the sizes. Weights go first, unless `asked`."""
    names = [name if k in numeric else "" for k, name in enumerate(table.names)]
    for role in (LENGTH, ANY_SIZE, SIZE) if asked == "length" else (SIZE, LENGTH, ANY_SIZE):
        if found := table.rivals(role, names):
            return found if len(found) > 1 or role.rank(names[found[0]]) else numeric
    return numeric


def size_named(table: Table, heading: str) -> tuple[str, str] | None:
    """Weight or length, and what says so: the values' `heading`, or the nearest text that does."""
    file, _, sheet = table.source.partition(", sheet ")
    texts = {"heading": heading, "title": table.title, "sheet's name": sheet}
    for place, text in (texts | {"file's name": PurePath(file).stem}).items():
        if named := [size for size, words in _WORDS.items() if words.search(words_of(text))]:
            return (named[0], place) if len(named) == 1 else None
    return None


def check_growth(table: Table, sizes: pd.DataFrame, is_chosen: bool) -> list[str]:
    """In most years the oldest third of the ages must be larger than the youngest third.

    If the user chose the column or the ages, or made the data frame, that is only a warning.
    """
    grow = []
    for row in np.log(sizes.where(sizes > 0)).to_numpy():
        if len(own := row[np.isfinite(row)]) > 1:
            third = math.ceil(len(own) / 3)
            grow.append(own[-third:].mean() > own[:third].mean())
    if not grow or np.mean(grow) >= _LEAST_SHARE_THAT_GROWS:
        return []
    if is_chosen or table.sizes is None:
        return ["The values do not grow with age, as sizes would."]
    raise InputError(
        f"{table.source}: the values do not grow with age, as sizes would. Give a table of weights "
        f"or lengths, or else pass --ages {sizes.columns[0]}-{sizes.columns[-1]} if these are such."
    )


def on_what_they_are(
    table: Table, sizes: pd.DataFrame, asked: str | None, named: tuple[str, str] | None
) -> tuple[list[str], list[str]]:
    """Notes and warnings on taking the sizes as `asked`, or else as `named`, or else as weights."""
    if named:
        size, place = named
        if asked not in (None, size):
            return [], [f"They are fitted as {asked}s, but the {place} says otherwise."]
        note = f"The {place} says that these are {size}s. If not, pass --size."
        return [note] * (not asked and place != "heading"), []
    if asked or table.sizes is None:
        return [], []
    doubt = (
        "The file does not say what the sizes are, so they are taken to be weights. If they are "
        "lengths, say so in its name or pass --size length."
    )
    return ([], [doubt]) if _grow_like_lengths(sizes) else ([doubt], [])


def _grow_like_lengths(sizes: pd.DataFrame) -> bool:
    """Whether they grow less than in proportion to age, as lengths must and weights seldom do."""
    medians = sizes.where(sizes > 0).median().dropna()
    medians = medians[medians.index > 0]
    return len(medians) > 1 and np.polyfit(np.log(medians.index), np.log(medians), 1)[0] < 1
