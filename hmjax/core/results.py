"""What a fit returns. One fit and a batch share their fields; a batch's have a leading axis."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from hmjax.core.arrays import Bools, Floats, Ints, Numbers, Tree
from hmjax.core.delta import Bounds, Delta
from hmjax.core.elements import Elements
from hmjax.core.problem import as_arrays, batch_size
from hmjax.core.status import Status
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level


class Optimum(NamedTuple):
    """One of the distinct points at which searches stopped."""

    nll: float
    starts: int
    degenerate: bool
    estimates: dict[str, Numbers]


class Optima(NamedTuple):
    """Every distinct optimum of a batch, a row each, by series and then by nll."""

    series: Ints
    nll: Floats
    starts: Ints
    degenerate: Bools
    values: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Shown):
    nll: Numbers
    """The negative log-likelihood at the estimates."""
    status: Any
    steps: Numbers
    """The likelihood evaluations that the winning start took."""
    n_parameters: int
    elements: Elements
    values: Floats
    at_bound: Bools
    root: Floats
    """(element, column). Over the columns that are not `flat`, root rootᵀ is the covariance."""
    flat: Bools
    found: Optima

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(array := getattr(self, field.name), np.ndarray):
                array.flags.writeable = False

    @property
    def estimates(self) -> dict[str, Numbers]:
        """Each parameter on its natural scale."""
        return self.elements.split(self.values)

    @property
    def se(self) -> dict[str, Numbers]:
        """Standard errors: NaN on a bound, where unidentified, or with no maximum; 0 if fixed."""
        return self.elements.split(self._errors)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Numbers, Numbers]]:
        """Wald limits. Bounded values take them on a log or logit scale, and so stay in range."""
        low, high = (self.elements.split(limit) for limit in self._limits(level))
        return {name: (low[name], high[name]) for name in low}

    @cached_property
    @np.errstate(all="ignore")
    def _in_flat(self) -> Bools:
        squares = self.root**2
        return (squares * self.flat[..., None, :]).sum(-1) > 1e-8 * squares.sum(-1)

    @cached_property
    @np.errstate(all="ignore")
    def _errors(self) -> Floats:
        errors = np.sqrt((self.root**2 * ~self.flat[..., None, :]).sum(-1))
        errors[self.at_bound | self._in_flat | np.isnan(self.values)] = np.nan
        errors.flags.writeable = False
        return errors

    @np.errstate(all="ignore")
    def _limits(self, level: float) -> list[Floats]:
        lower, upper, values = self.elements.lower, self.elements.upper, self.values
        over, under, width = values - lower, upper - values, upper - lower
        limits = []
        for shift in np.multiply.outer(
            [-1, 1], ndtri(0.5 + checked_level(level) / 2) * self._errors
        ):
            odds = logit(over / width) + shift * width / (over * under)
            limit = np.where(
                np.isfinite(upper), upper - under * np.exp(-shift / under), values + shift
            )
            limit = np.where(np.isfinite(lower), lower + over * np.exp(shift / over), limit)
            limit = np.where(np.isfinite(width), lower + width * expit(odds), limit)
            limits.append(np.where(shift == 0, values, limit))
        return limits


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """One fit."""

    nll: float
    status: Status
    steps: int

    @property
    def on_bound(self) -> tuple[str, ...]:
        return self.elements.named(self.at_bound)

    @property
    def unidentified(self) -> tuple[str, ...]:
        return self.elements.named(self._in_flat)

    @property
    def message(self) -> str:
        """The status, the parameters that it concerns, and its remedy."""
        names = {Status.BOUNDARY: self.on_bound, Status.UNIDENTIFIED: self.unidentified}
        which = ", ".join(names.get(self.status, ()))
        return f"{self.status}{f' ({which})' if which else ''}: {self.status.remedy}"

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates on their natural scale; NaN where the standard error is."""
        root = np.where(np.isnan(self._errors)[:, None], np.nan, self.root * ~self.flat)
        return pd.DataFrame(root @ root.T, self.elements.labels, self.elements.labels)

    @property
    def optima(self) -> tuple[Optimum, ...]:
        """The distinct optima, told apart by nll, best first. Only the fit's was checked."""
        return tuple(
            Optimum(float(nll), int(starts), bool(degenerate), self.elements.split(values))
            for _, nll, starts, degenerate, values in zip(*self.found, strict=True)
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each element: estimate, standard error and Wald limits."""
        lower, upper = self._limits(level)
        columns = {"estimate": self.values, "se": self._errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.elements.labels)

    def derive(self, function: Callable[[Any], Any], *, bounds: Bounds | None = None) -> "Fit":
        """The same fit in terms of other quantities, with errors by the delta method.

        `function(p)` returns a dict of arrays, or one array, which is named `value`. `bounds`
        gives the range of any that have one, for their intervals.
        """
        return self.as_batch().derive(function, bounds=bounds)[0]

    def as_batch(self) -> "BatchFit":
        """A batch of this one fit."""
        stacked = {name: np.asarray(getattr(self, name))[None] for name in _BY_SERIES}
        stacked["status"] = np.array([self.status], object)
        return BatchFit(
            n_parameters=self.n_parameters, elements=self.elements, found=self.found, **stacked
        )

    def _parts(self) -> list[object]:
        return [f"nll {self.nll:.4f}, {self.n_parameters} parameters", self.message, self.table()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchFit(Result):
    """Many fits. `batch[k]` is the k-th as a `Fit`."""

    def __len__(self) -> int:
        return len(self.nll)

    def __iter__(self) -> Iterator[Fit]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, k: int) -> Fit:
        k = range(len(self))[k]
        own: Any = slice(*np.searchsorted(self.found.series, [k, k + 1]))
        found = Optima._make(field[own] for field in self.found)
        one = {name: getattr(self, name)[k] for name in _BY_SERIES}
        one |= {"nll": float(one["nll"]), "steps": int(one["steps"])}
        return Fit(
            n_parameters=self.n_parameters,
            elements=self.elements,
            found=found._replace(series=found.series - k),
            **one,
        )

    @property
    def is_maximum(self) -> Bools:
        """Which fits can be compared by their likelihood."""
        return np.array([status.is_maximum for status in self.status])

    def counts(self) -> dict[Status, int]:
        """How many fits ended with each status that occurs."""
        tally = Counter(self.status)
        return {status: tally[status] for status in Status if tally[status]}

    def derive(
        self, function: Callable[..., Any], data: Tree = None, *, bounds: Bounds | None = None
    ) -> Self:
        """As `Fit.derive`, for every fit. With `data`, a row a fit, call `function(p, data)`."""
        if data is not None and batch_size(data := as_arrays(data)) != len(self):
            raise InputError(f"data has {batch_size(data)} rows, and there are {len(self)} fits.")
        delta = Delta(function, self.elements, self.n_parameters, data, bounds or {})
        values, root, leans = delta(self.values, np.arange(len(self)), self.root, self.at_bound)
        elements = delta.elements
        # What only values on their bounds determine has no error either.
        limit = (values == elements.lower) | (values == elements.upper)
        pinned = leans & (limit | (root == 0).all(2))
        points = values[self.found.series]
        other = (self.found.values != self.values[self.found.series]).any(1)
        if other.any():
            points[other] = delta.values(self.found.values[other], self.found.series[other])
        return replace(
            self,
            elements=elements,
            values=values,
            at_bound=pinned,
            root=root,
            found=self.found._replace(values=points),
        )

    def _parts(self) -> list[object]:
        return [f"{len(self)} fits: " + ", ".join(f"{n} {s}" for s, n in self.counts().items())]


_BY_SERIES = ("nll", "status", "steps", "values", "at_bound", "root", "flat")


def concatenate(parts: list[BatchFit]) -> BatchFit:
    firsts = np.cumsum([0, *map(len, parts)])
    found = [
        p.found._replace(series=p.found.series + k) for p, k in zip(parts, firsts, strict=False)
    ]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_SERIES
    }
    return replace(parts[0], found=Optima(*map(np.concatenate, zip(*found, strict=True))), **joined)
