"""`skill`: which model forecasts a stock's recruits best, when all meet the same folds?"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from hmjax.core.arrays import Bools, Floats, Progress
from hmjax.core.backend.parallel import run_with_progress
from hmjax.display import Shown
from hmjax.errors import InputError, choice, options_of
from hmjax.fisheries.edm.neighbours import correlation
from hmjax.io.recruitment import Stock, stock_of
from hmjax.markov.rows import padded_width
from hmjax.studies.skill.folds import Folds, Scheme, lagged_covariates
from hmjax.studies.skill.rivals import RIVALS, WITH_CLIMATE, Forecasts

LEAK = "Five random folds train on later years too. That leaks the future, and flatters the models."

_CELLS_A_BATCH = 250_000
_COSTS = {"regimes": 10, "averaged": 5, "cusp": 10, "simplex": 5, "time-varying": 3, "ar1": 2}
_COSTS["outlook"] = 8


@dataclass(frozen=True, eq=False, repr=False)
class Skill(Shown):
    """How well each model forecast one stock's held-out recruits, as `skill` returns it.

    `table()` has the scores, and `verdict` puts them in words. All scores are of the natural
    logarithm of recruits.

    Attributes:
        scheme: How the years were held out. It has the `scheme`, `train_years`, `ahead`, `repeats`
            and `seed` that `skill` used.
        predictions: A data frame with a row for each `model`, `fold` and held-out `year`.
            `observed` and `predicted` are log recruits, and `log_score` is the log predictive
            density of the observed value. `chosen` is the covariate's lag or the embedding that the
            fold chose, and `status` is that of its fit. Where a fit gave no usable forecast,
            `fallback` is true and the mean of the training years stands in.
        notes: Sentences on how the covariates were used.
    """

    scheme: Scheme
    predictions: pd.DataFrame
    notes: list[str]

    def table(self) -> pd.DataFrame:
        """The scores, with a row a model.

        Returns:
            A data frame with these columns.

            - `rho` is the correlation of forecasts with outcomes. With five folds it is the median
              over the folds, as in Sguotti et al. (2020).
            - `rmse` is the root mean square error of log recruits.
            - `log_score` is the mean log predictive density, and higher is better. Simplex has
              none.
            - `p_worse` is the one-sided p-value of a paired t test of the years' squared errors
              against the best model's. It is NaN for the best model.
            - `forecasts` counts the forecasts, and `fallbacks` those for which the mean stood in.
        """
        rows = self.predictions.assign(square=lambda f: (f["predicted"] - f["observed"]) ** 2)
        by_model = rows.groupby("model", sort=False)
        squares = rows.groupby(["model", "year"], sort=False)["square"].mean().unstack()
        excess = squares - squares.loc[squares.mean(axis=1).idxmin()]
        t = excess.mean(axis=1) / excess.sem(axis=1).where(lambda sem: sem > 0)
        columns = {
            "rho": pd.Series({model: self._rho(own) for model, own in by_model}),
            "rmse": np.sqrt(by_model["square"].mean()),
            "log_score": by_model["log_score"].mean(),
            "p_worse": stdtr(squares.shape[1] - 1, -t),
            "forecasts": by_model.size(),
            "fallbacks": by_model["fallback"].sum(),
        }
        return pd.DataFrame(columns, pd.Index(rows["model"].unique(), name="model"))

    def climate(self) -> pd.DataFrame:
        """Whether the covariate helps, with a row for each model that was tried with and without.

        `rmse` is the error without the covariate, and `rmse_with` the error with it. `p_better` is
        the one-sided p-value of the fall in absolute error, as in the test of Diebold and Mariano.
        Squared errors would leave the answer to a few years. Where the years' gains are
        autocorrelated, they count as fewer.
        """
        errors = self.predictions["predicted"] - self.predictions["observed"]
        by_year = errors.abs().groupby([self.predictions["year"], self.predictions["model"]])
        sizes = by_year.mean().unstack()
        rmse, rows = self.table()["rmse"], {}
        for model in (model for model in rmse.index if model + WITH_CLIMATE in rmse):
            gain = sizes[model] - sizes[model + WITH_CLIMATE]
            rows[model] = rmse[model], rmse[model + WITH_CLIMATE], _p_above_zero(gain.to_numpy())
        return pd.DataFrame(
            rows.values(), pd.Index(rows, name="model"), ["rmse", "rmse_with", "p_better"]
        )

    @property
    def climate_verdict(self) -> str:
        """`climate()` in words. It is empty if no model was tried with a covariate and without."""
        table = self.climate()
        if table.empty:
            return ""
        best = table["rmse"].idxmin()
        without, with_it, p = table.loc[best]
        helped = ", ".join(table.index[table["p_better"] < 0.05]) or "none"
        return (
            f"The covariate {'improves' if p < 0.05 else 'does not clearly improve'} {best}, the "
            f"best model without it: its RMSE goes from {without:.3f} to {with_it:.3f}, "
            f"p = {p:.2g}. "
            f"Models that it improves, each by its own test: {helped}."
        )

    @property
    def best(self) -> str:
        """The name of the model with the lowest RMSE."""
        return self.table()["rmse"].idxmin()

    @property
    def verdict(self) -> str:
        """In words, which model is best and which are not clearly worse, at the 5% level."""
        table, best = self.table(), self.best
        close = [name for name, p in table["p_worse"].drop(best).items() if not p < 0.05]
        rest = f" Not clearly worse: {', '.join(close)}." if close else ""
        return f"The model {best} has the lowest RMSE, {table.loc[best, 'rmse']:.3f}.{rest}"

    @property
    def warnings(self) -> list[str]:
        """Sentences on a scheme that trains on later years, and on models that often failed."""
        table = self.table()
        return [LEAK] * (self.scheme.scheme != "future") + [
            f"{row.Index} has no usable fit for {row.fallbacks} of {row.forecasts} forecasts, "
            "where the mean stands in."
            for row in table[table["fallbacks"] > 0.1 * table["forecasts"]].itertuples()
        ]

    def _rho(self, rows: pd.DataFrame) -> float:
        group = rows["fold"] * (self.scheme.scheme != "future")
        laid = rows.set_index([group, group.groupby(group).cumcount()])
        rho = correlation(*(laid[name].unstack().to_numpy() for name in ("observed", "predicted")))
        return float(pd.Series(rho).median())

    def _parts(self) -> list[object]:
        return [self.table(), self.verdict, *filter(None, [self.climate_verdict]), *self.warnings]


def _p_above_zero(values: Floats) -> float:
    """The p-value of a t test that the mean is over 0, with fewer years if autocorrelated."""
    centred = values - values.mean()
    if not (squares := centred @ centred) > 0:
        return 1.0
    memory = max(centred[1:] @ centred[:-1] / squares, 0.0)
    years = max(len(values) * (1 - memory) / (1 + memory), 2.0)
    return float(stdtr(years - 1, -values.mean() / values.std(ddof=1) * np.sqrt(years)))


class FoldPlan(NamedTuple):
    """One stock's folds."""

    stock: Stock
    train: Bools
    test: Bools
    climate: dict[str, Floats]

    @staticmethod
    def of(stock: Stock, covariates: Mapping[str, Any], scheme: Scheme) -> "FoldPlan":
        climate = {one.name: own for one, own in lagged_covariates(stock, covariates).items()}
        return FoldPlan(stock, *scheme.splits(stock), climate)


