"""The forecast `regimes`: two Ricker regimes, averaged over their posterior by Gibbs sampling.

Each regime has its own level, density dependence and σ. The errors are AR(1), with one φ. Every
parameter and the path are drawn, so a forecast carries their error, and a regime that was never
seen to end still can. All folds run at once, with the same random numbers, so that a fold's result
does not depend on its batch.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmjax.core.arrays import Bools, Floats, Ints

_WARMUP, _DRAWS, _THINNING = 40, 50, 3
_PHIS = np.array([-0.3, 0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.98])

# Log recruits, less their median, are level + log s − β(s − 1), where s is SSB over its median.
_PRIOR_MEAN = np.array([0.0, 0.7, 0.0, 0.7])
_PRIOR_SD = np.array([1.0, 0.5, 1.0, 0.5])
"""Of the first regime's level and β, and then the second's."""
_PRIOR_YEARS_OF_SIGMA = 3
_PRIOR_SELF_TRANSITIONS, _PRIOR_SHIFTS = 9, 1


class Components(NamedTuple):
    """A mixture of normals for each year to forecast, as (year to forecast, component)."""

    weights: Floats
    means: Floats
    sds: Floats


class _Training(NamedTuple):
    """Each fold's training years, moved up to the front, as (fold, place)."""

    used: Bools
    year: Ints
    gap: Ints
    """The years since the place before. Very many at the first."""
    response: Floats
    """log recruits − log s."""
    crowding: Floats
    """1 − s."""


class _Draw(NamedTuple):
    coefficients: Floats
    """(fold, regime, level and β)."""
    sigma: Floats
    """(fold, regime): of an innovation."""
    phi: Floats
    leaving: Floats
    """(fold, regime): the yearly probability of a shift."""
    path: Ints
    """(fold, place)."""


def regime_forecasts(ssb: Floats, log_recruits: Floats, seed: int) -> Components:
    """For the cells, in order, that have `ssb` and no `log_recruits`.

    Both are (fold, year), relative to the fold's training medians, and NaN where not known.
    """
    data = _training(ssb, log_recruits)
    wanted = np.nonzero(~np.isnan(ssb) & np.isnan(log_recruits))
    typical_variance = _typical_variance(data)
    draw, kept = _first_draw(data, typical_variance), []
    for sweep in range(_WARMUP + _DRAWS * _THINNING):
        # A stream for each use keeps a fold's numbers the same however long the longest is.
        streams = np.random.default_rng([seed, sweep]).spawn(5)
        of_curves, of_sigma, of_phi, of_chain, of_path = streams
        draw = draw._replace(coefficients=_coefficients(data, draw, of_curves))
        errors = _on_path(_errors(data, draw), draw.path)
        draw = draw._replace(sigma=_sigma(data, draw, errors, typical_variance, of_sigma))
        draw = draw._replace(phi=_phi(data, draw, errors, of_phi))
        draw = draw._replace(leaving=_leaving(data, draw.path, of_chain))
        draw = draw._replace(path=_path(data, draw, of_path))
        if sweep >= _WARMUP and (sweep - _WARMUP) % _THINNING == 0:
            kept.append(_forecast(data, draw, wanted, ssb[wanted]))
    weights, means, sds = (np.concatenate(parts, axis=1) for parts in zip(*kept, strict=True))
    return Components(weights / len(kept), means, sds)


def _training(ssb: Floats, log_recruits: Floats) -> _Training:
    known = ~np.isnan(log_recruits)
    year = np.argsort(~known, axis=1, kind="stable")[:, : known.sum(1).max()]
    used = np.take_along_axis(known, year, 1)
    s = np.where(used, np.take_along_axis(ssb, year, 1), 1.0)
    response = np.where(used, np.take_along_axis(log_recruits, year, 1) - np.log(s), 0.0)
    gap = np.where(used, np.diff(year, axis=1, prepend=-10_000), 1)
    return _Training(used, year, gap, response, 1 - s)


def _typical_variance(data: _Training) -> Floats:
    """(fold,): half the mean squared change in log recruits, which sets the scale of σ's prior."""
    changes = np.diff(data.response + np.log(1 - data.crowding), axis=1) * data.used[:, 1:]
    return np.maximum((changes**2).sum(1) / data.used[:, 1:].sum(1) / 2, 1e-4)


