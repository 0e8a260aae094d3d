"""The columns of factors, numbers and their interactions, with treatment contrasts."""

import re
from functools import lru_cache
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.errors import InputError, listed
from hmjax.terms.formula import Linear
from hmjax.terms.variables import Variable

INTERCEPT = "Intercept"
_MOST_COLUMNS = 5000
_COLLINEAR = 1e-9
"""The share of a column's length that must lie outside the span of those before it."""

_Product: TypeAlias = tuple[tuple[int, bool], ...]
"""Variables by number, each with whether its first level is left out."""


class Columns:
    """The design matrix of some linear terms, for the frame given here and any later one.

    Attributes:
        names: Each column's, such as `Intercept`, `x` or `spp=PR:x`.
        terms: Each column's term, such as `spp:x`.
        reads: By term, the data's columns that it reads.
    """

    def __init__(self, linear: Linear, frame: pd.DataFrame) -> None:
        self._variables = variables = [Variable(one, frame) for one in linear.expressions]
        self._columns: list[tuple[tuple[int, int], ...]] = []
        self.terms: list[str] = []
        self.reads: dict[str, list[str]] = {}
        for one in variables:
            if one.levels is not None and one.width < 2:
                raise InputError(f"{one.text!r} has only the level {listed(one.levels)}. Drop it.")
        are_factors = tuple(one.levels is not None for one in variables)
        for members, products in _expanded(linear.algebra, are_factors):
            term = ":".join(variables[k].text for k in members) or INTERCEPT
            self.reads[term] = [name for k in members for name in variables[k].expression.columns]
            for own in products:
                # The first variable runs fastest, as in R.
                places = [[(k, j) for j in range(first, variables[k].width)] for k, first in own]
                if len(self._columns) + np.prod([1.0, *map(len, places)]) > _MOST_COLUMNS:
                    raise InputError(
                        f"{term!r} makes over {_MOST_COLUMNS:,} columns. For so many levels use "
                        "random effects, as in (1 | g)."
                    )
                self._columns += [column[::-1] for column in product(*places[::-1])]
            self.terms += [term] * (len(self._columns) - len(self.terms))
        self.names = [
            ":".join(self._name(*part) for part in column) or INTERCEPT for column in self._columns
        ]

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """(row, column)."""
        values = [v.numbers(frame) if v.levels is None else v.codes(frame) for v in self._variables]
        matrix = np.ones((len(frame), len(self._columns)))
        for place, column in enumerate(self._columns):
            for k, j in column:
                matrix[:, place] *= values[k] == j if values[k].ndim == 1 else values[k][:, j]
        return matrix

    def _name(self, k: int, j: int) -> str:
        variable = self._variables[k]
        if variable.levels is not None:
            return f"{variable.text}={variable.levels[j]}"
        return variable.text if variable.width == 1 else f"{variable.text}.{j + 1}"


@lru_cache(maxsize=256)
def _expanded(
    algebra: str, are_factors: tuple[bool, ...]
) -> list[tuple[list[int], list[_Product]]]:
    """Each term's variables, and the products of them that give it full rank.

    `formulaic` decides both, on a stand-in frame in which each factor has two levels.
    """
    from formulaic import model_matrix
    from formulaic.errors import FormulaicError

    if re.search(r"\b(?![01]\b)\d|\b\d+\s*[:*/]|[:*/]\s*\d", re.sub(r"\^\s*\d+", "", algebra)):
        raise InputError(
            "A formula's only numbers are 0 and 1. Put arithmetic in I(), as I(2 * x)."
        )
    if re.search(r"v\d+\s*\^", algebra):
        raise InputError("In a formula, x^2 would mean x alone. Write I(x^2), or poly(x, 2).")
    stand_in = pd.DataFrame(
        {
            f"v{k}": pd.Categorical([0, 1]) if one else [0.0, 1.0]
            for k, one in enumerate(are_factors)
        },
        index=[0, 1],
    )
    try:
        structure = model_matrix(algebra, stand_in, context={}).model_spec.structure
    except FormulaicError:
        raise InputError(
            "The formula's terms cannot be read. Look for a missing or a doubled operator."
        ) from None
    return [
        (
            [int(factor.expr[1:]) for factor in row.term.factors if factor.expr != "1"],
            [
                tuple((int(one.factor.expr[1:]), one.reduced) for one in scoped.factors)
                for scoped in row.scoped_terms
            ],
        )
        for row in structure
    ]


def check_rank(matrix: Floats, names: list[str]) -> None:
    """Refuse a column that those before it determine, and name them."""
    if matrix.shape[1] > len(matrix):
        raise InputError(f"The formula has {len(names)} columns, for only {len(matrix)} rows.")
    lengths = np.linalg.norm(matrix, axis=0)
    for k in np.flatnonzero(lengths == 0)[:1]:
        raise InputError(
            f"The column {names[k]!r} is 0 in every row, so it has no coefficient. If no row has "
            "that combination of levels, merge some, or drop the interaction."
        )
    triangle = np.asarray(np.linalg.qr(matrix / lengths, mode="r"))
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)[:1]:
        weights = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        others = [names[j] for j in np.flatnonzero(weights > 1e-6 * weights.max())]
        raise InputError(
            f"The column {names[k]!r} is collinear with {listed(others, 8)}, so their coefficients "
            "cannot be told apart. Drop one of the terms."
        )
