"""Blim, as the corner of a hockey stick."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from hmjax.advice.recommended.ensemble import TAILS, Pairs, ensemble_of
from hmjax.advice.recommended.shapes import HOCKEY_STICK
from hmjax.changepoint.shifts import Shift

ERRORS = {"independent": 0.0, "autocorrelated": None}
"""The φ of each fit. ICES fits the first, and the second estimates it."""

_CORNERS = 300


class Corner(NamedTuple):
    """The SSB at the corner of the hockey stick, with its 90% limits."""

    ssb: float
    lower: float
    upper: float


Corners: TypeAlias = dict[str, Corner | None]
"""For each of `ERRORS`. One is None if recruitment rises over all the SSB seen."""


def corners_of(pairs: Pairs, shifts: Sequence[Shift], recurs: bool = False) -> Corners:
    """With a level for each regime."""

    def corner(phi: float | None) -> Corner | None:
        sticks = ensemble_of(pairs, (HOCKEY_STICK,), shifts, phi, _CORNERS, recurs)
        corners = sticks.median_ssb * (1 / sticks.shapes.p["beta"] - 1)
        best = int(sticks.log_likelihood.argmax())
        if best == len(corners) - 1:
            return None
        lower, upper = np.searchsorted(np.cumsum(sticks.chances.sum((0, 1))), TAILS)
        return Corner(corners[best], corners[min(lower, best)], corners[max(upper, best)])

    return {name: corner(phi) for name, phi in ERRORS.items()}


def blended(first: Corners, second: Corners, share: float, highest_ssb: float) -> Corners:
    """Their geometric mean, with this `share` for the second. Limits are those of the likelier too.

    A fit with no corner counts as one at `highest_ssb`. If it is the likelier, there is none.
    """

    def mean(*both: Corner | None) -> Corner | None:
        if (likelier := both[share > 0.5]) is None:
            return None
        logs = np.log([one or [highest_ssb] * 3 for one in both])
        ssb, lower, upper = np.exp([1 - share, share] @ logs)
        return Corner(ssb, min(lower, likelier.lower), max(upper, likelier.upper))

    return {name: mean(first[name], second[name]) for name in first}


def highest(corners: Corners) -> Corner | None:
    """The higher of the `corners`, with limits that hold those of both.

    Where SSB and recruits drift together, autocorrelated errors can explain away a fall in
    recruitment that low SSB caused. The data cannot tell, so this is the cautious choice.
    """
    if not (found := [one for one in corners.values() if one is not None]):
        return None
    ssb, lower, upper = zip(*found, strict=True)
    return Corner(max(ssb), min(lower), max(upper))
