"""One stock's posteriors, for each number of regimes, in words, as JSON and as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from hmjax.fisheries.recruitment.posterior import RecruitmentPosterior
from hmjax.markov.model_selection.comparison import model_label
from hmjax.report.analysis import StockAnalysis
from hmjax.report.document import Section
from hmjax.report.extras import Extra
from hmjax.report.layout import number
from hmjax.report.topics.comparison import element_titles


@dataclass(frozen=True, eq=False)
class Posteriors:
    """One stock's posteriors by number of regimes, to be put in words, JSON and tables.

    `observed` is next year's recruits, if the probabilities of its regime are to be updated by
    them.
    """

    fits: Mapping[int, RecruitmentPosterior]
    ssb: Sequence[float]
    """The values of SSB at which recruits are predicted."""
    observed: float | None

    @property
    def best(self) -> RecruitmentPosterior:
        """The posterior with the lowest Gelfand-Ghosh loss."""
        return min(self.fits.values(), key=lambda fit: fit.gelfand_ghosh)

    @property
    def shown(self) -> RecruitmentPosterior:
        """The posterior to describe: the best with several regimes, or else the one with one."""
        several = [fit for fit in self.fits.values() if fit.regimes > 1]
        return min(several, key=lambda fit: fit.gelfand_ghosh, default=self.best)

    @property
    def warnings(self) -> list[str]:
        doubts = [text for fit in self.fits.values() for text in fit.doubts]
        return [*dict.fromkeys(doubts)] + [
            f"With {model_label(count, False)}: {text}"
            for count, fit in self.fits.items()
            for text in fit.warnings
            if text not in doubts
        ]

    @cached_property
    def _frames(self) -> dict[str, pd.DataFrame]:
        fit, names = self.shown, ("gelfand_ghosh", "rhat_max", "ess_min", "divergences", "shifts")
        models = [
            {"regimes": k, **{name: getattr(one, name) for name in names}, **one.loss}
            for k, one in self.fits.items()
        ]
        predicted = {when: fit.predict(self.ssb, when) for when in ("next", "long-run")}
        frames = {
            "models": pd.DataFrame(models),
            "parameters": pd.concat(map(_parameters, self.fits.values())),
            "years": fit.probabilities.add_prefix("regime_").reset_index(),
            "predictions": pd.concat(predicted, names=["when"]).reset_index(),
        }
        if self.observed is not None:
            frames["update"] = (
                fit.update(self.ssb, self.observed).add_prefix("regime_").reset_index()
            )
        return frames

    def tables(self) -> dict[str, pd.DataFrame]:
        fit = self.shown
        places = pd.MultiIndex.from_product(
            map(range, fit.values.shape[:2]), names=["chain", "draw"]
        )
        labels = ["_".join(filter(None, pair)) for pair in element_titles(fit).values()]
        draws = pd.DataFrame(fit.values.reshape(len(places), -1), places, labels)
        return self._frames | {"draws": draws.assign(diverging=fit.diverging.ravel()).reset_index()}

    def record(self) -> dict[str, Any]:
        fits = self._frames["models"].to_dict("records")
        for row, fit in zip(fits, self.fits.values(), strict=True):
            row |= {"estimates": fit.estimates, "parameters": _parameters(fit).to_dict("records")}
            row |= {"year": fit.years, "probabilities": fit.probabilities.to_numpy()}
            row["next_regime"] = fit.regime_chances()
        more: dict[str, Any] = {
            n: self._frames[n].to_dict("records")
            for n in ("predictions", "update")
            if n in self._frames
        }
        years = int(self.best.rows["observed"].sum())
        return {"years": years, "best": self.best.regimes, "fits": fits, **more}

    def analysis(self) -> StockAnalysis:
        fit, frames = self.shown, self._frames
        name = model_label(fit.regimes, False)
        conclusion = []
        if len(self.fits) > 1:
            conclusion.append(
                f"Gelfand and Ghosh's D is lowest with {model_label(self.best.regimes, False)}. It "
                "can favour regimes that are not there: hmjax recruitment has a calibrated test."
            )
        if fit.regimes > 1:
            shifts = (
                f"changes in {', '.join(map(str, fit.shifts))}" if fit.shifts else "never changes"
            )
            now = fit.probabilities.iloc[-1]
            conclusion.insert(
                0 if self.best is fit else len(conclusion),
                f"With {name}, the likeliest regime {shifts}. In {fit.years[-1]} it is regime "
                f"{now.idxmax()}, with probability {now.max():.2f}.",
            )
        models = frames["models"].rename(columns={"gelfand_ghosh": "D"}).round({"ess_min": 0})
        parameters = _parameters(fit).drop(columns=["regimes", "mean", "sd", "ess_tail"])
        extras = [
            Extra("", "Comparison", models),
            Extra(
                "", f"Parameters with {name}", parameters.round({"ess_bulk": 0}), "Limits hold 95%."
            ),
            Extra(
                "",
                "Recruits next year, and in the long run",
                frames["predictions"],
                "Limits hold 90%.",
            ),
        ]
        if "update" in frames:
            extras.append(Extra("", "Next year's regime, after that observation", frames["update"]))
        if fit.regimes > 1:
            extras.append(
                Extra(
                    "",
                    "Regimes by year" + ", from low recruitment up" * fit.model.chain.symmetric,
                    frames["years"],
                )
            )
        sections: list[Section] = [extra.section() for extra in extras]
        if not conclusion:
            median, lower, upper = map(
                number, frames["predictions"][["median", "lower", "upper"]].iloc[0]
            )
            conclusion.append(
                f"Next year's recruits are {median} ({lower} to {upper}, with probability 90%)."
            )
        return StockAnalysis(
            conclusion, sections, self.record(), self.tables(), fit, tuple(self.warnings)
        )


def _parameters(fit: RecruitmentPosterior) -> pd.DataFrame:
    titles = pd.DataFrame(element_titles(fit).values(), columns=["parameter", "regime"])
    titles.insert(0, "regimes", fit.regimes)
    return titles.join(fit.table().reset_index(drop=True)).query("parameter != 'initial'")
