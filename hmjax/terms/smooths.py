"""A penalised smooth as a mixed model: unpenalised columns, and independent random effects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from hmjax.core.arrays import Floats
from hmjax.errors import InputError, choice, whole_number
from hmjax.terms.formula import SmoothTerm
from hmjax.terms.splines import Basis, Cubic, ThinPlate
from hmjax.terms.variables import Variable

_BASES = dict.fromkeys(["tp", "cr", "cc"])
_SIZES = {1: 10, 2: 30}
"""The default number of basis functions, by dimension."""


class Smooth:
    """One `s()` term: a curve, or one for each level of the factor `by`.

    A curve sums to 0 over the rows, unless it multiplies a numeric `by`. Its penalised columns are
    orthogonal to the rest, and scaled so that effects with a standard deviation of 1 give a curve
    whose expected mean square is 1.

    Attributes:
        text: The term's name, such as `s(x):g`.
        names: Each curve's, such as `s(x):g=a`.
        reads: The data's columns that it reads.
    """

    def __init__(self, term: SmoothTerm, frame: pd.DataFrame) -> None:
        self._arguments = [Variable(one, frame) for one in term.arguments]
        self._by = by = Variable(term.by, frame) if term.by else None
        self.reads = [name for one in (*term.arguments, term.by) if one for name in one.columns]
        self.text = f"s({', '.join(one.text for one in self._arguments)})"
        self.text += f":{by.text}" if by else ""
        levels = by.levels if by else None
        self.names = [self.text] if levels is None else [f"{self.text}={one}" for one in levels]

        points = self._points(frame)
        self._basis = basis = self._chosen(np.unique(points, axis=0), **term.options)
        values = basis(points)
        change = np.diag(1 / np.sqrt((values**2).mean(0)))
        is_centred = by is None or levels is not None
        if is_centred:
            change = change @ null_space(values.mean(0)[None] @ change)
        roughness, directions = np.linalg.eigh(change.T @ basis.penalty @ change)
        count = basis.unpenalised - is_centred
        straight, curved = np.hsplit(change @ directions, [count])
        curved = curved / np.sqrt(roughness[count:])
        curved -= straight @ np.linalg.lstsq(values @ straight, values @ curved)[0]
        self._curved = curved / np.sqrt(((values @ curved) ** 2).sum(1).mean())
        # So that the unpenalised columns are the centred arguments, after any constant.
        plane = np.column_stack([np.ones(len(points)), points - points.mean(0)])
        plane = plane[:, int(is_centred) : basis.unpenalised]
        self._straight = straight @ np.linalg.lstsq(values @ straight, plane)[0]

    def matrices(self, frame: pd.DataFrame) -> list[tuple[Floats, Floats]]:
        """For each curve, its unpenalised and its penalised columns."""
        values, by = self._basis(self._points(frame)), self._by
        if by is None:
            weights: Any = np.ones((1, len(frame)))
        elif by.levels is None:
            weights = by.vector(frame)[None]
        else:
            weights = by.codes(frame) == np.arange(by.width)[:, None]
        straight, curved = values @ self._straight, values @ self._curved
        return [(one[:, None] * straight, one[:, None] * curved) for one in weights]

    def _points(self, frame: pd.DataFrame) -> Floats:
        return np.column_stack([one.vector(frame) for one in self._arguments])

    def _chosen(self, points: Floats, k: Any = None, bs: str = "tp", limits: Any = None) -> Basis:
        """The basis that the term's options ask for, over its distinct `points`."""
        choice("basis", bs, _BASES)
        dimension = points.shape[1]
        if dimension > 1 and bs != "tp":
            raise InputError(f"{self.text} has two arguments, which only bs='tp' takes.")
        if limits is not None:
            is_pair = isinstance(limits, tuple | list) and len(limits) == 2
            if bs != "cc" or not is_pair or not all(isinstance(x, int | float) for x in limits):
                raise InputError(f"In {self.text}, write limits as in bs='cc', limits=(0, 24).")
            if not limits[0] <= points.min() <= points.max() <= limits[1]:
                raise InputError(
                    f"{self.text} has values from {points.min():g} to {points.max():g}, outside "
                    f"its limits {limits}."
                )
            points = np.union1d(points, limits)[:, None]
        least = 2 + dimension + (bs == "cc")
        size = whole_number(f"k of {self.text}", _SIZES[dimension] if k is None else k, least, 500)
        if len(points) < size:
            raise InputError(
                f"{self.text} has k={size} basis functions, for {len(points)} distinct values. "
                "Give a smaller k."
            )
        return ThinPlate(points, size) if bs == "tp" else Cubic(points, size, bs == "cc")
