"""A distribution that is known only where its log density has been tried, up to a constant.

Values are tried outward until the density is negligible, and then where the gaps matter most.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.errors import InputError

_NEGLIGIBLE = 14.0
"""In log density, under the peak and under what was seen."""
_MOST_TRIED, _A_ROUND = 40, 8
_FINE = 16
_MOST_COUNTS = 20_000
"""A wider distribution of counts is summed as if it were continuous."""


class Support(NamedTuple):
    """The values that an observation can take, and a scale on which their log density is smooth."""

    name: str
    to_scale: Callable[[Floats], Floats]
    from_scale: Callable[[Floats], Floats]
    lowest: float = -np.inf
    """On that scale."""

    def check(self, name: str, values: Floats) -> None:
        """Refuse observations that it cannot hold."""
        is_whole = self.name != "counts" or not (values % 1).any()
        if not len(values) or not is_whole or (self.name != "real" and values.min() < 0):
            raise InputError(f"{name} has no values, or some that are not {self.name}.")


SUPPORTS = {
    "counts": Support("counts", np.sqrt, lambda roots: np.round(roots**2), 0.0),
    "positive": Support("positive", np.log, np.exp),
    "real": Support("real", np.asarray, np.asarray),
}
"""A positive observation may be 0 too, with the probability that the likelihood gives it."""


class PredictiveCurve:
    """The forecast of one observation, `seen`. `others` show how widely to look."""

    def __init__(self, support: Support, seen: float, others: Floats) -> None:
        self._support, self._seen, self._tried = support, seen, dict[float, float]()
        self._has_atom = support.name == "positive" and bool((others == 0).any())
        usual = support.to_scale(others[others > 0] if support.name == "positive" else others)
        is_atom = self._has_atom and seen == 0
        self._centre = np.median(usual) if is_atom else float(support.to_scale(np.array(seen)))
        self._reach = float(np.std(usual)) or 1.0

    def wanted(self) -> Floats:
        """The values to try next. There are none once enough are known."""
        if not self._tried:
            values = self._new(self._centre + self._reach * np.array([-2, -1, -0.3, 0.3, 1, 2]))
            return np.unique([*values, self._seen, *[0.0] * self._has_atom])
        places, logs = self._known()
        if not np.isfinite(logs).any():
            return np.empty(0)
        width = max(np.ptp(places), self._reach)
        outward = [
            places[end] + (2 * end + 1) * -width * np.array([0.3, 1]) for end in self._open()
        ]
        # A gap matters by its width, and by the density at its higher end.
        higher = np.maximum(logs[1:], logs[:-1]) - logs.max()
        is_edge = np.isinf(logs[1:]) != np.isinf(logs[:-1])
        urgency = np.diff(places) * np.exp(higher / 6) * np.where(is_edge, 100, 1)
        middles = (places[1:] + places[:-1])[np.argsort(-urgency)] / 2
        room = _A_ROUND if len(places) < _MOST_TRIED or is_edge.any() else 0
        return np.concatenate([*map(self._new, outward), self._new(middles)[:room]])

    def add(self, values: Floats, log_densities: Floats) -> None:
        """NaN counts as impossible."""
        self._tried |= zip(
            values, np.nan_to_num(log_densities, nan=-np.inf, neginf=-np.inf), strict=True
        )

    def probabilities(self) -> tuple[float, float, float]:
        """Of less than what was seen, of just that, and of more. NaN if there is no forecast."""
        from scipy.interpolate import CubicSpline  # slow to import

        places, logs = (known[np.isfinite(self._known()[1])] for known in self._known())
        if len(places) < 2 or self._open() or not np.isfinite(self._tried[self._seen]):
            return np.nan, np.nan, np.nan
        peak = max(logs.max(), self._tried[0.0] if self._has_atom else -np.inf)
        spline = CubicSpline(places, np.maximum(logs, self._floor - 4 * _NEGLIGIBLE) - peak)
        ends = self._support.from_scale(places[[0, -1]])
        if self._support.name == "counts" and np.ptp(ends) <= _MOST_COUNTS:
            values = np.arange(ends[0], ends[1] + 1)
            masses = np.exp(spline(np.sqrt(values)))
        else:
            edges = np.interp(
                np.arange(_FINE * (len(places) - 1) + 1) / _FINE, np.arange(len(places)), places
            )
            middles = (edges[1:] + edges[:-1]) / 2
            masses, values = (
                np.exp(spline(middles)) * np.diff(edges),
                self._support.from_scale(middles),
            )
            masses *= 2 * middles if self._support.name == "counts" else 1
        if self._has_atom:
            values, masses = (
                np.append(values, 0.0),
                np.append(masses, np.exp(self._tried[0.0] - peak)),
            )
        sides = np.bincount(np.sign(values - self._seen).astype(int) + 1, masses, 3) / masses.sum()
        return sides[0], sides[1], sides[2]

    def _known(self) -> tuple[Floats, Floats]:
        """The places on the scale, rising, and the log density on that scale. An atom is apart."""
        values = np.array(
            sorted(one for one in self._tried if one or self._support.name != "positive")
        )
        places, logs = (
            self._support.to_scale(values),
            np.array([self._tried[one] for one in values]),
        )
        return places, logs + places * (self._support.name == "positive")

    @property
    def _floor(self) -> float:
        places, logs = self._known()
        at_centre = logs[np.abs(places - self._centre).argmin()]
        return float(min(logs.max() - _NEGLIGIBLE, max(at_centre - 6, logs.max() - 60)))

    def _open(self) -> list[int]:
        """The ends, as 0 and −1, beyond which there may be more."""
        places, logs = self._known()
        is_lowest = places[0] <= max(
            self._support.lowest, -600 if self._support.name == "positive" else -np.inf
        )
        return [end for end in (0, -1) if logs[end] > self._floor and not (end == 0 and is_lowest)]

    def _new(self, places: Floats) -> Floats:
        """The values at these places that are possible and untried, in their order."""
        bounds = (-700, 700) if self._support.name == "positive" else (self._support.lowest, None)
        values = self._support.from_scale(np.clip(places, *bounds))
        return np.array([one for one in dict.fromkeys(values) if one not in self._tried])
