"""What a command can go on to do with the selected fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hmjax.cli.terminal import progress_bar
from hmjax.errors import InputError, choice, real_number, whole_number

if TYPE_CHECKING:
    import pandas as pd

    from hmjax.markov.model_selection.comparison import Comparison
    from hmjax.markov.model_selection.selection import Selection
    from hmjax.report.extras import Extra


_INTERVALS = ("auto", "wald", "profile", "bootstrap")


@dataclass(frozen=True)
class FollowUp:
    """The checked options that ask for more than the comparison, such as `--forecast`."""

    intervals: str
    residuals: bool
    retrospective: bool
    forecast: int
    ssb: list[float] | None = None
    covariates: dict[str, list[float]] = field(default_factory=dict)
    observe: float | None = None
    newer: Any = None
    """Data to decode, and to forecast from."""
    age: int | None = None
    power: tuple[list[float], list[int]] | None = None
    """The sizes of shifts, and the years since."""

    def __post_init__(self) -> None:
        """Refuse now what would otherwise fail after the fits."""
        choice("kind of intervals", self.intervals, dict.fromkeys(_INTERVALS))
        whole_number("--forecast", self.forecast, 0, 1000)
        if not self.forecast and (
            self.ssb or self.covariates or self.age or self.observe is not None
        ):
            raise InputError("Say how many years to forecast, such as --forecast 10.")
        if self.observe is not None and not (self.ssb and 0 < self.observe < float("inf")):
            raise InputError("--observe takes a positive number of recruits, and needs --at-ssb.")
        if not all(0 < value < float("inf") for value in self.ssb or []):
            raise InputError("--at-ssb takes positive numbers.")
        for size in self.power[0] if self.power else ():
            real_number("Each of --power", size, 1e-6, 1e6)
        for years in self.power[1] if self.power else ():
            whole_number("Each of --power-years", years, 1, 200)
        for name, values in {"--at-ssb": self.ssb or [1], **self.covariates}.items():
            if len(values) not in (1, self.forecast):
                raise InputError(f"{name} needs one value, or {self.forecast}: one a year ahead.")

    def interval_method(self, *, is_alone: bool, on_page: bool) -> str:
        """Resolve "auto". One series' page draws profiles anyway, so it gets their intervals."""
        if self.intervals != "auto":
            return self.intervals
        return "profile" if is_alone and on_page else "wald"

    @property
    def needs_selection(self) -> bool:
        """Whether something on the first page is of the selected Markov fit."""
        others = self.newer, self.observe, self.power
        return self.residuals or self.retrospective or any(one is not None for one in others)

    def extras(
        self, comparison: "Comparison", data: Any, how: "Selection", details: bool
    ) -> "list[Extra]":
        """The further tables that were asked for, and with `details` those of the appendix.

        `data` is the series as it was read, or a dict of the stocks that share a path.
        """
        from hmjax.markov.model_selection.retrospective import retrospective
        from hmjax.report.extras import Extra

        fit, extras = comparison.best, []
        is_shared = isinstance(data, Mapping)
        if self.forecast and not is_shared:
            methods = ["outlook", *["averaged"] * details]
            extras += [self._by_year(comparison.every_fit[0].model, data, one) for one in methods]
        if not (fit and fit.status.is_maximum):
            return extras
        if self.residuals:
            extras.append(Extra("residuals", "Residuals", fit.residuals().reset_index()))
        if self.newer is not None:
            decoded = fit.decode(self.newer)
            frame = decoded.probabilities.add_prefix("regime_").assign(regime=decoded.path)
            extras.append(
                Extra("decoded", "The new data, without fitting again", frame.reset_index())
            )
        if self.forecast and (details or is_shared or self.observe is not None):
            extras += self._forecast(fit, data)
        if self.power:
            extras.append(_power(fit, *self.power, how.seed))
        if self.retrospective:
            models = [each.model for each in comparison.fits.values()]
            with progress_bar("Retrospective fits", "Retrospective tests") as progress:
                past = retrospective(comparison, models, how, progress)
            note = (
                "It is seen when the selected Markov fit has one in its direction within 2 years."
            )
            extras.append(
                Extra("retrospective", "When each switch could be seen", past.shifts, note)
            )
            extras.append(
                Extra("peels", "Model selection as the data grew", past.peels.reset_index())
            )
        return extras

    @property
    def _forecast_inputs(self) -> dict[str, Any]:
        inputs = {"ssb": self.ssb, "covariates": self.covariates or None, "age": self.age}
        return {name: value for name, value in inputs.items() if value is not None}

    def _by_year(self, model: Any, data: Any, method: str) -> "Extra":
        """The forecast of the outlook, or the one that is averaged over shifts."""
        from hmjax.report.extras import Extra

        latest = data if self.newer is None else self.newer
        ahead = model.forecast(latest, self.forecast, method=method, **self._forecast_inputs)
        title, table = f"Forecast of {ahead.quantity.lower()}", ahead.table
        if method == "outlook":
            note = f"By the outlook. Limits hold 80% of each year's outcomes. {ahead.note}"
            return Extra("outlook_forecast", title, table(0.8).reset_index(), note.strip())
        note = (
            "An average over no change, AR(1) errors and level shifts. Its limits hold 90% of "
            f"outcomes, with the error in the fit and a possible new shift. {ahead.note}"
        )
        return Extra(
            "averaged", f"{title}, averaged", table().reset_index(), note.strip(), ahead, True
        )

    def _forecast(self, fit: Any, data: Any) -> "list[Extra]":
        """The selected Markov fit's own forecast, and any update by `--observe`."""
        from hmjax.report.extras import Extra

        ahead = fit.forecast(self.forecast, after=self.newer, **self._forecast_inputs)
        known = {one.name for one in getattr(fit.model, "every_covariate", ())}
        note = "This takes the estimates as known."
        if isinstance(data, Mapping):
            note += " For the outlook of each stock's recruits, leave out --shared."
        if ahead.observable:
            note += f" Limits hold 90% of outcomes for {ahead.quantity.lower()}."
        if fit.regimes > 1 and max(fit.durations) == float("inf"):
            note += (
                " A regime that was never seen to end is forecast never to end. The profile "
                "limits of transition (--intervals profile) give the range that the data allow."
            )
        if unset := sorted(known - set(self.covariates)):
            note += f" Held at the mean: {', '.join(unset)}."
        title = "Forecast by the Markov regimes alone"
        extras = [Extra("forecast", title, ahead.table().reset_index(), note, ahead, True)]
        if isinstance(data, Mapping):
            extras.append(self._of_each_stock(fit, self.newer or data))
        if self.observe is not None:
            frame = ahead.update(self.observe).rename("probability").reset_index()
            extras.append(
                Extra("update", f"{ahead.years[0]}, if recruits are {self.observe:g}", frame)
            )
        return extras

    def _of_each_stock(self, fit: Any, stocks: Mapping[str, Any]) -> "Extra":
        """The forecast of each stock's recruits, where the stocks share a path of regimes."""
        import pandas as pd

        from hmjax.report.extras import Extra

        tables, end = {}, max(stock.years.stop for stock in stocks.values())
        for name, stock in stocks.items():
            ssb = stock.coming_ssb(end - stock.years.stop + self.forecast)[-self.forecast :]
            ahead = fit.forecast(
                self.forecast, after=self.newer, ssb=ssb, stock=name, **self._forecast_inputs
            )
            tables[name] = ahead.table().assign(ssb=ssb)[
                ["ssb", "mean", "median", "lower", "upper"]
            ]
        note = "At the parents' SSB where it is known, and then the latest. Limits hold 90%."
        table = pd.concat(tables, names=["stock"]).reset_index()
        return Extra("forecast_by_stock", "Each stock's recruits", table, note)


def limits_of(comparison: "Comparison", method: str, seed: int) -> "pd.DataFrame | None":
    """The selected fit's profile or bootstrap intervals. None stands for Wald's."""
    fit = comparison.best
    if not (fit and fit.status.is_maximum) or method == "wald":
        return None
    return fit.profile_intervals() if method == "profile" else fit.bootstrap_intervals(seed=seed)


def _power(fit: Any, sizes: list[float], years: list[int], seed: int) -> "Extra":
    import pandas as pd

    from hmjax.report.extras import Extra
    from hmjax.studies.power import power

    title = "The power to detect a new shift"
    try:
        with progress_bar("Power") as progress:
            found = power(fit, sizes, years, seed=seed, progress=progress)
    except InputError as error:  # the fits stand without it
        return Extra("power", title, pd.DataFrame(columns=["size", "years", "power"]), str(error))
    note = (
        f"By the shift test, in {len(found)} simulated series of the years since any shift and "
        "the new ones. size multiplies recruitment, and power mc is the Monte Carlo error."
    )
    return Extra("power", title, found.table().round(3), note, found)
