"""Where a `Model`'s search begins: rough linear predictors, from the response alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Floats, Tree
from hmjax.errors import InputError
from hmjax.regression.families import (
    DISPERSION,
    FROM_ZERO,
    IDENTITY,
    LOG,
    LOGIT,
    MEAN,
    SUCCESSES,
    ZERO,
    Link,
    Responses,
)

_DISPERSIONS = np.array(sorted(range(-30, 31, 2), key=abs), float)
"""The logarithms that `best_dispersion` tries, about the first guess."""
_AS_GOOD = 2.0


class Rough(NamedTuple):
    """A part's (row,) linear predictor, roughly, and the size of a change in it that matters."""

    guess: Floats
    unit: float


def rough_predictors(
    link: Link, responses: Responses, y: Floats, trials: Floats, design: Tree
) -> dict[str, Rough]:
    """By part. `design` is that of the mean."""
    guess, ones = _on_link_scale(link, responses, y, trials), np.ones(len(y))
    spread = float(np.sqrt(np.mean((guess - least_squares(design, guess)) ** 2)))
    if not responses.is_discrete and spread <= 1e-13 * np.abs(guess).max():
        raise InputError("The fixed terms fit the response exactly, so it has no dispersion.")
    if link is IDENTITY:
        dispersion = np.log(spread := spread or 1.0)
    elif responses is FROM_ZERO:  # a Tweedie's has the units of the mean to the power 2 − p
        dispersion = guess.mean() / 2
    else:
        dispersion = 0.0 if responses.is_discrete else max(0.0, -2 * np.log(spread))
    return {
        MEAN: Rough(guess, spread if link is IDENTITY else 1.0),
        DISPERSION: Rough(dispersion * ones, 1.0),
        ZERO: Rough(-ones, 1.0),
    }


def least_squares(design: Tree, guess: Floats) -> Floats:
    """The linear predictor nearest to `guess` that the offset and the fixed terms can give."""
    orthogonal = np.linalg.qr(design.get("fixed", np.empty((len(guess), 0))))[0]
    return design["offset"] + orthogonal @ (orthogonal.T @ (guess - design["offset"]))


def best_dispersion(first: Rough, logpdf: Callable[[Floats], Floats]) -> Rough:
    """For a family whose dispersion may mean anything: the nearest that is about the best.

    `logpdf` takes (row,) logarithms. The very best may lie far out on a plateau.
    """
    tried = first.guess + _DISPERSIONS[:, None]
    totals = np.array([logpdf(one).sum() for one in tried])
    totals[np.isnan(totals)] = -np.inf
    return first._replace(guess=tried[np.argmax(totals >= totals.max() - _AS_GOOD)])


def _on_link_scale(link: Link, responses: Responses, y: Floats, trials: Floats) -> Floats:
    if link is IDENTITY:
        return y
    if responses is SUCCESSES:
        return LOGIT.of((y + 0.5) / (trials + 1))
    if responses.is_discrete:
        return np.log((abs(y) + abs(y).mean() + 1 / len(y)) / 2) if link is LOG else 0 * y
    is_inside = (y > 0) & ((y < 1) | (link is LOG))
    if not is_inside.any():
        inside = "above 0" if link is LOG else "between 0 and 1"
        raise InputError(f"No response is {inside}, so its mean cannot be estimated.")
    return link.of(np.where(is_inside, y, y[is_inside].mean()))
