"""Stationary AR(1) errors of variance 1, seen in years that may have gaps between them.

Values g years apart have the correlation φ^g. Arrays have the years first.
"""

import numpy as np

from hmjax.core.arrays import Floats, Ints


def whitened(columns: Floats, phis: Floats, gaps: Ints) -> Floats:
    """(φ, year, column): (year, column) values, with the errors made independent under each φ."""
    carried = (phis[:, None] ** gaps)[..., None]
    white = np.empty((len(phis), *columns.shape))
    white[:, 0], innovations = columns[0], white[:, 1:]
    # In place, since this is much of the time of every test and fit.
    np.multiply(-carried, columns[:-1], out=innovations)
    innovations += columns[1:]
    innovations *= (1 - carried**2) ** -0.5
    return white


def log_jacobian(phis: Floats, gaps: Ints) -> Floats:
    """(φ,): that of `whitened`."""
    return -0.5 * np.log1p(-(phis[:, None] ** (2 * gaps))).sum(1)


def coloured(innovations: Floats, phi: Floats | float, gaps: Ints) -> Floats:
    """The inverse of `whitened`, for (year, ...) innovations and a φ that broadcasts with `...`."""
    errors = np.empty(
        (len(innovations), *np.broadcast_shapes(innovations.shape[1:], np.shape(phi)))
    )
    errors[0] = innovations[0]
    carried = {gap: np.asarray(phi) ** gap for gap in set(gaps.tolist())}
    fresh = {gap: np.sqrt(1 - share**2) for gap, share in carried.items()}
    for year, gap in enumerate(gaps.tolist(), 1):
        errors[year] = carried[gap] * errors[year - 1] + fresh[gap] * innovations[year]
    return errors


def bridge(years: Ints, wanted: Ints, phis: Floats) -> tuple[Floats, Floats]:
    """How the errors in `years` forecast those of the `wanted` years, which are not among them.

    Gives (φ, wanted, year) weights, and the (φ, wanted) variance that is left. Only the nearest
    year on each side counts.
    """
    following = np.searchsorted(years, wanted)
    before, after = np.maximum(following - 1, 0), np.minimum(following, len(years) - 1)
    to_before = np.where(following > 0, phis[:, None] ** np.abs(wanted - years[before]), 0.0)
    to_after = np.where(following < len(years), phis[:, None] ** np.abs(years[after] - wanted), 0.0)

    unshared = 1 - (to_before * to_after) ** 2
    weights = np.zeros((len(phis), len(wanted), len(years)))
    each = np.arange(len(wanted))
    weights[:, each, before] += to_before * (1 - to_after**2) / unshared
    weights[:, each, after] += to_after * (1 - to_before**2) / unshared
    return weights, (1 - to_before**2) * (1 - to_after**2) / unshared
