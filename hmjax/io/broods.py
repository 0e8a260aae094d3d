"""Salmon brood tables: a row for each brood, with its spawners and its returns at each age.

A brood's recruits are its returns at all ages. One whose older fish are yet to return, or whose
younger ones returned before the counts began, is incomplete and has no recruits.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.formats.grid import label
from hmjax.io.tables import cells
from hmjax.io.tables.assumed import Mask
from hmjax.io.tables.cells import Floats, Ints
from hmjax.io.tables.names import words_of
from hmjax.io.tables.rows import spans
from hmjax.io.tables.table import Table

SUM = "sum"
"""As the column of recruits, it stands for the sum of the returns by age."""

_WORD = (
    r"(?:[rxn]|ret|recs?|recruits?|returns?|adults?|total|brood|at|by|ages?|class|yr|year|olds?)"
)
_AGE_CLASS = re.compile(rf"((?:{_WORD} ?)*)(\d)(?: ?(\d))?(?: plus)?((?: {_WORD})*)")
_OF_OTHER_AGES = re.compile(r"jack|other|older|unaged|unknown", re.I)
_LONG_DECIMAL = re.compile(r"[0-9][.,][0-9]{9,}")
_OLDEST_SALMON = 11
_NEGLIGIBLE_SHARE = 0.01
"""Of the returns. A brood that lacks more than this is incomplete."""
_SHARE_OF_A_MAIN_AGE = 0.05
"""A zero at such an age or a usual one, in a year with no counts, stands for an empty cell."""


class AgeClasses(NamedTuple):
    """Columns that are named alike but for an age, and the years from spawning to each return."""

    columns: list[int]
    ages: Ints
    is_of_salmon: bool
    """Whether the ages have two parts, as only salmon's have."""


def age_classes(names: Sequence[str]) -> list[AgeClasses]:
    """Each set of names such as `age3`, `Age 4 Recruits`, `R1.3` or `5_2`.

    A European age has the winters in fresh water and at sea, so that 1.3 is five years old. One of
    Gilbert and Rich's starts with the whole age, which is never less than its second part.
    """
    sets: dict[tuple[str, str, bool], dict[int, tuple[int, int]]] = defaultdict(dict)
    for column, name in enumerate(names):
        # A workbook may hold 1.1 as 1.1000000000000001.
        plain = label(float(name.replace(",", "."))) if _LONG_DECIMAL.fullmatch(name) else name
        if match := _AGE_CLASS.fullmatch(words_of(re.sub(r"[(\[].*?[)\]]", "", plain))):
            before, first, second, after = match.groups()
            sets[before.strip(), after, bool(second)][column] = int(first), int(second or 0)
    found = []
    for (before, after, has_two_parts), own in sets.items():
        first, second = np.array([*own.values()]).T
        is_european = has_two_parts and (first.min() < 2 or (first < second).any())
        ages = first + second + 1 if is_european else first
        follow_nine = has_two_parts and (9, 0) in sets.get((before, after, False), {}).values()
        if (
            len({*own.values()}) == len(own) > 1
            and ages.max() <= _OLDEST_SALMON
            and not follow_nine
        ):
            found.append(AgeClasses([*own], ages, has_two_parts))
    return found


def refuse_a_partial_sum(table: Table, classes: AgeClasses, known: Sequence[int]) -> None:
    """Numbers among the ages, or next to them and headed much like them, may be of another age."""
    first, last = classes.columns[0], classes.columns[-1]
    of_ages = {k for one in age_classes(table.names) for k in one.columns}
    for k in range(max(first - 1, 1), min(last + 2, len(table.names))):
        name, beside = table.names[k], table.names[min(max(k, first), last)]
        is_like = first < k < last or not name or SequenceMatcher(None, name, beside).ratio() >= 0.6
        is_like |= bool(_OF_OTHER_AGES.search(name))
        if is_like and k not in (*of_ages, *known) and table.has_numbers(k):
            raise InputError(
                f"{table.source}: {table.name(k)!r} stands with the returns by age, and its "
                f"heading is no age like {beside!r}, so their sum may lack it. Correct the "
                "heading, remove the column, or add one of totals."
            )


