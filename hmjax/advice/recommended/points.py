"""ICES's steps from long projections to reference points, with their limits and Monte Carlo errors.

Replicates differ in their curve and parameters as well as in their deviations, and a point is read
from all their years pooled. So each risk includes the error in the fit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.advice.population.projection import Paths
from hmjax.advice.population.resampling import yearly_f
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.ensemble import TAILS
from hmjax.advice.recommended.scan import Scan, crossings, peaks, value_at
from hmjax.advice.settings import Settings
from hmjax.core.arrays import Floats

NAMES = (
    *("f_advised", "fmsy", "f_lower", "f_upper", "msy", "bmsy", "blim", "bpa", "btrigger"),
    *("flim", "f_p05", "f_p05_no_trigger", "yield_advised", "risk", "catch", "fpa"),
)
RISK = 0.05
YEARS_AT_FMSY = 5
"""MSY Btrigger may exceed Bpa only once F has been at or under FMSY for so long."""

_OF_MSY = 0.95
_BATCHES = 10
_LEAST = 1e-300


class Projected(NamedTuple):
    """The reference points of one regime, or of the long run."""

    table: pd.DataFrame
    """A row for each of `NAMES`: its `estimate`, `lower` and `upper` 90% limits, and `mc`."""
    curve: pd.DataFrame
    """By F."""


class _Pooled:
    """Summaries at each F of (replicate, year, lane) values: of all replicates, then by batch.

    The standard deviation among batches gives the Monte Carlo errors.
    """

    def __init__(self, values: Floats) -> None:
        batches = np.array_split(values, min(_BATCHES, len(values)))
        by_lane = [np.sort(batch.reshape(-1, values.shape[2]).T) for batch in batches]
        self._sorted = [np.sort(np.hstack(by_lane)), *by_lane]

    def quantile(self, share: float) -> Floats:
        return np.array([own[:, round(share * (own.shape[1] - 1))] for own in self._sorted])

    def share_under(self, limit: float) -> Floats:
        return np.array([(own < limit).mean(1) for own in self._sorted]) + 0 * limit

    def average(self, how: Settings) -> Floats:
        if how.average == "median":
            return self.quantile(0.5)
        cuts = [int(how.trim_yield * own.shape[1]) for own in self._sorted]
        pairs = zip(self._sorted, cuts, strict=True)
        return np.array([own[:, cut : own.shape[1] - cut].mean(1) for own, cut in pairs])


def projected(
    basis: Basis, long_run: bool = False, btrigger: float | None = None, with_limits: bool = True
) -> Projected:
    """The points of the present regime, or of the `long_run`, which keeps its `btrigger`."""
    scan, how, blim = Scan(basis, long_run or basis.recurs), basis.how, basis.blim
    f, bpa = scan.f, basis.bpa

    def at(curves: Floats, where: Floats) -> Floats:
        return np.array([value_at(f, *pair) for pair in zip(curves, where, strict=True)])

    # FMSY and its range: constant F, with the error of advice.
    runs = scan.run(with_error=True)
    landings, ssb = _Pooled(_yield_of(runs)), _Pooled(runs.ssb)
    yields, biomass, risk = landings.average(how), ssb.average(how), ssb.share_under(blim)
    fmsy = peaks(f, yields)
    msy = at(yields, fmsy)
    catch = yields if runs.landings is None else _Pooled(runs.catch).average(how)
    curve = {"yield": yields[0], "ssb": biomass[0], "catch": catch[0], "risk": risk[0]}
    for name, pooled in (("yield", landings), ("ssb", ssb)):
        curve[f"{name}_median"] = pooled.quantile(0.5)[0]
        curve[f"{name}_lower"], curve[f"{name}_upper"] = (pooled.quantile(t)[0] for t in TAILS)

    # Flim and MSY Btrigger: constant F, taken exactly.
    flim = np.full(len(fmsy), np.nan)
    if np.isfinite(blim):
        flim = crossings(scan.f_near_flim, _Pooled(scan.on_hockey_stick()).quantile(0.5) - blim)
    triggers = np.full(len(fmsy), next(b for b in (btrigger, how.btrigger, bpa) if b is not None))
    if btrigger is None and how.btrigger is None and was_fished_at(basis, fmsy[0]):
        lowest_at_fmsy = at(_Pooled(scan.run(with_error=False).ssb).quantile(RISK), fmsy)
        triggers = msy_btrigger(
            lowest_at_fmsy, lowest_present_ssb(basis), bpa, how.present_btrigger
        )

    # The F with 5% risk: under the advice rule, with the errors in F and SSB.
    risk_with_rule = risk
    if triggers[0] > 0:
        risk_with_rule = _Pooled(scan.run(True, triggers[0]).ssb).share_under(blim)
    curve["risk_with_trigger"] = risk_with_rule[0]
    f_p05 = _highest_safe(f, risk_with_rule)

    advised = np.fmin(fmsy, f_p05)
    enough = yields - _OF_MSY * at(yields, advised)[:, None]
    too_high = crossings(f, np.where(f < fmsy[:, None], np.abs(enough), enough))
    points = {
        "f_advised": advised,
        "fmsy": fmsy,
        "f_lower": np.minimum(crossings(f, -enough), advised),
        "f_upper": np.fmin(too_high, f_p05),
        "msy": msy,
        "bmsy": at(biomass, fmsy),
        "blim": np.full(len(fmsy), blim),
        "bpa": np.full(len(fmsy), bpa),
        "btrigger": triggers,
        "flim": flim,
        "f_p05": f_p05,
        "f_p05_no_trigger": _highest_safe(f, risk),
        "yield_advised": at(yields, advised),
        "risk": np.where((f_p05 > 0) & (f_p05 < fmsy), RISK, at(risk_with_rule, advised)),
        "catch": at(catch, fmsy),
        "fpa": f_p05,
    }
    table = pd.DataFrame([_with_error(points[name]) for name in NAMES], NAMES, ["estimate", "mc"])
    limits = pd.DataFrame(_limits(scan) if with_limits else {}, ["lower", "upper"], dtype=float).T
    table = table.join(limits)[["estimate", "lower", "upper", "mc"]].rename_axis("point")
    return Projected(table, pd.DataFrame(curve, pd.Index(f, name="f")))


def msy_btrigger(at_fmsy: Floats, now: float, bpa: float, present: float | None) -> Floats:
    """ICES's choice for a stock that has been fished at or under FMSY.

    `at_fmsy` and `now` are the 5th percentiles of SSB at FMSY and of the last SSB. Unless the first
    is over Bpa, the trigger is Bpa. Otherwise it is the lower of the two, but not under Bpa or the
    `present` trigger.
    """
    raised = np.maximum(np.fmin(at_fmsy, now), max(bpa, present or 0.0))
    return np.where(at_fmsy > bpa, raised, bpa)


def lowest_present_ssb(basis: Basis) -> float:
    """The 5th percentile of the last SSB, whose logarithm has the standard deviation `bpa_sd`."""
    known = basis.cohorts.ssb[~np.isnan(basis.cohorts.ssb)]
    return float(known[-1]) / basis.margin if len(known) else np.nan


def was_fished_at(basis: Basis, fmsy: float) -> bool:
    """Whether the biology's tables show F at or under `fmsy` in each of the last five years."""
    last_years = yearly_f(basis.cohorts.biology).iloc[-YEARS_AT_FMSY:]
    return len(last_years) == YEARS_AT_FMSY and bool((last_years <= fmsy).all())


