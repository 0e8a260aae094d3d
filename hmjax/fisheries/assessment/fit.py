"""The fit of an assessment: its estimates, how well it fits each kind of data, and its checks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hmjax import defaults
from hmjax.core.arrays import Floats, Named
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.results.fit import Fit
from hmjax.errors import InputError
from hmjax.fisheries.assessment import at_age, refits, residuals
from hmjax.fisheries.assessment.declaring import OF_A_FLEET, starts_fished
from hmjax.fisheries.assessment.estimation import inspection
from hmjax.fisheries.assessment.likelihood import AssessmentLikelihood
from hmjax.fisheries.assessment.species import SEXES
from hmjax.fisheries.assessment.tables import Fleets

BY_YEAR = ("ssb", "depletion", "recruits", "f", "deviations")

_MOST_DISPERSION = 2.0
"""Data that vary over this many times as much as their errors say get a warning."""
_RARELY = 1e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssessmentFit(Fit):
    """A fitted assessment: a `Fit` of the stock's parameters, reference points and history.

    Besides the parameters, `estimates` and `se` have:

    - `b0`, `msy`, `fmsy` and `bmsy`, under growth with no effect of the index. MSY is landed, and
      the fisheries keep their recent shares of F.
    - `ssb`, `depletion`, `recruits`, `f` and `deviations`, as (year,). SSB is the weight of mature
      females at the start of the year, and depletion is SSB over `b0`. Recruits are of age 0. F is
      of fully selected fish, summed over the fisheries.

    Biomasses are in the unit of the catch.

    Attributes:
        model: The `Assessment` that was fitted.
        years: Those of the catch, which the arrays by year follow.
        fleets: The names of the fisheries and of the surveys.
    """

    model: Any
    likelihood: AssessmentLikelihood
    years: range
    data: Named
    working: Fit
    fleets: Fleets = Fleets()  # noqa: RUF009
    declared: Parameters = None
    has_own_bias: bool = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Drop the cached `inspected`, which an earlier release pickled with no axis of fleets."""
        vars(self).update({name: value for name, value in state.items() if name != "inspected"})

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates that are not by year, with errors and limits at `level`.

        Each sex and fleet is named, as in `k[female]`.
        """
        rows = super().table(level)
        rows = rows[~rows.index.str.startswith(tuple(f"{name}[" for name in BY_YEAR))]
        kinds = {field: kind for kind, own in OF_A_FLEET.items() for field in own.values()}
        kinds["catchability"] = "survey"
        labels = {}
        for label in rows.index:
            name, _, place = label.rstrip("]").partition("[")
            owners = getattr(self.fleets, kinds[name]) if name in kinds else SEXES
            if self._applies(name, int(place or 0)):
                labels[label] = f"{name}[{owners[int(place)]}]" if place else name
        return rows.loc[[*labels]].rename(labels)

    def _applies(self, name: str, fleet: int) -> bool:
        """Whether a fleet has this parameter: `fall` needs a dome, and retention needs discards."""
        switch = (
            "does_discard"
            if "retention" in name or "retained" in name
            else name.replace("_fall", "_is_domed")
        )
        return switch == name or bool(np.ravel(self.data["species"][switch])[fleet])

    def by_year(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each year: `ssb`, `depletion`, `recruits`, `f` and `deviations`.

        Each has three more columns, as in `ssb_se`, `ssb_lower` and `ssb_upper`, at `level`.
        """
        columns: dict[str, Floats] = {}
        limits = self.intervals(level)
        for name in BY_YEAR:
            own = self.estimates[name], self.se[name], *limits[name]
            columns |= dict(
                zip((name + end for end in ("", "_se", "_lower", "_upper")), own, strict=True)
            )
        return pd.DataFrame(columns, pd.Index(self.years, name="year"))

    def at_age(self) -> pd.DataFrame:
        """The stock with its sexes and fleets combined, with a row for each `year` and `age`.

        `read_biology` reads it as it is. In each year it gives back the fit's SSB, its dead catch
        and landings by Baranov's equation, and the next year's numbers.

        - `age` is text, since the plus group is marked, as in `30+`.
        - `N` is the numbers at the start of the year, and `F` and `M` are rates a year.
        - `maturity` is the share of `stock_weight` that is of mature females. They spawn at the
          start of the year, so `F_before_spawning` and `M_before_spawning` are 0.
        - `catch_weight` is of a fish that is killed, `landed_share` the share of those that is
          landed, and `landings_weight` their weight. These are NaN in a year with no catch.
        - `in_fbar` is 1 at the ages whose mean F over the years is within 10% of the highest. Their
          mean is a little under the `f` of `by_year`, which is that of fully selected lengths.
        """
        return at_age.table(self.likelihood, self.working.estimates, self.data, self.years)

    def last_year_covariance(self) -> pd.DataFrame:
        """The covariance of log N and log F at age in the last year, by the delta method.

        Rows and columns are labelled `N 0`, `N 1` and so on, and then `F 0`, `F 1`. They are 0
        where F is 0, and NaN where the fit has no standard error.
        """
        return at_age.last_year_covariance(self.likelihood, self.working, self.data)

    @property
    def n_observations(self) -> int:
        """The number of `residuals`: each catch, index and cell of a composition counts as one."""
        return len(self.residuals())

    @property
    def components(self) -> dict[str, float]:
        """The nll of each kind of data, and of each penalty. Each is 0 at a perfect fit."""
        return {name: float(value) for name, value in self.inspected[1].items()}

    @cached_property
    def inspected(self) -> Any:
        """What the fitted stock would show in the data, and the parts of the nll."""
        return inspection(self.likelihood)(self.working.estimates, self.data)

    def residuals(self) -> pd.DataFrame:
        """A row for each datum: its `kind`, `fleet`, `year`, and any `sex`, `length` and `age`.

        With it are the `observed` and `fitted` values, and the `residual` in standard deviations.
        `se` is that standard deviation: of a count, or of the logarithm of an amount.
        """
        return residuals.table(
            self.inspected[0], self.data, self.model.species, self.years, self.fleets
        )

    def dispersion(self) -> pd.DataFrame:
        """By kind of data and fleet: how many `values`, and their mean squared residual, `ratio`.

        That is about 1 if the model and the errors given are right. Cells of a composition that
        expect under two fish are first pooled with like cells of other samples.
        """
        return residuals.dispersion(self.residuals())

    def retrospective(self, peels: int = defaults.PEELS) -> pd.DataFrame:
        """`ssb`, `f` and `recruits` by `peel` and `year`, from fits without the last years' data.

        `attrs["mohn"]` has Mohn's ρ of each: the mean relative error of a peel's last year.
        """
        return refits.retrospective(self._refitting(), self.by_year(), peels)

    def r0_profile(self, points: int = defaults.R0_POINTS) -> pd.DataFrame:
        """The likelihood profile of `log_r0`, with a row for each of about `points` values.

        The columns are the least `total` nll and each part of it, less their values at the
        estimates.
        """
        if "log_r0" not in self._refitting().declared:
            raise InputError("log_r0 is fixed, so it has no profile.")
        return refits.r0_profile(self._refitting(), self.components, points)

    def _refitting(self) -> refits.Refitting:
        """What is needed to fit again. It is refused unless this fit is a maximum."""
        if self.declared is None or not self.status.is_maximum:
            raise InputError(f"That needs a new fit that is a maximum. This one is {self.message}")
        return refits.Refitting(
            self.likelihood, self.declared, self.data, self.working, self.has_own_bias
        )

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt this fit, each as a sentence with any remedy."""
        if not self.status.has_estimates:
            return [f"The fit is {self.message}"]
        doubts = []
        if self.components["catch"] > 1e-6:
            doubts.append(
                "The fitted stock is too small to give every catch, so it is not to be trusted."
            )
        if starts_fished(self.data["catch"]):
            taken = (
                "in equilibrium then, at an F that little informs"
                if "initial_f" in self.data["species"]
                else "unfished until then"
            )
            doubts.append(
                f"The catches are large already in {self.years[0]}, and the stock is taken to be "
                f"{taken}. So B0, MSY and depletion may lie outside their limits. Add earlier "
                "catches, even rough ones."
            )
        if np.isnan(self.estimates["msy"]):
            doubts.append("The catch rises with F without a peak, so there is no MSY.")
        each = self.dispersion()
        under_null = chdtrc(each["values"], each["values"] * each["ratio"])
        wide = each[(each["ratio"] > _MOST_DISPERSION) & (under_null < _RARELY)]
        if len(wide):
            named = (
                f"{row.kind} of {row.fleet} ({row.ratio:.1f} times)" for row in wide.itertuples()
            )
            doubts.append(
                "These vary more about the fit than their counts or errors allow: "
                f"{'; '.join(named)}. "
                "So the limits are too narrow, and the estimates may be off. Check the residuals "
                "for a misfit. If there is none, divide those counts by that ratio, or multiply "
                "those errors by its square root."
            )
        return doubts

    def _parts(self) -> list[object]:
        head = f"nll {self.nll:.4f}, {self.n_parameters} parameters"
        return [head, self.message, self.table(), self.by_year()[[*BY_YEAR[:-1]]].tail(5)]
