"""The recommendation: one set of points, why these, and what they assume."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.methods.points import Outcome
from hmjax.advice.population.checks import checked, plus_group_matters, with_plus_group
from hmjax.advice.population.per_recruit import points_of_life
from hmjax.advice.recommended import words
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.points import NAMES, Projected, projected
from hmjax.advice.settings import LONG_TERM, OUTLOOK
from hmjax.display import Shown
from hmjax.outlook.posterior import FEWEST_YEARS

_CLEARLY_BETTER = 1.35
"""In log likelihood: the gain that one parameter makes by chance a tenth of the time."""
_NO_BETTER = 0.05
_FEW_REPLICATES = 100
_LEAST_RANGE_OF_SSB = 1.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recommendation(Shown):
    """The reference points to adopt: `Advice.recommendation`.

    `recommendation["fmsy"]` gives the estimate of a point. Yields and biomasses are in the unit of
    SSB, and F is a rate a year. Yields and SSB are medians, unless `average="mean"` was asked for.
    These are the points.

    - `fmsy` is the constant F that gives the most long-term yield, `msy`, at the SSB `bmsy`. The
      yield is the landings, and `catch` is the same with the discards.
    - `blim`, `bpa` and `btrigger` are Blim, Bpa and MSY Btrigger, as ICES defines them.
    - `f_p05` keeps SSB over Blim in 95% of years if F falls in proportion under `btrigger`, and
      `f_p05_no_trigger` does so at constant F. As in EqSim, that rule never closes the fishery.
      `fpa` is ICES's name for `f_p05`.
    - `flim` is the constant F that keeps SSB over Blim in half of the years, if it is taken without
      error and recruits follow a hockey stick with its corner at Blim.
    - `f_advised` is the lower of `fmsy` and `f_p05`. `yield_advised` is its yield, and `risk` its
      share of years under Blim.
    - From `f_lower` to `f_upper` the yield is at least 95% of `yield_advised`, and F is at most
      `f_p05`.

    Attributes:
        status: An :class:`~hmjax.advice.methods.points.Outcome`. Unless it is `ok`, there is no
            MSY.
        points: A data frame with a row for each point. The columns are
            `estimate`, its `lower` and `upper` 90% limits for the error in the fit, and `mc`, its
            Monte Carlo standard error. Only `fmsy`, `msy`, `bmsy`, `flim`, `blim` and `bpa` can
            have limits.
        curve: A data frame by F, with the long-term `yield`, `ssb` and `catch`, the `risk` and the
            `risk_with_trigger`. Yield and SSB also have `_median`, `_lower` and `_upper` columns,
            whose limits hold 90% of years.
        weights: A data frame by stock-recruit curve, with its `aicc` under AR(1) errors and its
            `weight` in the average.
        sentence: The advice in words.
        standing: How the last SSB and F compare with the points, in words.
        reason: Why these points were chosen, in words.
        assumptions: A sentence on each assumption that would change the points, by its name.
        warnings: Sentences on what is doubtful.
        basis: The curves, Blim and draws of parameters that were projected.
    """

    status: Outcome
    points: pd.DataFrame
    curve: pd.DataFrame
    weights: pd.DataFrame
    sentence: str
    standing: str
    reason: str
    assumptions: Mapping[str, str]
    warnings: Sequence[str]
    basis: Basis

    @cached_property
    def long_run(self) -> pd.DataFrame | None:
        """`points` if productivity goes on moving among the levels seen, with the same Blim.

        It is None if there is no MSY, or if neither the outlook nor a shift was assumed.
        """
        basis, trigger = self.basis, self["btrigger"]
        if self.status != Outcome.OK or basis.recurs:
            return None
        if basis.assumption == OUTLOOK:
            limits = {"blim": basis.blim, "bpa": basis.bpa} if np.isfinite(basis.blim) else {}
            other = replace(basis, assumption=LONG_TERM, how=replace(basis.how, **limits))  # type: ignore[arg-type]
            table = projected(other, btrigger=trigger).table
            table.loc[["blim", "bpa"]] = self.points.loc[["blim", "bpa"]]
        elif basis.shifts:
            table = projected(basis, True, trigger).table
        else:
            return None
        if _is_unbounded(basis):
            table.loc[["msy", "bmsy"], "upper"] = np.inf
        return table

    def __getitem__(self, point: str) -> float:
        """The estimate of one of the `points`, such as "fmsy"."""
        return float(self.points.loc[point, "estimate"])

    def table(self) -> pd.DataFrame:
        """`points` and `long_run` as one data frame, whose `period` is "present" or "long run"."""
        periods = {"present": self.points, "long run": self.long_run}
        found = {name: table for name, table in periods.items() if table is not None}
        return pd.concat(found, names=["period"]).reset_index()

    def record(self) -> dict[str, Any]:
        """The recommendation as a dict, with the keys that `hmjax msy --json` prints for it."""
        return {
            "status": self.status,
            "sentence": self.sentence,
            "standing": self.standing,
            "reason": self.reason,
            "assumption": self.basis.assumption,
            **_flat(self.points),
            "long_run": None if self.long_run is None else _flat(self.long_run),
            "curves": self.weights.reset_index().to_dict("records"),
            "assumptions": dict(self.assumptions),
        }

    def _parts(self) -> list[object]:
        said = filter(None, [self.sentence, self.standing, self.reason])
        return [*said, self.points, *self.assumptions.values(), *self.warnings]


def _flat(points: pd.DataFrame) -> dict[str, float]:
    """`fmsy`, `fmsy_mc`, `fmsy_limits` and so on."""
    flat: dict[str, Any] = {}
    for name, (estimate, lower, upper, mc) in points.iterrows():
        flat |= {name: estimate, f"{name}_mc": mc}
        flat |= {} if np.isnan(lower) else {f"{name}_limits": [lower, upper]}
    return flat


def recommend(basis: Basis) -> Recommendation:
    """Project what is assumed, and put the points in words."""
    status, (points, curve) = points_of(basis)
    warnings = [*basis.outlook.warnings] if basis.outlook else []
    if status == Outcome.OK:
        warnings += words.warnings(basis, points, _is_unbounded(basis))
        if (other := basis.if_it_shifted) is not None:
            estimates = projected(other, with_limits=False).table["estimate"]
            warnings.insert(0, words.if_it_shifted(other, estimates))

    has_fit = status != Outcome.NO_FIT
    weights = basis.weights if has_fit else pd.DataFrame(columns=["aicc", "weight"])
    f01 = points_of_life(basis.life.mean(), basis.how.spr)["f01"]
    assumptions = checked(basis.cohorts).assumptions
    if status == Outcome.OK and plus_group_matters(basis.cohorts):
        assumptions["Last age"] += _with_a_plus_group(basis)
    assumptions |= words.assumptions(basis, points) if has_fit else {}
    return Recommendation(
        status=status,
        points=points,
        curve=curve,
        weights=weights,
        sentence=words.sentence(basis, status, points["estimate"], f01),
        standing=words.standing(basis, points["estimate"]),
        reason=words.reason(basis) if has_fit else "",
        assumptions=assumptions,
        warnings=warnings,
        basis=basis,
    )


def points_of(basis: Basis, with_limits: bool = True) -> tuple[Outcome, Projected]:
    """The status and the projection, without any points that the status rules out."""
    if objection := _objection(basis):
        return objection, _without_points()
    found = projected(basis, with_limits=with_limits)
    status, points = _status_of(found, basis), found.table
    if status != Outcome.OK:
        points.loc[["fmsy", "f_lower", "f_upper", "msy", "bmsy", "catch"]] = np.nan
        if not (status == Outcome.AT_EDGE and points.loc["f_p05", "estimate"] <= basis.how.f_max):
            points.loc[["f_advised", "yield_advised", "risk"]] = np.nan
    elif _is_unbounded(basis):
        points.loc[["msy", "bmsy"], "upper"] = np.inf
    return status, found


def _objection(basis: Basis) -> Outcome | None:
    """Why the data cannot carry an MSY, whatever the biology."""
    if len(basis.pairs.years) < FEWEST_YEARS:
        return Outcome.NO_FIT
    if basis.pairs.ssb.max() < _LEAST_RANGE_OF_SSB * basis.pairs.ssb.min():
        return Outcome.UNIDENTIFIED
    over_straight, over_constant = basis.posterior.gains()
    if over_straight < _NO_BETTER and over_constant > over_straight + _CLEARLY_BETTER:
        return Outcome.NO_DENSITY_DEPENDENCE
    return None


def _is_unbounded(basis: Basis) -> bool:
    """Whether recruits in proportion to SSB fit about as well as any curve."""
    return basis.posterior.gains()[0] < _CLEARLY_BETTER


def _with_a_plus_group(basis: Basis) -> str:
    """A sentence on what that would do to FMSY, from the same draws with it and without."""
    how = replace(basis.how, replicates=min(basis.how.replicates, _FEW_REPLICATES))
    without, kept = (
        projected(replace(basis, how=how, cohorts=own), with_limits=False).table["estimate"]["fmsy"]
        for own in (basis.cohorts, with_plus_group(basis.cohorts))
    )
    if not np.isfinite(kept / without):
        return ""
    side = "higher" if kept > without else "lower"
    return f" With one, FMSY would be about {abs(kept / without - 1):.0%} {side}."


def _status_of(present: Projected, basis: Basis) -> Outcome:
    unfished_ssb = present.curve["ssb"].iloc[0]
    if unfished_ssb < 0.1 * basis.pairs.ssb.min():
        return Outcome.CANNOT_REPLACE
    is_at_edge = present.table.loc["fmsy", "estimate"] > basis.how.f_max
    return Outcome.AT_EDGE if is_at_edge else Outcome.OK


def _without_points() -> Projected:
    columns = ["estimate", "lower", "upper", "mc"]
    return Projected(pd.DataFrame(np.nan, pd.Index(NAMES, name="point"), columns), pd.DataFrame())