def skill(
    data: pd.DataFrame | Stock | Mapping[Any, Any],
    covariates: str | Iterable[str] | Mapping[str, Any] = (),
    *,
    models: str | Iterable[str] | None = None,
    progress: Progress = None,
    **scheme: Any,
) -> Any:
    """Compare how well models forecast a stock's recruits, in years that they were not fitted to.

    All models meet the same folds. A fold is a set of years to train on, and others whose log
    recruits are forecast from their SSB. Lags and other choices are made inside each fold.

    Args:
        data: A data frame with the columns `year`, `ssb` and `recruits` and any covariates, such as
            one from `read_recruitment`. A dict of frames by name runs many stocks together.
        covariates: The names of columns that may help the forecast, or a dict of the lags in years
            to try for each. By default the lags run from spawning to recruitment. Each fold picks
            one covariate and one lag.
        models: The models to compare, by default all of "mean", "last-year", "ricker", "ar1",
            "time-varying", "regimes", "cusp", "simplex", "averaged" and "outlook". With covariates,
            each but the first two has a second form that uses them, such as "ricker-climate".
        progress: A function that is called with the share of the work that is done.

    Keyword Args:
        scheme: "future", the default, forecasts each year from earlier years alone. "five-fold"
            holds out random fifths of the years, so it trains on later years too and flatters the
            models.
        train_years: For "future", the years to train on before the first forecast. The default is
            15, and the least is 12.
        ahead: For "future", the years from the last training year to the one that is forecast. The
            default is 1.
        repeats: For "five-fold", how often the years are split at random. The default is 100.
        seed: The seed of all random numbers.

    Returns:
        A :class:`~hmjax.studies.skill.scoring.Skill`, or for a dict of frames a dict of them.

    Raises:
        InputError: If a stock has too few years for the scheme, or a covariate is constant or
            missing in over half of the years.

    Example:
        >>> import hmjax
        >>> stock = hmjax.example("recruitment")  # simulated, with a shift in 1998
        >>> result = hmjax.skill(stock, models=["mean", "last-year"])
        >>> result.table()[["rmse", "log_score", "forecasts"]].round(2)
                   rmse  log_score  forecasts
        model
        mean       0.87      -1.59         35
        last-year  0.56      -0.93         35
        >>> result.best
        'last-year'
    """
    how = options_of(Scheme, scheme)
    names = [covariates] if isinstance(covariates, str) else covariates
    given = names if isinstance(names, Mapping) else dict.fromkeys(names)
    lags = {name: [own] if isinstance(own, int) else own for name, own in given.items()}
    plans = {}
    for name, one in (data if isinstance(data, Mapping) else {None: data}).items():
        source = "The data frame" if name is None else str(name)
        stock = stock_of(one, source, covariates=[*lags])
        try:
            plans[name] = FoldPlan.of(stock, lags, how)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    found = skills(plans, checked_models(models, bool(lags)), how, progress)
    return found if isinstance(data, Mapping) else found[None]