def _first_draw(data: _Training, typical_variance: Floats) -> _Draw:
    """The years start in the regime of their side of the median."""
    folds = len(data.used)
    return _Draw(
        coefficients=np.zeros((folds, 2, 2)),
        sigma=np.sqrt(typical_variance)[:, None] * np.ones(2),
        phi=np.zeros(folds),
        leaving=np.full((folds, 2), 0.1),
        path=(data.response + np.log(1 - data.crowding) > 0) * 1,
    )


def _memory(phi: Floats, gap: Ints) -> tuple[Floats, Floats]:
    """The share of an error that is carried across each gap, and the new variance over σ²."""
    carried = phi[:, None] ** gap
    return carried, (1 - carried**2) / (1 - phi[:, None] ** 2)


def _before(array: NDArray[Any]) -> NDArray[Any]:
    """Each place's value at the place before. The first's is never used."""
    return np.roll(array, 1, axis=1)


def _errors(data: _Training, draw: _Draw) -> Floats:
    """(fold, place, regime), from each regime's curve."""
    level, beta = draw.coefficients[:, None, :, 0], draw.coefficients[:, None, :, 1]
    return data.response[..., None] - level - beta * data.crowding[..., None]


def _on_path(by_regime: Floats, path: Ints) -> Floats:
    return np.where(path == 1, by_regime[..., 1], by_regime[..., 0])


def _coefficients(data: _Training, draw: _Draw, random: np.random.Generator) -> Floats:
    """Given the rest, a linear regression with a normal prior."""
    carried, variance = _memory(draw.phi, data.gap)
    first, second = 1 - draw.path, draw.path
    columns = np.stack([first, first * data.crowding, second, second * data.crowding], axis=2)
    scale = data.used / (_on_path(draw.sigma[:, None], draw.path) * np.sqrt(variance))
    design = (columns - carried[..., None] * _before(columns)) * scale[..., None]
    response = (data.response - carried * _before(data.response)) * scale

    cholesky = np.linalg.cholesky(design.mT @ design + np.diag(_PRIOR_SD**-2))
    pull = design.mT @ response[..., None] + (_PRIOR_MEAN / _PRIOR_SD**2)[:, None]
    scores = np.linalg.solve(cholesky, pull) + random.standard_normal((4, 1))
    return np.asarray(np.linalg.solve(cholesky.mT, scores), float).reshape(-1, 2, 2)


def _chi_squared(degrees: Ints, random: np.random.Generator) -> Floats:
    """A draw for each of (fold, kind) `degrees`, from squares that all folds share."""
    squares = random.standard_normal((degrees.max(), degrees.shape[1])) ** 2
    return np.take_along_axis(squares.cumsum(0), degrees - 1, 0)


def _sigma(
    data: _Training, draw: _Draw, errors: Floats, typical: Floats, random: np.random.Generator
) -> Floats:
    carried, variance = _memory(draw.phi, data.gap)
    squares = (errors - carried * _before(errors)) ** 2 / variance
    in_regime = data.used[..., None] & (draw.path[..., None] == np.arange(2))
    total = (squares[..., None] * in_regime).sum(1) + _PRIOR_YEARS_OF_SIGMA * typical[:, None]
    return np.sqrt(total / _chi_squared(in_regime.sum(1) + _PRIOR_YEARS_OF_SIGMA, random))


def _phi(data: _Training, draw: _Draw, errors: Floats, random: np.random.Generator) -> Floats:
    """From its posterior over `_PHIS`, by the largest of log weights plus Gumbel noise."""
    gaps, which = np.unique(data.gap, return_inverse=True)
    carried, variance = _memory(_PHIS, gaps)
    innovations = errors - carried[:, which] * _before(errors)
    precision = _on_path(draw.sigma[:, None], draw.path) ** -2
    terms = innovations**2 * precision / variance[:, which] + np.log(variance)[:, which]
    log_weights = -0.5 * (terms * data.used).sum(2)
    return _PHIS[(log_weights + random.gumbel(size=(len(_PHIS), 1))).argmax(0)]


