"""A comparison as tidy tables, for other programs to read."""

import pandas as pd

from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.otoliths.fit import OtolithComparison
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.markov.results.fit import RegimeFit
from hmjax.report.records import tests_of
from hmjax.report.topics.changepoint import changepoint_rows
from hmjax.report.topics.comparison import element_titles


def comparison_tables(comparison: Comparison) -> dict[str, pd.DataFrame]:
    """A comparison's tables, by name.

    `models` and `parameters` hold every fit, and `years` and `shifts` the selected one.
    """
    fits, best = comparison.every_fit, comparison.best
    models = comparison.table().rename_axis("model").reset_index()
    parameters = [
        _parameters(fit, model).assign(status=fit.status, selected=fit is best)
        for fit, model in zip(fits, models["model"], strict=True)
    ]
    tables = {
        "models": models.assign(selected=[fit is best for fit in fits]),
        "parameters": pd.concat(parameters),
    }
    if comparison.finding is not None:
        tables["finding"] = changepoint_rows(comparison.finding)
    if comparison.tests:
        tables["tests"] = pd.DataFrame(tests_of(comparison))
    if best:
        tables |= {"years": _years(best), "shifts": best.shift_intervals()}
    if isinstance(best, GrowthFit):
        tables["at_age"] = best.fitted()
    return tables


def _parameters(fit: RegimeFit, model: str) -> pd.DataFrame:
    titles = pd.DataFrame(element_titles(fit).values(), columns=["parameter", "regime"])
    titles.insert(0, "model", model)
    return titles.join(fit.table().reset_index(drop=True))


def _years(fit: RegimeFit) -> pd.DataFrame:
    probabilities = fit.probabilities.add_prefix("probability_")
    if not isinstance(fit, RecruitmentFit):
        return probabilities.assign(regime=fit.path).reset_index()
    frames = {stock: fit.fitted(stock).join(probabilities) for stock in fit.stocks}
    frame = frames[None] if None in frames else pd.concat(frames, names=["series"])
    residuals = fit.residuals()["quantile"].rename("residual") if fit.status.is_maximum else None
    return frame.assign(residual=residuals).reset_index()


def otolith_tables(
    comparison: OtolithComparison, climate: pd.DataFrame | None
) -> dict[str, pd.DataFrame]:
    each = {name: fit.table() for name, fit in comparison.fits.items()}
    tables = {
        "models": comparison.table().reset_index(),
        "parameters": pd.concat(each, names=["model", "parameter"]).reset_index(),
    }
    if comparison.best:
        tables["increments"] = comparison.best.fitted()
    if comparison.indexed:
        tables["index"] = comparison.indexed.index.reset_index()
    return tables if climate is None else tables | {"correlations": climate}
