"""A stock's log recruits and their curves, for the outlook and the change-point test."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hmjax.changepoint.null import likeliest_curve
from hmjax.changepoint.pooling import year_effects
from hmjax.changepoint.series import LASTING_YEARS, Subject, YearlySeries
from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.errors import listed
from hmjax.fisheries.recruitment.curves import CurveShape
from hmjax.fisheries.recruitment.emission import BuiltIn, RecruitmentEmission
from hmjax.io.tables.rows import spans
from hmjax.markov.rows import Rows, constants, covariate, take

PRODUCTIVITY = Subject("productivity", "recruits at the same SSB")
ALL_EXACT = "The data lie on an exact curve, so these limits say nothing of the real variance."

_EXACT_SD = 0.005
"""Of log recruits about a curve: about what rounding to three figures leaves."""
_EXACT_SD_OVERALL = 0.01
_EXACT_RUN = 10
"""Fewer years than this can lie on a curve by chance."""
_CLEARLY_AGAINST = 1 / 3
"""Of the largest part that a stock has in their common pattern."""


def shape_curves(shape: CurveShape, ssb: Floats, fineness: int = 3) -> Floats:
    """(curve, year) log recruits, less their level, at SSB over its median."""
    p = {name: values[:, None] for name, values in shape_grid(shape, fineness).items()}
    return shape.log_relative(p, ssb, np)


def shape_grid(shape: CurveShape, fineness: int) -> dict[str, Floats]:
    """Working parameters: those of the curve's grid and of its bounds, `fineness` times as many."""
    axes = {}
    for name, grid in shape.grid.items():
        parameter = shape.parameters[name]
        upper = float(parameter.upper) if np.isfinite(parameter.upper) else 2 * grid[-1]
        knots = [float(parameter.lower), *grid, upper]
        steps = max(1, fineness // len(shape.grid)) * (len(knots) - 1)
        axes[name] = np.interp(np.linspace(0, 1, steps + 1), np.linspace(0, 1, len(knots)), knots)
    return dict(zip(axes, np.array([*product(*axes.values())]).T, strict=True))


def stock_series(
    emission: RecruitmentEmission, rows: Rows, places: Ints, fitted: Named | None, fineness: int
) -> YearlySeries:
    """One stock's `rows`, in the years at these `places`.

    A user's curve has no grid. It is taken as linear in its parameters, about those `fitted`.
    """
    ssb = rows["ssb"][0, places]
    design = [np.ones(len(places)), *(rows[covariate(n)][0, places] for n in emission.covariates)]
    if isinstance(emission, BuiltIn):
        curves = shape_curves(emission.shape, ssb, fineness)
    else:
        assert fitted is not None
        curve, slopes = _linearised(emission, fitted, take(constants(rows), 0) | {"ssb": ssb})
        curves, design = curve[None], design + slopes
    return YearlySeries(
        years=rows["first_year"][0] + places,
        values=rows["log_recruits"][0, places] + rows["log_unit"][0],
        curves=curves,
        design=_independent(np.column_stack(design)),
        subject=PRODUCTIVITY,
    )


def _linearised(
    emission: RecruitmentEmission, p: Named, data: Named
) -> tuple[Floats, list[Floats]]:
    """(year,) log recruits, and their slope in each parameter that is free."""

    def curve_at(values: Named) -> Floats:
        return np.asarray(emission.curve_at(values, data)) + 0 * data["ssb"]

    curve, slopes = curve_at(p), []
    for name, declared in emission.curve_parameters().items():
        if declared.index >= 0:
            small = 1e-6 * (np.abs(p[name]) + np.abs(declared.start) or 1.0)
            step = np.where(p[name] + small > declared.upper, -small, small)
            slopes.append((curve_at({**p, name: p[name] + step}) - curve) / step)
    return curve, slopes


def _independent(design: Floats) -> Floats:
    """Without the columns that follow from earlier ones, as a curve's own level does."""
    kept = design[:, :0]
    for column in design.T:
        left = column - kept @ np.linalg.lstsq(kept, column)[0]
        if np.linalg.norm(left) > 1e-5 * np.linalg.norm(column):
            kept = np.column_stack([kept, column / np.abs(column).max()])
    return kept


def without_exact_years(series: YearlySeries, ssb: Floats) -> YearlySeries:
    """Leave out long spans of years that lie on a curve: an assessment filled those in.

    If all lie on one curve, the series is marked as exact. If all lie on several, none is left out.
    """
    if len(series) >= _EXACT_RUN and _sd_about_a_curve(ssb, series.values) < _EXACT_SD_OVERALL:
        return replace(series, is_exact=True)
    if (is_estimated := estimated_years(ssb, series.values)).all():
        return series
    note = (
        f"This leaves out {spans(series.years[~is_estimated])}, which lie on an exact curve, and "
        "so are an assessment model's output and not estimates."
    )
    kept = series.part(np.flatnonzero(is_estimated))
    if np.linalg.matrix_rank(kept.design) < kept.design.shape[1]:
        return series  # a covariate varies only in those years
    return replace(kept, notes=(note,))


def estimated_years(ssb: Floats, log_recruits: Floats) -> Bools:
    """(year,): False in long spans that lie on a curve, so long as enough other years are left."""
    every_year = np.ones(len(ssb), bool)
    if len(ssb) < _EXACT_RUN or _sd_about_a_curve(ssb, log_recruits) < _EXACT_SD_OVERALL:
        return every_year
    windows = (sliding_window_view(array, _EXACT_RUN) for array in (ssb, log_recruits))
    is_exact = np.convolve(_sd_about_a_curve(*windows) < _EXACT_SD, np.ones(_EXACT_RUN)) > 0
    others = log_recruits[~is_exact]
    is_rounded = len(np.unique(others)) < len(others) / 2  # which makes equal values by itself
    return every_year if len(others) < 2 * LASTING_YEARS or is_rounded else ~is_exact


def _sd_about_a_curve(ssb: Floats, log_recruits: Floats) -> Floats:
    """Along the last axis. Beverton-Holt makes S/R a straight line in S, and Ricker log(S/R)."""
    log_ratio = np.log(ssb) - (log_recruits - log_recruits.mean(-1, keepdims=True))
    ratio = np.exp(log_ratio)
    misfits = _about_a_line(ssb, ratio) / ratio, _about_a_line(ssb, log_ratio)
    return np.sqrt(np.mean(np.square(misfits), -1)).min(0)


def _about_a_line(x: Floats, y: Floats) -> Floats:
    """The residuals of y from its least-squares line in x, along the last axis."""
    x, y = x - x.mean(-1, keepdims=True), y - y.mean(-1, keepdims=True)
    slope = (x * y).sum(-1, keepdims=True) / ((x * x).sum(-1, keepdims=True) + 1e-300)
    return y - slope * x


def shared_series(members: Sequence[YearlySeries], names: Sequence[str]) -> YearlySeries:
    """What stocks have in common: the mean of their residuals, each from its own curve.

    A stock that moves against most is turned over, since regimes may suit one and not another.
    """
    years = np.unique(np.concatenate([member.years for member in members]))
    seen = np.array([np.isin(years, member.years) for member in members]).T
    table = np.zeros(seen.shape)
    for k, member in enumerate(members):
        deviations = member.values - member.curves[likeliest_curve(member)]
        fit = member.design @ np.linalg.lstsq(member.design, deviations)[0]
        table[seen[:, k], k] = deviations - fit
    loadings = np.linalg.eigh(table.T @ table).eigenvectors[:, -1]
    loadings = loadings * np.sign(loadings.sum() or 1) / np.abs(loadings).max()
    signs = np.where(loadings < -_CLEARLY_AGAINST, -1, 1)

    measure = f"the mean of {len(members)} stocks' {PRODUCTIVITY.measure}"
    if opposite := [name for name, sign in zip(names, signs, strict=True) if sign < 0]:
        measure += f" (inverted for {listed(opposite)}, as moving the other way)"
    counts = seen.sum(1)
    note = (
        f"Some years lack some stocks. The last {LASTING_YEARS} have "
        f"{', '.join(map(str, counts[-LASTING_YEARS:]))} of them, and the fewest is {counts.min()}."
    )
    return YearlySeries(
        notes=() if seen.all() else (note,),
        years=years,
        values=year_effects(table * signs, seen).of_year,
        curves=np.zeros((1, len(years))),
        design=np.ones((len(years), 1)),
        subject=Subject(PRODUCTIVITY.name, measure),
        is_exact=all(member.is_exact for member in members),
    )
