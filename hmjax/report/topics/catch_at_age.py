"""An assessment of catch at age in words, as JSON and as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.recommended.words import rounded
from hmjax.fisheries.catch_at_age.fit import HEADLINE, CatchAtAgeFit
from hmjax.io.pairing import LAG_TO_APPLY
from hmjax.io.tables.rows import spans
from hmjax.report.document import Document, Listing, Placed, Section
from hmjax.report.extras import listing_of
from hmjax.report.layout import fixed, percent
from hmjax.studies.self_test import SelfTestResult

TITLES = {"ssb": "SSB", "recruits": "Recruits", "fbar": "Fbar"}

_USUAL_MOHN = (-0.15, 0.2)
"""The range of ρ that Hurtado-Ferro et al. (2015) find by chance for a long-lived stock."""
_RECENT = 10
_OUTLYING = "abs(residual) > 4.5 and (observed > 5 * fitted or 5 * observed < fitted)"
"""A great year class has a large residual too, but the fit then follows it."""


@dataclass(frozen=True, eq=False)
class CatchAtAgeReport:
    """A fit, with any retrospective `peels`, fits with a survey `left_out`, and `self_test`."""

    fit: CatchAtAgeFit
    peels: pd.DataFrame | None = None
    left_out: pd.DataFrame | None = None
    self_test: SelfTestResult | None = None

    @property
    def mohn(self) -> dict[str, float]:
        """Mohn's ρ of SSB, recruits and Fbar, or nothing if there is no retrospective."""
        return {} if self.peels is None else self.peels.attrs["mohn"]

    @property
    def caveat(self) -> str:
        """For the headline, if the retrospective pattern is more than chance."""
        rho = self.mohn.get("ssb", 0.0)
        if not (rho < _USUAL_MOHN[0] or rho > _USUAL_MOHN[1]):
            return ""
        side = "high" if rho > 0 else "low"
        return (
            f"But earlier fits put their last SSB {abs(rho):.0%} too {side}, and so may this one."
        )

    @cached_property
    def warnings(self) -> list[str]:
        fit = self.fit
        if not fit.status.has_estimates:
            return [
                f"The fit found no maximum ({fit.status}). Look for ages or years with few data. "
                "Fewer parameters may help, or a younger plus group."
            ]
        unseen = [fit.data.ages[place] for place in fit.structure.unseen]
        doubts = [
            f"No data bear on ages {spans(unseen or [0])} in {fit.data.years[0]} alone, so their "
            "numbers are taken to be within a factor of 50 of the age before's."
        ] * bool(unseen)
        for table, key in ((self.peels, "peel"), (self.left_out, "left_out")):
            ends = {} if table is None else table.groupby(key)["status"].first()
            if failed := [str(name) for name, status in ends.items() if not status.is_maximum]:
                what = "Peels" if key == "peel" else "The fits without"
                doubts.append(f"{what} {', '.join(failed)} reached no maximum, and are left out.")
        if self.caveat:
            rho, (low, high) = self.mohn["ssb"], _USUAL_MOHN
            doubts.append(f"Mohn's ρ of SSB is {rho:+.2f}. By chance it is {low} to {high}.")
        for row in fit.residuals().query(_OUTLYING).head(3).itertuples():
            age = "" if pd.isna(row.age) else f" at age {row.age}"
            doubts.append(
                f"Check {row.fleet}{age} in {row.year}: it is {rounded(row.observed)}, where "
                f"{rounded(row.fitted)} is fitted, and its residual is {row.residual:+.1f}."
            )
        return doubts

    def _lead(self) -> list[str]:
        fit = self.fit
        if not fit.status.has_estimates:
            return ["The assessment gives no usable estimates."]
        years, last, fished = fit.by_year(), fit.data.years[-1], fit.data.catch.index[-1]
        ssb, f = _with_limits(years.loc[last], "ssb"), _with_limits(years.loc[fished], "fbar")
        return [
            f"SSB in {last} was {ssb}, and Fbar in {fished} was {f}. {self.caveat}".strip(),
            f"Fbar is the mean F of ages {spans(fit.fbar_ages)}, and recruits are of age "
            f"{fit.data.ages[0]}. Brackets hold 95% limits, which take the model as right.",
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        """`years` serves `recruitment` and `msy`. `at_age` and `last_year` serve `advice`."""
        fit = self.fit
        if not fit.status.has_estimates:
            return {}
        tables = {
            "years": fit.by_year().assign(**{LAG_TO_APPLY: fit.data.ages[0]}).reset_index(),
            "at_age": fit.at_age(),
            "last_year": fit.last_year_covariance().rename_axis("name").reset_index(),
            "parameters": fit.parameters(),
            "residuals": fit.residuals(),
            "retrospective": self.peels,
            "left_out": self.left_out,
            "self_test": self.self_test.by_year() if self.self_test else None,
        }
        return {name: table for name, table in tables.items() if table is not None}

    def record(self) -> dict[str, Any]:
        fit, tested = self.fit, self.self_test
        years = fit.by_year().reset_index().to_dict("records") if fit.status.has_estimates else []
        return {
            "series": None,
            "verdict": self._lead()[0],
            "caveat": self.caveat,
            "status": fit.status,
            "message": fit.fit.message,
            "nll": fit.nll,
            "aic": fit.aic,
            "fbar_ages": [fit.fbar_ages[0], fit.fbar_ages[-1]],
            "years": years,
            "mohn": self.mohn,
            "left_out": self._without_each().to_dict("records"),
            "parameters": fit.parameters().to_dict("records") if years else [],
            "self_test": tested
            and {
                "replicates": len(tested),
                "converged": tested.converged,
                "years": tested.by_year().to_dict("records"),
            },
        }

    def _without_each(self) -> pd.DataFrame:
        """The last year's estimates without each survey, relative to those with all."""
        if self.left_out is None or not len(self.left_out):
            return pd.DataFrame()
        last = self.left_out.groupby("left_out", sort=False).last()
        changes = last[[*HEADLINE]] / self.fit.by_year()[[*HEADLINE]].iloc[-1] - 1
        return changes[[one.is_maximum for one in last["status"]]].reset_index()

    def document(self, title: str, setting: Sequence[str]) -> Document:
        fit = self.fit
        model = fit.model
        recruits = model.recruits + ", with drift" * ("drift" in fit.fit.estimates)
        about = (
            f"Recruits: {recruits}. nll {fit.nll:.3f}, AIC {fit.aic:.1f}. Status {fit.fit.message}"
        )
        sections = []
        if fit.status.has_estimates:
            sections = [
                *self._sections(),
                Section("Parameters", [listing_of(fit.parameters()), about]),
            ]
        heading = f"{title}: {fit.data.years[0]}-{fit.data.years[-1]}"
        return Document(heading, setting, sections=sections, lead=self._lead())

    def _sections(self) -> list[Section]:
        years = self.fit.by_year()
        rows = [
            [year, *(_with_limits(row, name) for name in HEADLINE), rounded(row["catch"])]
            for year, row in years.tail(_RECENT).iterrows()
        ]
        stock = Listing(["year", *TITLES.values(), "fitted catch"], rows, "<>>>>")
        scores = self.fit.residuals().groupby("fleet", sort=False)["residual"]
        rows = [[name, own.count(), fixed(own.mean()), fixed(own.std())] for name, own in scores]
        residuals: list[Listing | str] = [
            Listing(["fleet", "residuals", "mean", "sd"], rows, "<>>>"),
            "One-step residuals have mean 0 and sd 1 if the model is right.",
        ]
        sections = [
            Section("The stock", [Placed("stock"), stock]),
            Section("The fit to the data", [Placed("fits"), *residuals, Placed("residuals")]),
        ]
        if self.peels is not None:
            rho = ", ".join(f"{self.mohn[name]:+.2f} for {own}" for name, own in TITLES.items())
            words = f"Mohn's ρ over {self.peels['peel'].max()} peels is {rho}."
            sections.append(Section("Retrospective", [words, Placed("retrospective")]))
        if len(changes := self._without_each()):
            rows = [[name, *(f"{own:+.0%}" for own in rest)] for name, *rest in changes.to_numpy()]
            listing = Listing(
                [f"change in {years.index[-1]} without", *TITLES.values()], rows, "<>>>"
            )
            sections.append(Section("Leaving out each survey", [listing, Placed("left_out")]))
        return [*sections, _self_test_section(self.self_test)] if self.self_test else sections


def _self_test_section(result: SelfTestResult) -> Section:
    by_quantity = result.by_year().groupby("quantity")[["bias", "coverage"]]
    both = by_quantity.mean(), by_quantity.last()
    rows = [
        [title, *(text for own in both for text in _bias_and_coverage(own.loc[name]))]
        for name, title in TITLES.items()
        if name in both[0].index
    ]
    header = ["", "bias, all years", "coverage", "bias, last year", "coverage"]
    words = (
        f"Of {len(result):,} data sets simulated from the fit, {percent(result.converged)} "
        "converged. Bias is the median relative error, and coverage is that of 95% limits."
    )
    return Section("Self-test", [words, Listing(header, rows, "<>>>>"), Placed("self_test")])


def _bias_and_coverage(row: pd.Series) -> tuple[str, str]:
    return f"{row['bias']:+.0%}", percent(row["coverage"])


def _with_limits(row: pd.Series, name: str) -> str:
    estimate, lower, upper = (rounded(row[name + end]) for end in ("", "_lower", "_upper"))
    return estimate if np.isnan(row[f"{name}_lower"]) else f"{estimate} ({lower} to {upper})"
