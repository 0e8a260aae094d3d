"""An expression's values in a data frame: as numbers, or as a factor with known levels."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, listed, warn
from hmjax.terms.expressions import Expression, as_numbers

_MOST_LEVELS_LIKE_NUMBERS = 10


def as_frame(data: Any) -> pd.DataFrame:
    """A data frame, from one or from a dict of columns."""
    try:
        return data if isinstance(data, pd.DataFrame) else pd.DataFrame(dict(data))
    except (TypeError, ValueError):
        raise InputError("Give a data frame, or a dict of columns of one length.") from None


class Variable:
    """An expression, with the levels and the scaling that it had in the frame it was made from.

    Attributes:
        levels: A factor's levels that occur, sorted or in their categories' order. Else None.
        width: The number of its levels, or of its columns of numbers.
    """

    def __init__(self, expression: Expression, frame: pd.DataFrame, factor: bool = False) -> None:
        self.expression, self.text = expression, expression.text
        self._learnt: dict[ast.AST, Any] = {}
        values = expression.evaluate(frame, self._learnt)
        self.levels: pd.Index | None = None
        if not factor and values.dtype.kind in "mM":
            raise InputError(f"{self.text!r} holds dates. Convert them to numbers, or use C().")
        if factor or values.dtype.kind not in "iuf":
            levels = pd.Categorical(values).remove_unused_categories().categories
            self.levels = pd.Index(levels, dtype=object)
            if not factor and not isinstance(values.dtype, pd.CategoricalDtype):
                self._warn_of_numbers_as_text(self.levels)
        self.width = self.numbers(frame).shape[1] if self.levels is None else len(self.levels)

    def numbers(self, frame: pd.DataFrame) -> Floats:
        """(row, column), all finite."""
        values = as_numbers(self.expression.evaluate(frame, self._learnt), self.text)
        values = values[:, None] if values.ndim == 1 else values
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(
                f"Row {frame.index[row]}: {self.text} is {values[row, column]}. Correct it, or "
                "leave the cell empty."
            )
        return values

    def vector(self, frame: pd.DataFrame) -> Floats:
        """(row,), for a use that takes one column of numbers."""
        if (values := self.numbers(frame)).shape[1] > 1:
            raise InputError(f"{self.text} has several columns, where one is needed.")
        return values[:, 0]

    def codes(self, frame: pd.DataFrame, remedy: str = "") -> Ints:
        """(row,) places among `levels`. `remedy` ends the error for a level that is not there."""
        assert self.levels is not None
        values = pd.Index(self.expression.evaluate(frame, self._learnt), dtype=object)
        codes = self.levels.get_indexer(values)
        for row in np.flatnonzero(codes < 0)[:1]:
            raise InputError(
                f"Row {frame.index[row]}: {self.text} is {values[row]!r}, a level that the fitted "
                f"data never had. They had {listed(self.levels, 10)}.{remedy}"
            )
        return codes

    def _warn_of_numbers_as_text(self, levels: pd.Index) -> None:
        is_number = pd.to_numeric(levels.astype(str), errors="coerce").notna()
        if is_number.sum() > max(_MOST_LEVELS_LIKE_NUMBERS, len(levels) / 2):
            others = "" if is_number.all() else f", but for {listed(levels[~is_number], 3)}"
            doubt = f"it is text that looks like numbers{others}, and is taken as a factor."
            warn(self.text, [f"{doubt} Convert it to numbers, or write C({self.text})."])


class Grouping:
    """The combinations of some factors' levels that occur. With no factors there is one group."""

    def __init__(self, expressions: Sequence[Expression], frame: pd.DataFrame) -> None:
        self._factors = [Variable(one, frame, factor=True) for one in expressions]
        self.text = ":".join(factor.text for factor in self._factors)
        self._seen = self._combinations(frame).unique().sort_values()
        levels: list[Any] = [factor.levels for factor in self._factors]
        self.labels = [
            ":".join(str(own[code]) for own, code in zip(levels, codes[1:], strict=True))
            for codes in self._seen
        ]

    def codes(self, frame: pd.DataFrame) -> Ints:
        """(row,) places among `labels`."""
        codes = self._seen.get_indexer(self._combinations(frame))
        for row in np.flatnonzero(codes < 0)[:1]:
            raise InputError(
                f"Row {frame.index[row]}: the fitted data never had this combination of "
                f"{self.text}.{WITHOUT_GROUPS}"
            )
        return codes

    def _combinations(self, frame: pd.DataFrame) -> pd.MultiIndex:
        codes = [factor.codes(frame, WITHOUT_GROUPS) for factor in self._factors]
        return pd.MultiIndex.from_arrays([np.zeros(len(frame), int), *codes])


WITHOUT_GROUPS = " For a group with no effect of its own, pass groups=False."