def checked_models(models: str | Iterable[str] | None, has_climate: bool) -> list[str]:
    """The names of the models to compare. None stands for all that the data allow."""
    if models is None:
        return [name for name in RIVALS if has_climate or not name.endswith(WITH_CLIMATE)]
    names = list(dict.fromkeys([models] if isinstance(models, str) else models))
    for name in names or [""]:
        choice("model", name, RIVALS)
        if name.endswith(WITH_CLIMATE) and not has_climate:
            raise InputError(f"{name} needs a covariate.")
    return names


def skills(
    plans: Mapping[Any, FoldPlan], models: Sequence[str], how: Scheme, progress: Progress
) -> dict[Any, Skill]:
    """Each stock's `Skill`. Stocks of about one length are fitted in one batch."""
    groups: dict[Any, list[list[Any]]] = {}
    for name, plan in plans.items():
        width = padded_width(len(plan.stock.ssb))
        own = groups.setdefault((width, *plan.climate), [[]])
        if sum(len(plans[other].train) for other in own[-1]) * width > _CELLS_A_BATCH:
            own.append([])
        own[-1].append(name)
    frames: dict[Any, pd.DataFrame] = {}
    total, done = sum(len(plan.train) for plan in plans.values()), 0
    for batch in (batch for own in groups.values() for batch in own):
        size = sum(len(plans[name].train) for name in batch)

        def note(share: float, done: int = done, size: int = size) -> None:
            if progress is not None:
                progress((done + share * size) / total)

        found = _predictions([plans[name] for name in batch], models, how, note)
        frames |= dict(zip(batch, found, strict=True))
        done += size
        note(0, done)
    return {name: Skill(how, frames[name], _notes(plan)) for name, plan in plans.items()}


