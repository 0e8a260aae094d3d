"""The whole of a stock's advice: as a working group's page, as JSON and as tables."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from hmjax.advice.harvest import Harvest
from hmjax.advice.population.checks import checked
from hmjax.advice.results import Advice
from hmjax.io.biology import MEAN_OF
from hmjax.io.tables.rows import spans
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.outlook.result import Outlook
from hmjax.report.document import Document, Listing, Placed, Section
from hmjax.report.extras import Extra
from hmjax.report.layout import number
from hmjax.report.topics.changepoint import finding_section
from hmjax.report.topics.decisions import decision_section
from hmjax.report.topics.harvest import closed_loop_section, harvest_section
from hmjax.report.topics.msy_methods import method_sections, reasons
from hmjax.report.topics.outlook import outlook_lead, outlook_tables
from hmjax.report.topics.recommendation import recommendation_sections, recommendation_tables
from hmjax.studies.closed_loop.result import ClosedLoop

_OWN_MODEL = (
    "The regimes of growth or biology that were asked for enter the method regime and the harvest "
    "rules. The recommended points do not have them."
)


@dataclass(frozen=True, eq=False)
class AdviceReport:
    """One stock's advice in words, as JSON and as tables.

    `notes` and `doubts` come from reading its files, and from whatever could not be run.
    """

    title: str
    advice: Advice
    harvest: Harvest | None = None
    closed_loop: ClosedLoop | None = None
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()

    @cached_property
    def main_warnings(self) -> list[str]:
        """The warnings that bear on the recommendation, each once."""
        advice = self.advice
        of_data = checked(advice.cohorts).warnings
        own_model = [_OWN_MODEL] * advice.has_own_model
        every = [*self.doubts, *of_data, *advice.recommendation.warnings, *own_model]
        return list(dict.fromkeys(every))

    @property
    def _outliers(self) -> list[str]:
        return [one.sentence for one in self.advice.cohorts.stock.outliers or ()]

    @property
    def warnings(self) -> list[str]:
        """Any outliers, the `main_warnings`, and then those on the eight methods."""
        return list(dict.fromkeys([*self._outliers, *self.main_warnings, *self.advice.warnings]))

    def document(self, with_appendix: bool = True) -> Document:
        advice, main, outlook = self.advice, self.main_warnings, self.advice.outlook
        recommendation, sections, appendix = advice.recommendation, [], []
        if outlook:
            sections.append(Section("Productivity", [*outlook.details, Placed("outlook")]))
        of_points, of_basis = recommendation_sections(recommendation)
        sections += of_points + ([decision_section(advice)] if outlook else [])
        sections += [harvest_section(self.harvest)] if self.harvest else []
        sections += [closed_loop_section(self.closed_loop)] if self.closed_loop else []
        sections += of_basis
        if with_appendix:
            of_methods = [text for text in self.warnings if text not in (*main, *self._outliers)]
            appendix = [finding_section(advice.finding), *method_sections(advice, of_methods)]

        # The assumptions have said these, and which years of biology each part uses.
        said = " ".join(recommendation.assumptions.values())
        notes = [n for n in (*self.notes, *advice.notes) if n not in said and MEAN_OF not in n]
        sections += [_per_recruit_section(advice), *[Section("Notes", notes)] * bool(notes)]
        lead = filter(
            None,
            [
                outlook.sentence if outlook else "",
                recommendation.sentence,
                recommendation.standing,
                recommendation.reason,
            ],
        )
        how = self.advice.settings
        units = {"SSB": how.ssb_unit, "recruits": how.recruit_unit}
        return Document(
            self.title,
            warnings=main,
            sections=sections,
            lead=[*lead],
            headlines=2,
            units=units,
            appendix=appendix,
        )

    def record(self) -> dict[str, Any]:
        advice, tables = self.advice, self.tables()
        of_fit = "nll", "status", "estimates", "se"
        fits = [
            {"model": name, **{key: getattr(fit, key) for key in of_fit}}
            for name, fit in advice.fits.items()
        ]
        listed = ["methods", "regimes", "harvest", "closed_loop", "productivity", "biology"]
        listed += ["against_f", "curves", "decisions"]
        return {
            "series": None,
            "outlook": advice.outlook and advice.outlook.record(),
            "finding": advice.finding.record(),
            "recommendation": advice.recommendation.record(),
            **{name: tables[name].to_dict("records") if name in tables else [] for name in listed},
            "per_recruit": advice.per_recruit,
            "blim": advice.blim,
            "ssb_ratio": advice.ssb_ratio,
            "fits": fits,
            "settings": asdict(advice.settings),
            "notes": [*self.notes, *advice.notes],
            "warnings": self.warnings,
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        advice = self.advice
        tables = outlook_tables(advice.outlook) | recommendation_tables(advice.recommendation)
        tables |= {
            "decisions": advice.decision_table().reset_index(),
            "methods": advice.table().assign(curve=advice.curve_names).reset_index(),
            "curves": advice.curves(),
            "biology": advice.biology.table.reset_index(),
        }
        if len(advice.regimes):
            tables["regimes"] = advice.regimes
        varying: Any = advice.fits.get("time-varying")
        if varying and varying.status.is_maximum:
            tables["productivity"] = varying.productivity.reset_index()
        tables |= {"harvest": self.harvest.table().reset_index()} if self.harvest else {}
        return tables | ({"closed_loop": self.closed_loop.table()} if self.closed_loop else {})


def _per_recruit_section(advice: Advice) -> Section:
    names = {"Fmax": "fmax", "F0.1": "f01", f"F at {advice.settings.spr:.0%} SPR": "fspr"}
    cells = [[number(advice.per_recruit[key], 3) for key in names.values()]]
    years = advice.biology.years
    note = f"With the mean biology of {spans(years)}." if years else ""
    return Section("Per recruit", [Listing(list(names), cells, ">>>"), note, Placed("per_recruit")])


def salmon_document(
    title: str,
    setting: Sequence[str],
    outlook: Outlook | str,
    comparison: Comparison,
    points: pd.DataFrame,
) -> Document:
    """A salmon stock's regimes, and the reference `points` of its Ricker curve."""
    assert comparison.best is not None
    shifts = ", ".join(map(str, comparison.best.shifts))
    conclusion = [
        comparison.verdict,
        *([f"The Markov regime switches in {shifts}."] if shifts else []),
    ]
    note = (
        "smsy is the spawners that give the most catch, and umsy the share of returns caught "
        "there. From sgen spawners one unfished generation gives smsy. Limits are 95% Wald. "
        "These points are of each regime's curve, and do not follow the outlook."
    )
    table = Extra("", "Reference points of the Ricker curve", points, note).section()
    sections = [
        Section("", [Placed("outlook")]),
        Section("Regimes", conclusion),
        table._replace(parts=[*table.parts, *reasons(points["status"])]),
    ]
    appendix = [finding_section(comparison.finding)] if comparison.finding else []
    return Document(title, setting, (), (), sections, outlook_lead(outlook), appendix=appendix)