def _leaving(data: _Training, path: Ints, random: np.random.Generator) -> Floats:
    """From a beta posterior, as a ratio of chi-squares. Only steps of one year are counted."""
    from_regime = (data.used & (data.gap == 1))[..., None] & (_before(path)[..., None] == [0, 1])
    shifts = (from_regime & (path != _before(path))[..., None]).sum(1)
    counts = np.hstack(
        [shifts + _PRIOR_SHIFTS, from_regime.sum(1) - shifts + _PRIOR_SELF_TRANSITIONS]
    )
    for_shifts, for_self_transitions = np.hsplit(_chi_squared(2 * counts, random), 2)
    return for_shifts / (for_shifts + for_self_transitions)


def _transitions(leaving: Floats, years: Ints) -> Floats:
    """(fold, ..., from, to) over (fold, ...) `years`: the long-run shares, and a fading memory."""
    leaving = leaving.reshape(len(leaving), *[1] * (years.ndim - 1), 2)
    long_run = (leaving[..., ::-1] / leaving.sum(-1, keepdims=True))[..., None, :]
    memory = ((1 - leaving.sum(-1)) ** years)[..., None, None]
    return long_run + memory * (np.eye(2) - long_run)


def _path(data: _Training, draw: _Draw, random: np.random.Generator) -> Ints:
    """A path of regimes for each fold, by forward filtering and backward sampling."""
    carried, variance = _memory(draw.phi, data.gap)
    errors = _errors(data, draw)
    innovations = errors[:, :, None] - (carried[..., None] * _before(errors))[..., None]
    sigma = draw.sigma[:, None, None]
    log_density = -0.5 * (innovations / sigma) ** 2 / variance[..., None, None] - np.log(sigma)
    density = np.exp(np.maximum(log_density, -300) * data.used[..., None, None])
    steps = np.moveaxis(_transitions(draw.leaving, data.gap) * density, 0, -1).copy()

    filtered = np.full((2, len(errors)), 0.5)
    for step in steps:  # each becomes the (before, now) filtered probabilities
        step *= filtered[:, None]
        filtered = step[0] + step[1]
        filtered /= filtered[0] + filtered[1]
    came_from_second = steps[:, 1] / (steps[:, 0] + steps[:, 1])

    # Each fold draws from its own last place back, so that padding changes nothing.
    uniform, last = random.random(len(steps)), data.used.sum(1) - 1
    at_last = steps[last, :, :, np.arange(len(last))].sum(1)
    path = np.zeros((len(steps) + 1, len(last)), int)
    for place in range(len(steps) - 1, -1, -1):
        onward = came_from_second[min(place + 1, len(steps) - 1)]
        probability = np.where(path[place + 1] == 1, onward[1], onward[0])
        probability = np.where(place == last, at_last[:, 1] / at_last.sum(1), probability)
        path[place] = uniform[place] < probability
    return path[:-1].T


def _forecast(data: _Training, draw: _Draw, wanted: tuple[Ints, ...], ssb: Floats) -> Components:
    """A component for each regime, given the nearest training year on each side."""
    fold, year = wanted
    following = (data.used[fold] & (data.year[fold] < year[:, None])).sum(1)
    last = data.used.sum(1)[fold] - 1
    before, after = np.maximum(following - 1, 0), np.minimum(following, last)
    since = np.where(following > 0, year - data.year[fold, before], 10_000)
    until = np.where(following <= last, data.year[fold, after] - year, 10_000)

    cell, leaving = np.arange(len(fold)), draw.leaving[fold]
    weights = _transitions(leaving, since)[cell, draw.path[fold, before]]
    weights = weights * _transitions(leaving, until)[cell, :, draw.path[fold, after]]

    errors, phi = _on_path(_errors(data, draw), draw.path), draw.phi[fold]
    back, on = phi**since, phi**until
    unshared = 1 - (back * on) ** 2
    carried = back * (1 - on**2) * errors[fold, before] + on * (1 - back**2) * errors[fold, after]
    variance = (1 - back**2) * (1 - on**2) / unshared / (1 - phi**2)
    level, beta = draw.coefficients[fold, :, 0], draw.coefficients[fold, :, 1]
    return Components(
        weights=weights / weights.sum(1, keepdims=True),
        means=level + beta * (1 - ssb[:, None]) + (np.log(ssb) + carried / unshared)[:, None],
        sds=draw.sigma[fold] * np.sqrt(variance)[:, None],
    )