def _predictions(
    plans: Sequence[FoldPlan], models: Sequence[str], how: Scheme, progress: Progress
) -> list[pd.DataFrame]:
    """Each stock's `Skill.predictions`, from one batch that stacks the folds of them all."""
    width = padded_width(len(plans[0].stock.ssb))

    def laid(values: Iterable[Any], fill: Any = np.nan) -> Any:
        every = (
            np.broadcast_to(v, plan.train.shape) for v, plan in zip(values, plans, strict=True)
        )
        return np.vstack(
            [np.pad(a, ((0, 0), (0, width - a.shape[1])), constant_values=fill) for a in every]
        )

    train, test = laid((p.train for p in plans), False), laid((p.test for p in plans), False)
    outcome, names = np.log(laid(p.stock.recruits for p in plans)), tuple(plans[0].climate)
    folds = Folds(
        np.where(train | test, laid(p.stock.ssb for p in plans), np.nan),
        np.where(train, outcome, np.nan),
        np.array([laid(p.climate[name] for p in plans) for name in names]),
        names,
        how.seed,
        how.ahead,
    )
    costs = np.array([_COSTS.get(name.removesuffix(WITH_CLIMATE), 1) for name in models], float)
    found = run_with_progress([partial(_quietly, name, folds) for name in models], costs, progress)
    (fold, year), spare = np.nonzero(test), _quietly("mean", folds, lambda share: None)
    cells, observed, frames = (fold, year), outcome[test], []
    assert spare.log_density is not None
    for name, one in zip(models, found, strict=True):
        status = np.broadcast_to(np.array(one.status, object), len(train))[fold]
        fallback = ~np.array([s.is_maximum for s in status]) | ~np.isfinite(one.value[test])
        score = np.full(len(fold), np.nan)
        if one.log_density is not None:
            with np.errstate(all="ignore"):
                score = np.where(
                    fallback, spare.log_density(cells, observed), one.log_density(cells, observed)
                )
        chosen = np.broadcast_to(np.transpose(one.chosen), train.T.shape).T[test]
        columns = {"model": name, "fold": fold, "year": year, "observed": observed}
        columns |= {"predicted": np.where(fallback, spare.value[test], one.value[test])}
        columns |= {
            "log_score": score,
            "chosen": chosen,
            "status": status.astype(str),
            "fallback": fallback,
        }
        frames.append(pd.DataFrame(columns))
    every, ends = pd.concat(frames), np.cumsum([0, *(len(plan.train) for plan in plans)])
    own = (every[every["fold"].between(first, stop - 1)] for first, stop in pairwise(ends))
    return [
        rows.assign(
            fold=rows["fold"] - first, year=rows["year"] + plan.stock.first_year
        ).reset_index(drop=True)
        for rows, first, plan in zip(own, ends, plans, strict=False)
    ]


@np.errstate(all="ignore")
def _quietly(name: str, folds: Folds, note: Any) -> Forecasts:
    """Years that are not forecast, and fits that failed, are NaN."""
    found = RIVALS[name](folds, note)
    note(1)
    return found


def _notes(plan: FoldPlan) -> list[str]:
    """Sentences on gaps in the covariates, and on negative lags."""
    gaps = {
        n: int((np.isnan(v) & ~np.isnan(plan.stock.ssb)).sum()) for n, v in plan.climate.items()
    }
    lacking = ", ".join(f"{name} in {count}" for name, count in gaps.items() if count)
    notes = [f"Years in which a covariate is missing, and taken as its mean: {lacking}."] * bool(
        lacking
    )
    if any("_lag-" in name for name in plan.climate):
        notes.append(
            "A row's year may be that of spawning, so later years' covariates are tried too, as "
            "negative lags. If it is the year of recruitment, give only lags from 0 up."
        )
    return notes