def _yield_of(runs: Paths) -> Floats:
    return runs.catch if runs.landings is None else runs.landings


def _highest_safe(f: Floats, risks: Floats) -> Floats:
    """The F at which each curve of risk rises through 5%. It is 0 if none is as safe.

    An unfished Ricker stock can swing so widely that some fishing lowers its risk.
    """
    lowest_onward = np.minimum.accumulate(risks[:, ::-1], axis=1)[:, ::-1]
    return crossings(f, RISK - lowest_onward) + 0 * risks[:, 0]


def _with_error(values: Floats) -> tuple[float, float]:
    """An estimate and its Monte Carlo error, from the overall value and then each batch's."""
    batches = values[1:]
    if len(batches) < 2 or not np.isfinite(values).all() or not np.ptp(batches):
        return values[0], np.nan
    return values[0], batches.std(ddof=1) / np.sqrt(len(batches))


def _limits(scan: Scan) -> dict[str, Floats]:
    """The 90% limits for the error in the fit, from each draw's own long-term points."""
    basis, f = scan.basis, scan.f

    def typical(values: Floats) -> Floats:
        """(run, lane). The geometric mean stands for the median, and is smooth in F."""
        if basis.how.average == "mean":
            return values.mean(1)
        return np.exp(np.log(np.maximum(values, _LEAST)).mean(1))

    runs = scan.run(with_error=True, calm=True)
    yields, ssb = typical(_yield_of(runs)), typical(runs.ssb)
    fmsy = peaks(f, yields)
    own = {
        "fmsy": fmsy,
        "msy": yields.max(1),
        "bmsy": np.array([np.interp(at, f, curve) for at, curve in zip(fmsy, ssb, strict=True)]),
    }
    if np.isfinite(basis.blim):
        ssb = typical(scan.on_hockey_stick(calm=True))
        own["flim"] = crossings(scan.f_near_flim, ssb - basis.blim)
    limits = {name: np.quantile(v, TAILS, method="inverted_cdf") for name, v in own.items()}
    if basis.how.blim is None and basis.corner is not None:
        limits["blim"] = np.array([basis.corner.lower, basis.corner.upper])
        if basis.how.bpa is None:
            limits["bpa"] = limits["blim"] * basis.margin
    return limits
