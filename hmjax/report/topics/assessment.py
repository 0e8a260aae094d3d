"""An assessment in words, as JSON and as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hmjax.fisheries.assessment.declaring import starts_fished
from hmjax.fisheries.assessment.fit import AssessmentFit
from hmjax.report.document import Document, Listing, Placed, Section
from hmjax.report.extras import listing_of
from hmjax.report.layout import number

_POINTS = ("b0", "msy", "fmsy", "bmsy")
_NEVER_ESTIMATED = (
    "natural_mortality",
    "weight_scale",
    "weight_exponent",
    "mature_50",
    "steepness",
    "sigma_r",
    "oldest",
)
"""The settings that get a warning if left at the default species', since data do not mend them."""
_USUAL_MOHN = (-0.22, 0.3)
"""The range of ρ that Hurtado-Ferro et al. (2015) find by chance, even for short-lived stocks."""
_RECENT = 10


@dataclass(frozen=True, eq=False)
class AssessmentReport:
    """An assessment's fit, with any retrospective `peels` and any `profile` of R0."""

    fit: AssessmentFit
    peels: pd.DataFrame | None
    profile: pd.DataFrame | None

    @property
    def defaults(self) -> dict[str, Any]:
        """The settings that came from the default species."""
        model = self.fit.model
        return {name: getattr(model.species, name) for name in model.defaults_in_use(self.fit)}

    @property
    def mohn(self) -> dict[str, float]:
        """Mohn's ρ of SSB, F and recruits, or nothing if there is no retrospective."""
        return {} if self.peels is None else self.peels.attrs["mohn"]

    @cached_property
    def warnings(self) -> list[str]:
        doubts = self.fit.warnings
        if borrowed := [name for name in _NEVER_ESTIMATED if name in self.defaults]:
            doubts.insert(
                0,
                "These are splitnose rockfish's, and the results rest on them: "
                f"{', '.join(borrowed)}. Give this stock's own in the TOML file.",
            )
        if (rho := self.mohn.get("ssb", 0.0)) < _USUAL_MOHN[0] or rho > _USUAL_MOHN[1]:
            doubts.append(
                f"Earlier fits would have put the last SSB {abs(rho):.0%} "
                f"{'higher' if rho > 0 else 'lower'} than this one does. It may be off in the same "
                "way."
            )
        if self.profile is not None and (gain := -self.profile["total"].min()) > 0.05:
            doubts.append(
                f"The profile of R0 found a fit that is better by {gain:.2g}. Use more --starts."
            )
        return doubts

    def _lead(self) -> list[str]:
        fit = self.fit
        if not fit.status.has_estimates:
            return [f"The assessment gives no usable estimates: its fit is {fit.status}."]
        last, table = fit.by_year().iloc[-1], fit.table()
        shares = (f"{last[f'depletion{end}']:.0%}" for end in ("", "_lower", "_upper"))
        lead = ["SSB in {} was {} of unfished ({} to {}).".format(fit.years[-1], *shares)]
        if np.isfinite(fit.estimates["msy"]):
            msy, lower, upper = (
                number(value, 3) for value in table.loc["msy", ["estimate", "lower", "upper"]]
            )
            lead[0] += f" MSY is {msy} ({lower} to {upper})."
            lead.append(
                f"That year F was {last['f'] / fit.estimates['fmsy']:.2f} times FMSY, and SSB "
                f"{last['ssb'] / fit.estimates['bmsy']:.2f} times BMSY."
            )
        before = fit.estimates.get("initial_f", fit.data["species"].get("initial_f"))
        start = f"fished at F = {before:.2g}" if before else "unfished"
        lead.append(
            f"SSB is of mature females. The stock is taken to be {start} before {fit.years[0]}."
        )
        lead.append("Brackets hold 95% intervals, which take the model and its settings as right.")
        if fit.likelihood.has_index:
            lead.append(
                "They also take the index of growth as exact. If it has errors, they are too "
                "narrow, and MSY may be off: compare with a fit without the index."
            )
        if starts_fished(fit.data["catch"]):
            lead[0] += " The early catches are missing, so the truth may be outside such limits."
        if any(name in self.defaults for name in _NEVER_ESTIMATED):
            lead[0] = f"With part of another species' biology: {lead[0]}"
        return lead

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those of the page, and the two from which `msy` and `advice` project the stock."""
        if not self.fit.status.has_estimates:
            return self._tables
        last_year = self.fit.last_year_covariance().rename_axis("name").reset_index()
        return self._tables | {"at_age": self.fit.at_age(), "last_year": last_year}

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        fit = self.fit
        tables = {
            "parameters": fit.table().rename_axis("name").reset_index(),
            "years": fit.by_year().assign(bias=fit.data["bias"]).reset_index(),
            "residuals": fit.residuals(),
            "dispersion": fit.dispersion(),
        }
        tables |= {} if self.peels is None else {"retrospective": self.peels}
        return tables | ({} if self.profile is None else {"r0_profile": self.profile.reset_index()})

    def record(self) -> dict[str, Any]:
        fit, tables = self.fit, self._tables
        return {
            "series": None,
            "verdict": self._lead()[0],
            "status": fit.status,
            "message": fit.message,
            "nll": fit.nll,
            "components": fit.components,
            "fleets": fit.fleets._asdict(),
            **{name: fit.estimates[name] for name in _POINTS},
            "defaults": self.defaults,
            "mohn": self.mohn,
            **{
                name: own.to_dict("records")
                for name, own in tables.items()
                if name not in ("residuals", "retrospective")
            },
        }

    def document(self, title: str, setting: Sequence[str]) -> Document:
        fit, tables = self.fit, self._tables
        estimates = tables["parameters"].set_index("name", drop=False)
        recent = tables["years"][["year", "ssb", "depletion", "recruits", "f"]].tail(_RECENT)
        about_points = "These are of base growth. MSY is landed, and F is of fully selected fish."
        about_ratio = (
            "The ratio is the mean squared residual: about 1 if the model and errors are right."
        )
        kinds = ("amounts", "data", "ages", "residuals")
        sections = [
            Section("The stock", [Placed("stock"), listing_of(recent)]),
            Section("Reference points", [listing_of(estimates.loc[[*_POINTS]]), about_points]),
            Section(
                "The fit to the data",
                [listing_of(tables["dispersion"]), about_ratio, *map(Placed, kinds)],
            ),
        ]
        if self.peels is not None:
            rho = ", ".join(
                f"{own:+.2f} for {name}"
                for name, own in zip(("SSB", "F", "recruits"), self.mohn.values(), strict=True)
            )
            words = f"Mohn's ρ over {self.peels['peel'].nunique() - 1} years is {rho}."
            sections.append(Section("Retrospective", [words, Placed("retrospective")]))
        if self.profile is not None:
            totals = listing_of(tables["r0_profile"][["log_r0", "total"]].round(2))
            sections.append(Section("Profile of R0", [Placed("r0_profile"), totals]))
        status = (
            "Limits are 95% Wald limits, on the log scale for what must be positive. What was held "
            f"has an error of 0. Status {fit.message}"
        )
        sections.append(
            Section(
                "Parameters",
                [listing_of(estimates.drop([*_POINTS])), status, Placed("selectivity")],
            )
        )
        rows = [[name, _short(value)] for name, value in self.defaults.items()]
        sections.append(
            Section(
                "Settings from the default species, splitnose rockfish",
                [Listing(["setting", "value"], rows, "<<")],
            )
        )
        heading = f"{title}: {fit.years[0]}-{fit.years[-1]}"
        return Document(heading, setting, sections=sections, lead=self._lead())


def _short(value: Any) -> str:
    """A setting's numbers as text, with the middle of a long list left out."""
    texts = [f"{one:g}" for one in np.ravel(value)]
    return ", ".join(texts if len(texts) < 4 else [*texts[:2], "…", texts[-1]])
