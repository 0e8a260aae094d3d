"""The rival models of recruitment. Each fits all folds in one batch, and forecasts log recruits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from hmjax import defaults
from hmjax.changepoint.averaged import averaged
from hmjax.changepoint.mixture import Mixture
from hmjax.changepoint.series import YearlySeries
from hmjax.core.arrays import Floats, Ints
from hmjax.core.optimise.status import Status
from hmjax.core.results.fit import BatchFit
from hmjax.fisheries.cusp import density as cusp_density
from hmjax.fisheries.cusp import likelihood as cusp_likelihood
from hmjax.fisheries.cusp.model import nearest_state
from hmjax.fisheries.edm import neighbours
from hmjax.fisheries.edm.neighbours import lagged, scores
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.fisheries.recruitment.emission import RecruitmentEmission
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.fisheries.recruitment.time_varying import TimeVaryingRicker
from hmjax.fisheries.recruitment.yearly import PRODUCTIVITY, shape_curves, without_exact_years
from hmjax.markov.rows import Rows, covariate, take
from hmjax.outlook.model import OutlookModel
from hmjax.studies.skill.climate import climate_effect
from hmjax.studies.skill.folds import Folds
from hmjax.studies.skill.regime_average import regime_forecasts

Note = Callable[[float], None]
Cells = tuple[Ints, Ints]
Rival = Callable[[Folds, Note], "Forecasts"]

WITH_CLIMATE = "-climate"
"""Ends the name of a model that has the covariate."""

_MOST_DELAYS = 3
_AS_NORMAL = 1e8
"""Degrees of freedom."""
_NEIGHBOUR_CELLS = 2_000_000


@dataclass(frozen=True)
class Forecasts:
    """What one model forecasts in all the folds."""

    value: Floats
    """(fold, year): the forecasts of log recruits."""
    log_density: Callable[[Cells, Floats], Floats] | None = None
    """From (fold, year) places and the log recruits seen there to their log density."""
    status: Any = Status.CONVERGED
    """The status of each fold's fit, or one for all."""
    chosen: Any = ""
    """The name of the covariate's lag or the embedding, by fold or by fold and year."""


def _mixture(weights: Floats, means: Floats, sds: Floats, *more: Any) -> Forecasts:
    """Forecasts that are mixtures of normals, from (fold, year, component) arrays."""
    weights, means, sds = np.broadcast_arrays(weights, means, np.maximum(sds, 0.01))

    def log_density(cells: Cells, y: Floats) -> Floats:
        each = -0.5 * ((y[:, None] - means[cells]) / sds[cells]) ** 2 - np.log(sds[cells])
        return logsumexp(each, 1, weights[cells]) - 0.5 * np.log(2 * np.pi)

    return Forecasts((weights * means).sum(2), log_density, *more)


def mean(folds: Folds, note: Note) -> Forecasts:
    """The mean and standard deviation of the training years' log recruits."""
    own, whole = folds.log_recruits[..., None], np.ones((*folds.ssb.shape, 1))
    return _mixture(
        whole, np.nanmean(own, 1, keepdims=True), np.nanstd(own, 1, ddof=1, keepdims=True)
    )


def last_year(folds: Folds, note: Note) -> Forecasts:
    """A random walk. With no earlier value, the mean."""
    (last, gap), own = folds.last, folds.log_recruits
    variance = np.nanmean((own - last) ** 2 / gap, 1, keepdims=True) * gap
    value = np.where(np.isnan(last), np.nanmean(own, 1, keepdims=True), last)
    variance = np.where(np.isnan(last), np.nanvar(own, 1, ddof=1, keepdims=True), variance)
    return _mixture(np.ones(1), value[..., None], np.sqrt(variance)[..., None])


