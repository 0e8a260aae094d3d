"""What a fit returns. One fit and a batch share their fields; a batch's have a leading axis."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.likelihood.data import as_arrays, batch_size
from hmjax.core.results import random_effects as derived
from hmjax.core.results.consistency import Consistency, Simulator, check_consistency
from hmjax.core.results.delta import Bounds, Delta
from hmjax.core.results.estimates import Optima, Optimum, Result
from hmjax.core.results.origin import Origin
from hmjax.core.results.residuals import one_step_residuals
from hmjax.core.search.status import Status
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.core.results.profile import Limits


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
        return self.elements.named(self._in_flat & ~self.is_random)

    @property
    def message(self) -> str:
        """The status, the parameters that it concerns, and its remedy."""
        names = {Status.BOUNDARY: self.on_bound, Status.UNIDENTIFIED: self.unidentified}
        which = ", ".join(names.get(self.status, ()))
        return (
            f"{self.status}{f' ({which})' if which else ''}: {self.trouble or self.status.remedy}"
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """On the natural scale, without the random effects; NaN where the standard error is."""
        shown = np.flatnonzero(~self.is_random)
        root = np.where(np.isnan(self._errors)[:, None], np.nan, self.root * ~self.flat)[shown]
        matrix, labels = root @ root.T, [self.elements.labels[k] for k in shown]
        if len(own := np.flatnonzero(self.scatter[shown] > 0)):
            matrix[np.ix_(own, own)] += derived.scatter_between(self._origin, self.elements, own)
        return pd.DataFrame(matrix, labels, labels)

    @property
    def joint_precision(self) -> derived.JointPrecision:
        """The sparse inverse covariance of all that was estimated, random effects included.

        It leaves out what is fixed, on a bound, or set by the other elements.
        """
        origin = self._origin
        if origin.derivation.steps or self.status not in (Status.CONVERGED, Status.BOUNDARY):
            raise InputError(
                "A joint precision needs a converged fit of the parameters themselves."
            )
        return derived.joint_precision(origin, self.root, self._errors)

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

    def derive(
        self,
        function: Callable[[Any], Any],
        *,
        bounds: Bounds | None = None,
        bias_correct: bool = False,
    ) -> "Fit":
        """The same fit in terms of other quantities, with errors by the delta method.

        `function(p)` returns a dict of arrays, or one array, which is named `value`. `bounds`
        gives the range of any that have one, for their intervals. With `bias_correct`, an estimate
        is the mean over the random effects, by the epsilon method, and not the value at their mode.
        """
        return self.as_batch().derive(function, bounds=bounds, bias_correct=bias_correct)[0]

    def profile_intervals(
        self, names: Iterable[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood limits. An open end is the end of the range: the data set no limit."""
        which, limits = self._profiled(names, level, np.inf)
        value, is_open = limits.value[0].T, limits.open[0].T
        columns = {"estimate": self.values[which], "lower": value[0], "upper": value[1]}
        columns |= {"lower_open": is_open[0], "upper_open": is_open[1]}
        return pd.DataFrame(columns, [self.elements.labels[k] for k in which])

    def profile(self, names: Iterable[str] | None = None, level: float = 0.99) -> pd.DataFrame:
        """Points of each element's profile likelihood, out to `level`: its name, value and nll."""
        which, limits = self._profiled(names, level, 0.4)
        frames = [
            pd.DataFrame([[self.values[k], self.nll], *own.reshape(-1, 2)], None, ["value", "nll"])
            for k, own in zip(which, limits.points[0], strict=True)
        ]
        labels = [self.elements.labels[k] for k in which]
        named = pd.concat(
            [f.dropna().sort_values("value") for f in frames], keys=labels, names=["name"]
        )
        return named.reset_index("name").reset_index(drop=True)

    @property
    def _worth_a_profile(self) -> list[str]:
        return [n for n, span in self.elements.slices.items() if not self.scatter[span].any()]

    def _profiled(
        self, names: Iterable[str] | None, level: float, stride: float
    ) -> tuple[Ints, "Limits"]:
        from hmjax.core.results.profile import (
            profile_limits,  # which fits, and so needs this module
        )

        which = self.elements.places(self._worth_a_profile if names is None else names)
        batch = self.as_batch()
        return which, profile_limits(batch, self._origin, which, self._logarithms, level, stride)

    def one_step_residuals(self, name: str | None = None) -> Floats:
        """Each normal observation in `data[name]` against its forecast from those before it.

        They are independent and standard normal if the model is right. An array of several axes is
        taken row by row. One that is missing, or that nothing before it can forecast, gets NaN.
        """
        return one_step_residuals(self._at_maximum(), name)

    def check_consistency(
        self, simulate: Simulator, replicates: int = 200, *, seed: int = 0
    ) -> Consistency:
        """Is the mean score zero at the estimates, on data simulated from them?

        `simulate(p, random)` draws new random effects, and returns data as `nll` takes them.
        """
        origin = self._at_maximum()
        if origin.derivation.steps:
            raise InputError("Check the fit itself, and not one derived from it.")
        return check_consistency(origin, self._errors, simulate, replicates, seed)

    def _at_maximum(self) -> Origin:
        if not self.status.is_maximum:
            raise InputError(f"That needs a maximum, and the fit is {self.message}")
        return self._origin

    def as_batch(self) -> "BatchFit":
        """A batch of this one fit."""
        stacked: dict[str, Any] = {
            name: np.asarray(getattr(self, name))[None] for name in _BY_SERIES
        }
        stacked["status"] = np.array([self.status], object)
        stacked["trouble"] = np.array([self.trouble], object)
        common = {name: getattr(self, name) for name in _COMMON}
        return BatchFit(found=self.found, origin=self.origin, **common, **stacked)

    def _parts(self) -> list[object]:
        counts = f"{self.n_parameters} parameters"
        if self.is_random.any():
            counts += f", {self.is_random.sum():,} random effects"
        return [f"nll {self.nll:.4f}, {counts}", self.message, self.table()[~self.is_random]]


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
        one |= {name: getattr(self, name) for name in _COMMON}
        origin = self.origin and self.origin.only(k)
        return Fit(found=found._replace(series=found.series - k), origin=origin, **one)

    @property
    def is_maximum(self) -> Bools:
        """Which fits can be compared by their likelihood."""
        return np.array([status.is_maximum for status in self.status])

    def counts(self) -> dict[Status, int]:
        """How many fits ended with each status that occurs."""
        tally = Counter(self.status)
        return {status: tally[status] for status in Status if tally[status]}

    def derive(
        self,
        function: Callable[..., Any],
        data: Tree = None,
        *,
        bounds: Bounds | None = None,
        bias_correct: bool = False,
    ) -> Self:
        """As `Fit.derive`, for every fit. With `data`, a row a fit, call `function(p, data)`."""
        if data is not None and batch_size(data := as_arrays(data)) != len(self):
            raise InputError(f"data has {batch_size(data)} rows, and there are {len(self)} fits.")
        delta = Delta(function, self.elements, self.n_parameters, data, bounds or {})
        values, root, leans = delta(self.values, np.arange(len(self)), self.root, self.at_bound)
        elements = delta.elements
        origin, scatter = self.origin and self.origin.then(function, data), np.zeros(values.shape)
        if self.scatter.any():
            origin = self._origin.then(function, data)
            scatter = derived.scatter_of(origin, elements)
        # What only values on their bounds determine has no error either.
        limit = (values == elements.lower) | (values == elements.upper)
        pinned = leans & (limit | (root == 0).all(2) & (scatter == 0))
        points = values[self.found.series]
        other = (self.found.values != self.values[self.found.series]).any(1)
        if other.any():
            points[other] = delta.values(self.found.values[other], self.found.series[other])
        if bias_correct and origin is not None:
            values = derived.means_of(origin, elements, values, scatter)
        return replace(
            self,
            scatter=scatter,
            is_random=np.zeros(values.shape[1], bool),
            origin=origin,
            elements=elements,
            values=values,
            at_bound=pinned,
            root=root,
            found=self.found._replace(values=points),
        )

    def profile_intervals(self, names: Iterable[str], level: float = 0.95) -> "Limits":
        """Profile-likelihood limits of the named quantities' elements, in order."""
        from hmjax.core.results.profile import profile_limits

        which = self.elements.places(names)
        return profile_limits(self, self._origin, which, self._logarithms, level, np.inf)

    def _parts(self) -> list[object]:
        return [f"{len(self)} fits: " + ", ".join(f"{n} {s}" for s, n in self.counts().items())]


_BY_SERIES = ("nll", "status", "steps", "values", "at_bound", "root", "flat", "scatter", "trouble")
_COMMON = ("n_parameters", "elements", "is_random")


def concatenate(parts: list[BatchFit]) -> BatchFit:
    """The chunks of one problem's series."""
    firsts = np.cumsum([0, *map(len, parts)])
    found = [
        p.found._replace(series=p.found.series + k) for p, k in zip(parts, firsts, strict=False)
    ]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_SERIES
    }
    origins = [part._origin for part in parts]
    points, variance = (
        np.concatenate([getattr(o, n) for o in origins]) for n in ("points", "variance")
    )
    joined["origin"] = Origin(origins[0].problem, points, variance)
    return replace(parts[0], found=Optima(*map(np.concatenate, zip(*found, strict=True))), **joined)
