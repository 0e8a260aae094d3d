"""Fits of otoliths, and their study, in words and as JSON."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from hmjax.fisheries.otoliths.fit import MIN_FISH, OtolithComparison
from hmjax.report.document import Document, Listing, Section
from hmjax.report.extras import Extra
from hmjax.report.layout import fixed, number
from hmjax.studies.published.otoliths import GOOD_ENOUGH, OtolithResult


def otolith_document(
    title: str, setting: Sequence[str], comparison: OtolithComparison, climate: pd.DataFrame | None
) -> Document:
    """The otolith models compared, the selected one's parameters, and the index of growth.

    `climate` holds any correlations with the index, with their `covariate`, `lag` and `series`.
    """
    data, best = next(iter(comparison.fits.values())).increments, comparison.best
    years = f"{data['year'].min()}-{data['year'].max()}"
    span = f"{len(data):,} increments of {data['fish'].nunique()} fish, {years}"
    rows = [
        [
            f"{'*' if fit is best else ' '} {name}",
            fit.n_parameters,
            fixed(fit.nll),
            fixed(fit.aicc),
            fit.status,
        ]
        for name, fit in comparison.fits.items()
    ]
    listing = Listing(["  model", "parameters", "nll", "AICc", "status"], rows, "<>>><")
    conclusion = [*filter(None, [comparison.verdict, comparison.on_age])]
    sections = [Section("Comparison (* is selected)", [listing])]
    if best:
        table = (
            best.table()
            .dropna(subset="estimate")
            .query("se != 0")
            .rename_axis("name")
            .reset_index()
        )
        note = f"Limits are 95% Wald. Status {best.message}"
        if best.is_flexible:
            note += (
                " sigma_inc, sigma_w and beta_w are the sds of the error, the fish and the years, "
                "in log increments. The error's grows as age to the power widening."
            )
        sections.append(Extra("", f"Parameters of {best.model!r}", table, note).section())
    if climate is not None:
        note = f"Over years with {MIN_FISH} fish or more. The p-value allows for autocorrelation."
        sections.append(Extra("", "Correlation with climate", climate, note).section())
        conclusion += [
            f"The index's correlation with {row.covariate} at lag {row.lag} is "
            f"{row.correlation:.2f} (p = {row.p_value:.2g})."
            for row in climate.query("series == 'index'").itertuples()
        ]
    if fit := comparison.indexed:
        note = "In standard deviations of the year effect. A year with few fish is drawn toward 0."
        heading = f"The index of {fit.model!r}: higher is faster growth"
        sections.append(Extra("", heading, fit.index.round(3).reset_index(), note).section())
    return Document(f"{title}: {span}", setting, sections=sections, lead=conclusion)


def otolith_record(comparison: OtolithComparison, climate: pd.DataFrame | None) -> dict[str, Any]:
    best, indexed = comparison.best, comparison.indexed
    fits = [
        {
            "model": name,
            "parameters": fit.n_parameters,
            "nll": fit.nll,
            "aicc": fit.aicc,
            "status": fit.status,
            "message": fit.message,
            "estimates": fit.table()["estimate"].to_dict(),
            "se": fit.table()["se"].to_dict(),
        }
        for name, fit in comparison.fits.items()
    ]
    return {
        "series": None,
        "best": best and best.model,
        "verdict": comparison.verdict,
        "fits": fits,
        "index_model": indexed and indexed.model,
        "index": indexed.index.reset_index().to_dict("records") if indexed else [],
        "correlations": [] if climate is None else climate.to_dict("records"),
    }


_VIEWS = {
    "main": ("Life history and sample size", ["life", "fish"]),
    "no-effect": ("No effect of the year", ["life"]),
    "error": ("The error of an increment", ["life", "sigma_inc"]),
    "individual": ("Effects of the fish", ["sigma_k", "sigma_w"]),
    "betas": ("The strength of the year's effect", ["beta_k", "beta_w"]),
}


def otolith_study_document(heading: str, study: OtolithResult) -> Document:
    fits, sections = study.scores, []
    views = [(part, *view) for part, view in _VIEWS.items()]
    views.insert(1, ("main", "Life history and minimum age", ["life", "min_age"]))
    for part, title, by in views:
        if len(table := study.table(by, part)):
            columns = [
                *by,
                "fits",
                "converged",
                "r_squared",
                "r_squared_se",
                "rmse",
                "error_k",
                "error_w_inf",
                "error_beta_w",
            ]
            table = table[columns].round(dict.fromkeys(columns[len(by) :], 3))
            sections.append(Extra("", title, table).section())
    statuses = ", ".join(f"{n:,} {status}" for status, n in fits["status"].value_counts().items())
    note = (
        "converged is the share that end converged or on a bound. The rest are medians: R² and "
        "RMSE of the index over years with data, and relative errors."
    )
    sections.append(Section("Statuses", [f"{statuses}.", note]))
    scored = fits["r_squared"].dropna()
    conclusion = [f"Of {len(fits):,} fits: {statuses}."]
    if len(scored):
        conclusion.append(
            f"The index has a median R² of {number(scored.median(), 2)} with the truth, and is "
            f"above {GOOD_ENOUGH} in {(scored > GOOD_ENOUGH).mean():.0%} of the fits that have one."
        )
    return Document(heading, conclusion=conclusion, sections=sections)