def _ricker(with_climate: bool, folds: Folds, note: Note) -> Forecasts:
    """One curve. With climate, each fold takes the covariate and lag that fit it best."""
    model = Recruitment("ricker", 1, covariates=["climate"] * with_climate)
    tries = len(folds.names) if with_climate else 1
    rows = take(folds.rows, np.tile(np.arange(len(folds.ssb)), tries))
    if with_climate:
        rows[covariate("climate")] = np.concatenate(_climates(folds))
    found = model.search(rows, starts=model.bootstrap_starts, seed=folds.seed, progress=note)
    best = _best(found, tries)
    p, rows = take(found.estimates, best), take(rows, best)
    data = {name: a[..., None] for name, a in rows.items() if a.ndim > 1}
    data["ssb"] = (folds.ssb / rows["median_ssb"][:, None])[..., None]
    assert isinstance(model.emission, RecruitmentEmission)
    means = model.emission.mean(take(p, np.s_[:, None]), data, np) + rows["log_unit"][:, None, None]
    chosen = np.array(folds.names)[best // len(best)] if with_climate else ""
    return _mixture(np.ones(1), means, p["sigma"][:, None], found.status[best], chosen)


def regimes(folds: Folds, note: Note) -> Forecasts:
    """Two Ricker regimes with AR(1) errors, averaged over their posterior."""
    log_unit = folds.rows["log_unit"][:, None]
    relative_ssb = folds.ssb / folds.rows["median_ssb"][:, None]
    weights, means, sds = regime_forecasts(relative_ssb, folds.log_recruits - log_unit, folds.seed)
    fold, _ = np.nonzero(folds.wanted)
    pieces = zip(weights, means + log_unit[fold], sds, strict=True)
    return _of_mixtures(
        folds, [Mixture.of(np.log(w), mean, sd, _AS_NORMAL) for w, mean, sd in pieces]
    )


def _outlook(known: YearlySeries, wanted: YearlySeries) -> list[Mixture]:
    return OutlookModel.of(known).forecast(wanted)


def _on_a_grid(
    forecast: Callable[[YearlySeries, YearlySeries], list[Mixture]], folds: Folds, note: Note
) -> Forecasts:
    """A `forecast` from each fold's years, about a Beverton-Holt curve of any shape."""
    mixtures = []
    for fold, (train, wanted) in enumerate(zip(folds.train, folds.wanted, strict=True)):
        years = np.flatnonzero(train | wanted)
        relative_ssb = folds.ssb[fold, years] / folds.rows["median_ssb"][fold]
        whole = YearlySeries(
            years=years,
            values=folds.log_recruits[fold, years],
            curves=shape_curves(CURVES[defaults.CURVE], relative_ssb, fineness=1),
            design=np.ones((len(years), 1)),
            subject=PRODUCTIVITY,
        )
        known, unknown = (whole.part(np.flatnonzero(which[years])) for which in (train, wanted))
        known = without_exact_years(known, relative_ssb[train[years]])
        mixtures += forecast(known, unknown)
        note((fold + 1) / len(folds.ssb))
    return _of_mixtures(folds, mixtures)


def _of_mixtures(folds: Folds, mixtures: Sequence[Mixture]) -> Forecasts:
    """Forecasts from a mixture for each year to forecast, by fold and then by year."""
    value, number = np.full(folds.ssb.shape, np.nan), np.zeros(folds.ssb.shape, int)
    value[folds.wanted] = [mixture.mean for mixture in mixtures]
    number[folds.wanted] = np.arange(len(mixtures))

    def log_density(cells: Cells, y: Floats) -> Floats:
        pairs = zip(number[cells], y, strict=True)
        return np.array([mixtures[k].log_density(outcome) for k, outcome in pairs])

    return Forecasts(value, log_density)


def _drifting(measurement_sd: float | None, folds: Folds, note: Note) -> Forecasts:
    """A Ricker curve with AR(1) productivity. A `measurement_sd` of None is estimated."""
    model, rows = TimeVaryingRicker("ar1", measurement_sd), folds.rows
    found = model.search(rows)
    p, state = found.estimates, model.smoothed(found, rows).estimates
    value = (
        state["value"] + np.log(folds.ssb) - (p["beta"] / rows["median_ssb"])[:, None] * folds.ssb
    )
    sd = np.sqrt(np.maximum(state["variance"] + p["measurement"][:, None], 0))
    return _mixture(np.ones(1), value[..., None], sd[..., None], found.status)


def _cusp(with_climate: bool, folds: Folds, note: Note) -> Forecasts:
    """α follows SSB, and β SSB or else a covariate. The past, not the outcome, picks the state."""
    ssb, count = np.nan_to_num(scores(folds.ssb, folds.train)), len(folds.ssb)
    splitters, names = (_climates(folds), folds.names) if with_climate else ([ssb], ("ssb",))
    centre, spread = (f(folds.log_recruits, 1, keepdims=True) for f in (np.nanmean, np.nanstd))
    spread = np.maximum(spread, 1e-9)

    def terms(each: list[Floats]) -> Floats:
        return np.stack([np.ones((len(splitters) * count, ssb.shape[1])), np.concatenate(each)], 2)

    state, again = np.nan_to_num((folds.log_recruits - centre) / spread), len(splitters)
    rows: Rows = {"state": terms([state] * again), "alpha": terms([ssb] * again)}
    rows |= {"beta": terms(splitters), "observed": np.tile(folds.train * 1.0, (again, 1))}
    found = cusp_likelihood.search(rows, 2, folds.seed, progress=note)
    best = _best(found, again)
    p = {name: own[best].T for name, own in found.estimates.items()}
    p = {name: own.T for name, own in cusp_likelihood.coefficients(p, np).items()}
    alpha, beta = ((rows[part][best] * p[part[0]][:, None]).sum(2) for part in ("alpha", "beta"))
    slope = p["w"][:, 1:] / spread
    offset = p["w"][:, :1] - slope * centre

    def log_density(cells: Cells, y: Floats) -> Floats:
        own, scale = (alpha[cells], beta[cells]), slope[cells[0], 0]
        top = cusp_density.exponent(offset[cells[0], 0] + scale * y, *own)
        return top - cusp_density.moments(*own, 0, np)[0] + np.log(scale)

    value = (nearest_state(alpha, beta, offset + slope * folds.last[0]) - offset) / slope
    return Forecasts(value, log_density, found.status[best], np.array(names)[best // count])


def _simplex(with_climate: bool, folds: Folds, note: Note) -> Forecasts:
    """The nearest training years, in the embedding with the least leave-one-out error.

    A year chooses among the embeddings that it has values for. Past recruits are those that are
    known when the forecast is made.
    """
    ssb, own = scores(folds.ssb, folds.train), scores(folds.log_recruits, folds.train)
    embeddings = {"ssb": [ssb]}
    for size in range(1, _MOST_DELAYS + 1):
        past = [lagged(own, folds.ahead + lag) for lag in range(size)]
        embeddings |= {f"recruits_{size}": past, f"ssb recruits_{size}": [ssb, *past]}
    if with_climate:
        others = {name: embeddings[name] for name in ("ssb", "recruits_1")}
        embeddings = {"ssb": [ssb]}
        for name, climate in zip(folds.names, _climates(folds), strict=True):
            embeddings[name] = [climate]
            embeddings |= {f"{other} {name}": [*own, climate] for other, own in others.items()}
    found = np.empty((len(embeddings), *ssb.shape))
    pieces = -(-ssb.size * ssb.shape[1] // _NEIGHBOUR_CELLS)
    for k, columns in enumerate(embeddings.values()):
        for part in np.array_split(np.arange(len(ssb)), min(pieces, len(ssb))):
            apart = neighbours.distances(np.stack([c[part] for c in columns], 2), folds.train[part])
            found[k, part] = neighbours.simplex_forecast(
                apart, folds.log_recruits[part], len(columns) + 1
            )
        note((k + 1) / len(found))
    # Embeddings reach different years, so each is judged against SSB alone in its own.
    errors = (found - folds.log_recruits) ** 2
    judged = ~np.isnan(errors)
    ratio = np.nansum(errors, 2) / ((np.nan_to_num(errors[0]) * judged).sum(2) + 1e-300)
    ratio[2 * judged.sum(2) < folds.train.sum(1)] = np.inf
    if with_climate:
        ratio[0] = np.inf  # SSB alone is only the yardstick
    pick = np.where(np.isnan(found), np.inf, ratio[..., None]).argmin(0)
    value = np.take_along_axis(found, pick[None], 0)[0]
    return Forecasts(value, chosen=np.array([*embeddings])[pick])


def _less_climate(model: "Rival", folds: Folds, note: Note) -> Forecasts:
    """The model on log recruits less the covariate's effect, which is then added back."""
    effect, pick = climate_effect(folds, np.array(_climates(folds)))
    found = model(replace(folds, log_recruits=folds.log_recruits - effect), note)

    def log_density(cells: Cells, y: Floats) -> Floats:
        assert found.log_density is not None
        return found.log_density(cells, y - effect[cells])

    return Forecasts(found.value + effect, log_density, found.status, np.array(folds.names)[pick])


def _climates(folds: Folds) -> list[Floats]:
    """Each covariate at each lag, standardised within each fold. A missing value is the mean."""
    return [np.nan_to_num(scores(own, folds.train)) for own in folds.climate]


def _best(found: BatchFit, tries: int) -> Ints:
    """Each fold's row with the highest likelihood, where rows go by try and then by fold."""
    nll = np.where(found.is_maximum, found.nll, np.inf).reshape(tries, -1)
    return nll.argmin(0) * nll.shape[1] + np.arange(nll.shape[1])


def _both(name: str, without: Rival, with_climate: Rival | None = None) -> dict[str, Rival]:
    return {name: without, name + WITH_CLIMATE: with_climate or partial(_less_climate, without)}


RIVALS: dict[str, Rival] = {
    "mean": mean,
    "last-year": last_year,
    **_both("ricker", partial(_ricker, False), partial(_ricker, True)),
    **_both("ar1", partial(_drifting, 0.0)),
    **_both("time-varying", partial(_drifting, None)),
    **_both("regimes", regimes),
    **_both("cusp", partial(_cusp, False), partial(_cusp, True)),
    **_both("simplex", partial(_simplex, False), partial(_simplex, True)),
    **_both("averaged", partial(_on_a_grid, averaged)),
    **_both("outlook", partial(_on_a_grid, _outlook)),
}
