"""Which column holds the sizes for a growth curve, what they measure, and whether they grow."""

import re
from pathlib import PurePath

import numpy as np
import pandas as pd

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


def do_not_grow(sizes: pd.DataFrame) -> bool:
    """Whether in many years the oldest third of the ages are no larger than the youngest third."""
    logs = np.log(sizes.where(sizes > 0))
    pairs = []
    for row in logs.to_numpy():
        if third := -(-len(own := row[np.isfinite(row)]) // 3) * (len(own) > 1):
            pairs.append(own[-third:].mean() > own[:third].mean())
    return bool(pairs) and np.mean(pairs) < _LEAST_SHARE_THAT_GROWS


def grow_like_lengths(sizes: pd.DataFrame) -> bool:
    """Whether they grow less than in proportion to age, as lengths must and weights seldom do."""
    medians = sizes.where(sizes > 0).median().dropna()
    medians = medians[medians.index > 0]
    return len(medians) > 1 and np.polyfit(np.log(medians.index), np.log(medians), 1)[0] < 1
