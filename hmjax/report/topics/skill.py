"""A test of forecast skill in words, as JSON and as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from hmjax.report.document import Document, Listing, Section
from hmjax.report.extras import Extra
from hmjax.report.layout import fixed
from hmjax.studies.skill.folds import Scheme
from hmjax.studies.skill.scoring import LEAK, Skill

__all__ = ["LEAK", "overview_document", "skill_document", "skill_record", "skill_tables"]


def _heading(how: Scheme) -> str:
    if how.scheme == "future":
        return f"Leave-future-out, {how.ahead} year{'s' * (how.ahead > 1)} ahead"
    return f"Five folds, {how.repeats} times, which leaks the future"


def skill_document(title: str, setting: Sequence[str], skill: Skill) -> Document:
    years = skill.predictions["year"]
    note = (
        "Of log recruits. A higher log score is better. p worse tests the squared errors against "
        "the best model's, taking years as independent. A fallback is the mean, for a failed fit."
    )
    heading = f"{_heading(skill.scheme)}: {years.min()}-{years.max()}"
    section = Extra("", heading, skill.table().round(3).reset_index(), note).section()
    sections, conclusion = [section], [*filter(None, [skill.verdict, skill.climate_verdict])]
    if len(climate := skill.climate()):
        note = "p better tests the fall in absolute error, and allows for its autocorrelation."
        table = climate.round(3).reset_index()
        sections.append(Extra("", "Does the covariate help?", table, note).section())
    return Document(
        title, setting, conclusion, (), [*sections, Section("", [" ".join(conclusion)])]
    )


def skill_record(skill: Skill) -> dict[str, Any]:
    return {
        **asdict(skill.scheme),
        "leaks_future": skill.scheme.scheme != "future",
        "best": skill.best,
        "verdict": skill.verdict,
        "models": skill.table().reset_index().to_dict("records"),
        "climate": skill.climate().reset_index().to_dict("records"),
    }


def skill_tables(skill: Skill) -> dict[str, pd.DataFrame]:
    tables = {"models": skill.table().reset_index(), "predictions": skill.predictions}
    return tables | ({"climate": skill.climate().reset_index()} if skill.climate_verdict else {})


def overview_document(
    title: str, setting: Sequence[str], how: Scheme, results: Mapping[Any, Skill | str]
) -> Document:
    """Many stocks' scores side by side, with a row for each stock and a column for each model."""
    tables = {name: one.table() for name, one in results.items() if isinstance(one, Skill)}
    sections, conclusion = [], []
    for key, label in (
        {"rmse": "RMSE", "rho": "ρ", "log_score": "log score"}.items() if tables else ()
    ):
        table = pd.DataFrame({name: own[key] for name, own in tables.items()}).T
        rows = [
            [name, *map(fixed, own)]
            for name, own in [*table.iterrows(), ("median", table.median())]
        ]
        listing = Listing(["series", *table], rows, "<" + ">" * table.shape[1])
        sections.append(Section(f"{_heading(how)}: {label} of log recruits", [listing]))
        if key == "rmse":
            wins = ", ".join(f"{m} in {n}" for m, n in table.idxmin(axis=1).value_counts().items())
            conclusion = [f"The lowest RMSE of {len(table)} series: {wins}."]
    errors = [f"{name}: {one}" for name, one in results.items() if isinstance(one, str)]
    sections += [Section("", conclusion), *[Section("Not tested", errors)] * bool(errors)]
    return Document(title, setting, conclusion, [LEAK] * (how.scheme != "future"), sections)
