"""The recommendation: one set of points, why these, and what they assume."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.methods.points import Outcome
from hmjax.advice.population.checks import checked
from hmjax.advice.population.per_recruit import points_of_life
from hmjax.advice.recommended import words
from hmjax.advice.recommended.basis import FEWEST_YEARS, Basis
from hmjax.advice.recommended.points import NAMES, Projected, projected
from hmjax.display import Shown

_CLEARLY_BETTER = 1.35
"""In log likelihood: the gain that one parameter makes by chance a tenth of the time."""
_NO_BETTER = 0.05
_LEAST_RANGE_OF_SSB = 1.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recommendation(Shown):
    """The reference points to adopt, given the change-point test: `Advice.recommendation`.

    `recommendation["fmsy"]` gives the estimate of a point. Yields and biomasses are in the unit of
    SSB, and F is a rate a year. Yields and SSB are medians, unless `average="mean"` was asked for.
    These are the points.

    - `fmsy` is the constant F that gives the most long-term yield, `msy`, at the SSB `bmsy`. The
      yield is the landings, and `catch` is the same with the discards.
    - `blim`, `bpa` and `btrigger` are Blim, Bpa and MSY Btrigger, as ICES defines them.
    - `f_p05` keeps SSB over Blim in 95% of years if F falls in proportion under `btrigger`, and
      `f_p05_no_trigger` does so at constant F. `flim` keeps it there in half of the years.
    - `f_advised` is the lower of `fmsy` and `f_p05`. `yield_advised` is its yield, and `risk` its
      share of years under Blim.
    - From `f_lower` to `f_upper` the yield is at least 95% of `yield_advised`, and F is at most
      `f_p05`.

    Attributes:
        status: An :class:`~hmjax.advice.methods.points.Outcome`. Unless it is `ok`, there is no
            MSY.
        points: A data frame with a row for each point of the present regime. The columns are
            `estimate`, its `lower` and `upper` 90% limits for the error in the fit, and `mc`, its
            Monte Carlo standard error. Only `fmsy`, `msy`, `bmsy`, `flim`, `blim` and `bpa` can
            have limits.
        long_run: The same table if productivity goes on moving among the levels that were seen. It
            is None if there was no shift, or there is no MSY.
        curve: A data frame by F, with the long-term `yield`, `ssb` and `catch`, the `risk` and the
            `risk_with_trigger`. Yield and SSB also have `_median`, `_lower` and `_upper` columns,
            whose limits hold 90% of years.
        weights: A data frame by stock-recruit curve, with its `aicc` and its `weight` in the
            average.
        sentence: The advice in words.
        standing: How the last SSB and F compare with the points, in words.
        reason: Why these points were chosen, in words.
        assumptions: A sentence on each assumption that would change the points, by its name.
        warnings: Sentences on what is doubtful.
        basis: The curves, Blim and draws of parameters that were projected.
    """

    status: Outcome
    points: pd.DataFrame
    long_run: pd.DataFrame | None
    curve: pd.DataFrame
    weights: pd.DataFrame
    sentence: str
    standing: str
    reason: str
    assumptions: Mapping[str, str]
    warnings: Sequence[str]
    basis: Basis

    def __getitem__(self, point: str) -> float:
        """The estimate of one point of the present regime, such as "fmsy"."""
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
            **_flat(self.points),
            "long_run": None if self.long_run is None else _flat(self.long_run),
            "curves": self.weights.reset_index().to_dict("records"),
            "assumptions": dict(self.assumptions),
        }

    def _parts(self) -> list[object]:
        tables = [self.points, *([] if self.long_run is None else ["The long run:", self.long_run])]
        said = filter(None, [self.sentence, self.standing, self.reason])
        return [*said, *tables, *self.assumptions.values(), *self.warnings]


def _flat(points: pd.DataFrame) -> dict[str, float]:
    """`fmsy`, `fmsy_mc`, `fmsy_limits` and so on."""
    flat: dict[str, Any] = {}
    for name, (estimate, lower, upper, mc) in points.iterrows():
        flat |= {name: estimate, f"{name}_mc": mc}
        flat |= {} if np.isnan(lower) else {f"{name}_limits": [lower, upper]}
    return flat


def recommend(basis: Basis) -> Recommendation:
    """Project the present regime, and any long run, and put the points in words."""
    status, long_run = _objection(basis) or Outcome.OK, None
    present = _without_points()
    if status == Outcome.OK:
        present = projected(basis)
        status = _status_of(present, basis)
    if status == Outcome.OK and basis.shifts:
        long_run = projected(basis, True, present.table.loc["btrigger", "estimate"]).table
    points, warnings = present.table, []
    if status in (Outcome.CANNOT_REPLACE, Outcome.AT_EDGE):
        points.loc[["fmsy", "f_lower", "f_upper", "msy", "bmsy", "catch"]] = np.nan
        has_safe_f = (
            status == Outcome.AT_EDGE and points.loc["f_p05", "estimate"] <= basis.how.f_max
        )
        if not has_safe_f:
            points.loc[["f_advised", "yield_advised", "risk"]] = np.nan
    if status == Outcome.OK:
        is_unbounded = _gain_over(basis, basis.ensemble.of_straight) < _CLEARLY_BETTER
        for table in (points, long_run) if is_unbounded else ():
            if table is not None:
                table.loc[["msy", "bmsy"], "upper"] = np.inf
        warnings = words.warnings(basis, points, is_unbounded)
        if (other := basis.if_it_shifted) is not None:
            warnings.insert(0, words.if_it_shifted(other, projected(other).table["estimate"]))

    has_fit = status != Outcome.NO_FIT
    weights = basis.weights if has_fit else pd.DataFrame(columns=["aicc", "weight"])
    f01 = points_of_life(basis.life.mean(), basis.how.spr)["f01"]
    assumptions = checked(basis.cohorts).assumptions
    assumptions |= words.assumptions(basis, points) if has_fit else {}
    return Recommendation(
        status=status,
        points=points,
        long_run=long_run,
        curve=present.curve,
        weights=weights,
        sentence=words.sentence(basis, status, points["estimate"], f01),
        standing=words.standing(basis, points["estimate"]),
        reason=words.reason(basis) if has_fit else "",
        assumptions=assumptions,
        warnings=warnings,
        basis=basis,
    )


def _objection(basis: Basis) -> Outcome | None:
    """Why the data cannot carry an MSY, whatever the biology."""
    if len(basis.pairs.years) < FEWEST_YEARS:
        return Outcome.NO_FIT
    if basis.pairs.ssb.max() < _LEAST_RANGE_OF_SSB * basis.pairs.ssb.min():
        return Outcome.UNIDENTIFIED
    straight, constant = basis.ensemble.of_straight, basis.ensemble.of_constant
    if _gain_over(basis, straight) < _NO_BETTER and straight > constant + _CLEARLY_BETTER:
        return Outcome.NO_DENSITY_DEPENDENCE
    return None


def _gain_over(basis: Basis, log_likelihood: float) -> float:
    """How much higher the best curve's log likelihood is than this one."""
    return float(basis.ensemble.log_likelihood.max() - log_likelihood)


def _status_of(present: Projected, basis: Basis) -> Outcome:
    unfished_ssb = present.curve["ssb"].iloc[0]
    if unfished_ssb < 0.1 * basis.pairs.ssb.min():
        return Outcome.CANNOT_REPLACE
    is_at_edge = present.table.loc["fmsy", "estimate"] > basis.how.f_max
    return Outcome.AT_EDGE if is_at_edge else Outcome.OK


def _without_points() -> Projected:
    columns = ["estimate", "lower", "upper", "mc"]
    return Projected(pd.DataFrame(np.nan, pd.Index(NAMES, name="point"), columns), pd.DataFrame())