class Returns:
    """The returns by age in the rows of a table, which may be of several stocks."""

    def __init__(self, table: Table, classes: AgeClasses) -> None:
        self._table, self.classes = table, classes
        self._cells = table.numbers(*classes.columns)
        self._counts = np.where(np.isfinite(self._cells), self._cells, np.nan)
        self._sums = np.nansum(self._counts, 1)

    @property
    def are_counts(self) -> bool:
        """Whether they are not shares of each row, from 0 to 1 or in per cent."""
        sums = self._sums[self._sums > 0]
        return len(sums) > 0 and all(
            np.mean(abs(sums / all_ - 1) < 0.03) < 0.5 for all_ in (1, 100)
        )

    def ratios_to(self, totals: Floats) -> Floats:
        """Each row's sum over its total, where both are above 0."""
        both = (self._sums > 0) & (totals > 0) & np.isfinite(totals)
        return self._sums[both] / totals[both]

    def add_up_to(self, totals: Floats) -> bool:
        ratios = self.ratios_to(totals)
        return len(ratios) > 0 and bool(np.mean(np.abs(ratios - 1) < _NEGLIGIBLE_SHARE) > 0.5)

    def end_in_steps(self, years: Floats) -> bool:
        """Whether each of the last years has younger fish than the one before, as broods do."""
        oldest = pd.Series(np.where(self._counts > 0, self.classes.ages, 0).max(1), years)
        last = oldest[oldest > 0].groupby(level=0).max().to_numpy()[-3:]
        return len(last) == 3 and bool((np.diff(last) < 0).all())

    def recruits(
        self, rows: Ints, years: Ints, asked: Mask, totals: Floats | None
    ) -> tuple[Floats, list[str], list[str]]:
        """One stock's recruits, with notes and warnings about the rows that are `asked` for.

        They are the file's own `totals` if it has any. A total that is more than its row's sum
        holds fish of unknown age, or an estimate of those to come, and is kept.
        """
        for k, column in enumerate(self.classes.columns):
            cells.amounts(self._table, rows[asked], column, self._cells[:, k], years[asked], "keep")
        counts, sums = self._counts[rows], self._sums[rows]
        lacking = _incomplete(counts, years[:, None] + self.classes.ages, strict=totals is None)
        if totals is None:
            begun = lacking & asked & (sums > 0)
            notes = [f"Incomplete broods, which have no recruits: {spans(years[begun])}."]
            return np.where(lacking, np.nan, sums), notes * int(begun.any()), []
        slack = _NEGLIGIBLE_SHARE * sums + counts.shape[1] / 2 * (sums > 100)  # each is rounded
        lacking &= totals <= sums + slack
        differs = ~lacking & (sums > 0) & (np.abs(totals - sums) > slack) & np.isfinite(totals)
        warnings = [
            text.format(spans(years[which & asked]))
            for which, text in (
                (lacking, "Left out: the recruits of {}, since those broods are incomplete."),
                (differs, "In {} the returns by age do not add up to the total, which is used."),
            )
            if (which & asked).any()
        ]
        return np.where(lacking, np.nan, totals), [], warnings


def _incomplete(counts: Floats, return_years: Ints, strict: bool) -> Mask:
    """The broods that lack ages which matter, from their (brood, age) counts.

    If `strict`, any usual age matters that would return outside the years of the counts.
    """
    seen, empty = counts > 0, np.isnan(counts)
    if not seen.any():
        return np.ones(len(counts), bool)
    outside = (return_years < return_years[seen].min()) | (return_years > return_years[seen].max())
    counted = ~outside & seen.any(1, keepdims=True)
    means = np.where(seen & counted, counts, 0).sum(0) / np.maximum(counted.sum(0), 1)
    shares = means / means.sum()
    is_usual = 2 * seen.sum(0) >= np.maximum(counted.sum(0), 1)
    unknown = empty | (outside & ((shares > _SHARE_OF_A_MAIN_AGE) | is_usual))
    lacking: Mask = (unknown @ shares > _NEGLIGIBLE_SHARE) | (
        strict & (empty & outside & is_usual).any(1)
    )
    return lacking
