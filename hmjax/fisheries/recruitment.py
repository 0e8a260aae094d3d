"""Stock and recruitment with regimes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax.errors import InputError, choice, whole_number
from hmjax.fisheries.curves import CURVES, SHEPHERD, SHEPHERD_SHARED_BETA, Curve
from hmjax.fisheries.emission import BuiltIn, Custom, RecruitmentEmission, rows_of
from hmjax.fisheries.noise import ERRORS
from hmjax.io.recruitment import Reading, Stock, checked_batch, stock_of
from hmjax.markov import selection
from hmjax.markov.emission import Rows
from hmjax.markov.model import Progress, RegimeModel
from hmjax.markov.results import MOST_REPLICATES, RegimeBatch, RegimeFit
from hmjax.markov.selection import Comparison

_LENGTHS = (64, 160, 400, 1000)
"""Series are padded to one of these, so that few programs are compiled."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecruitmentFit(RegimeFit):
    """A fit to one stock, in its own units. Regimes go from low recruitment to high."""

    def curve(self, ssb: ArrayLike) -> pd.DataFrame:
        """Each regime's curve at these SSB: median recruitment, or the mean with gamma errors."""
        values = _positive_ssb(ssb)
        data = {name: leaf[0] for name, leaf in self.rows.items()}
        data["ssb"] = values[:, None] / data["median_ssb"]
        emission = cast(RecruitmentEmission, self.model.emission)
        recruits = np.exp(emission.mean(self.working.estimates, data, np) + data["log_unit"])
        regimes = pd.RangeIndex(1, self.regimes + 1, name="regime")
        return pd.DataFrame(recruits, pd.Index(values, name="ssb"), regimes)

    def simulate(
        self, replicates: int = 1, *, ssb: ArrayLike | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """New regimes and recruits: a row for each replicate and year.

        They follow the stock's own SSB, with its gaps, or else `ssb`, from the same first year.
        """
        whole_number("replicates", replicates, 1, MOST_REPLICATES)
        rows = self.rows
        if ssb is not None:
            relative = _positive_ssb(ssb)[None] / rows["median_ssb"]
            yearly = {
                "ssb": relative,
                "observed": np.ones_like(relative),
                "log_recruits": 0 * relative,
            }
            rows = rows | yearly | {"length": np.array([relative.size])}
        drawn, paths = self.simulated_rows(range(replicates), seed, rows)
        length = rows["length"][0]
        gaps = np.where(drawn["observed"] > 0, 1.0, np.nan)
        columns = {
            "ssb": gaps * drawn["ssb"] * rows["median_ssb"],
            "recruits": gaps * np.exp(drawn["log_recruits"] + rows["log_unit"]),
            "regime": paths + 1,
        }
        return pd.DataFrame(
            {
                "replicate": np.repeat(np.arange(replicates), length),
                "year": np.tile(rows["first_year"] + np.arange(length), replicates),
                **{name: values[:, :length].ravel() for name, values in columns.items()},
            }
        )


def _positive_ssb(ssb: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(np.asarray(ssb, float))
    if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values > 0)).all():
        raise InputError("ssb must be a list of positive numbers.")
    return values


class Recruitment(RegimeModel):
    """Recruitment about a curve of SSB, whose parameters switch with a hidden Markov chain.

    - `curve`: "beverton-holt", "ricker", "shepherd", "hockey-stick", or a `Curve` of your own.
    - `errors`: "lognormal" or "gamma".
    - `switching`: the parameters that differ by regime, such as ["alpha"]. All of them by default.
    - `initial`: the first year's regime: "free", "stationary", or its probabilities.
    - `min_sigma`, `min_years`: an optimum is degenerate if a regime's sigma is on this floor, or
      if it is expected to hold fewer years than this.
    """

    fit_type = RecruitmentFit

    def __init__(
        self,
        curve: str | Curve = "beverton-holt",
        regimes: int = 2,
        *,
        errors: str = "lognormal",
        switching: Iterable[str] | None = None,
        initial: str | Sequence[float] = "free",
        min_sigma: float = 0.01,
        min_years: float = 4.5,
    ) -> None:
        if not (isinstance(min_sigma, int | float) and 0 < min_sigma < np.inf):
            raise InputError(f"min_sigma must be a number above 0; got {min_sigma!r}.")
        noise = choice("errors", errors, ERRORS)
        if isinstance(curve, Curve):
            shared = _shared([*curve.parameters, "sigma"], switching)
            emission: RecruitmentEmission = Custom(noise, min_sigma, curve)
        else:
            if callable(curve):
                raise InputError("Give your own curve as hmjax.Curve(function, parameters).")
            shape = choice("curve", curve, CURVES)
            shared = _shared(["alpha", *shape.parameters, "sigma"], switching)
            if shape is SHEPHERD and "beta" in shared and "gamma" not in shared:
                shape = SHEPHERD_SHARED_BETA
            true_alpha = "alpha" in shared and not shared >= set(shape.parameters)
            emission = BuiltIn(noise, min_sigma, shape, true_alpha)
        super().__init__(emission, regimes, shared=shared, initial=initial, min_years=min_years)
        self.curve, self.errors = curve, errors

    def fit(
        self, frame: pd.DataFrame, *, starts: int | None = None, seed: int = 0
    ) -> RecruitmentFit:
        """Fit a frame of year, ssb and recruits. A year that is absent or has a NaN is a gap."""
        rows = _padded([_stock(frame)])
        return cast(RecruitmentFit, self.fit_rows(rows, starts=starts, seed=seed)[0])

    def fit_batch(
        self,
        ssb: ArrayLike,
        recruits: ArrayLike,
        *,
        starts: int | None = None,
        seed: int = 0,
        progress: Progress = None,
    ) -> RegimeBatch:
        """Fit each row of two (series, year) arrays. NaN marks gaps and pads short series."""
        return self.fit_rows(batch_rows(ssb, recruits), starts=starts, seed=seed, progress=progress)

    def compare(
        self,
        frame: pd.DataFrame,
        regimes: Iterable[int] = (1, 2, 3),
        *,
        starts: int | None = None,
        seed: int = 0,
    ) -> Comparison:
        """Fit this model with each number of regimes."""
        return self.compare_many({None: frame}, regimes, starts=starts, seed=seed)[None]

    def compare_many(
        self,
        frames: Mapping[Any, pd.DataFrame | Stock],
        regimes: Iterable[int] = (1, 2, 3),
        *,
        starts: int | None = None,
        seed: int = 0,
        progress: Progress = None,
    ) -> dict[Any, Comparison]:
        """`compare` for each of the named stocks, in one batch."""
        stocks = {name: _stock(frame, name) for name, frame in frames.items()}
        groups: dict[int, list[Any]] = {}
        for name, stock in stocks.items():
            groups.setdefault(_padded_length(len(stock.ssb)), []).append(name)
        compared = selection.compare(
            selection.variants(self, regimes),
            [_padded([stocks[name] for name in names]) for names in groups.values()],
            starts=starts,
            seed=seed,
            progress=progress,
        )
        by_name = {
            name: comparison
            for names, comparisons in zip(groups.values(), compared, strict=True)
            for name, comparison in zip(names, comparisons, strict=True)
        }
        return {name: by_name[name] for name in stocks}


def _shared(names: list[str], switching: Iterable[str] | None) -> set[str]:
    if switching is None:
        return set()
    chosen = [switching] if isinstance(switching, str) else list(switching)
    for name in chosen:
        choice("parameter to switch", name, dict.fromkeys(names))
    if not chosen:
        raise InputError(f"At least one parameter must switch. Choose from {', '.join(names)}.")
    return set(names) - set(chosen)


def _stock(frame: pd.DataFrame | Stock, name: object = None) -> Stock:
    if isinstance(frame, Stock):
        return frame
    return stock_of(frame, Reading(), "The data frame" if name is None else str(name))


def _padded_length(years: int) -> int:
    return next(length for length in _LENGTHS if length >= years)


def _padded(stocks: Sequence[Stock]) -> Rows:
    lengths = np.array([len(stock.ssb) for stock in stocks])
    ssb, recruits = np.full((2, len(stocks), _padded_length(lengths.max())), np.nan)
    for k, stock in enumerate(stocks):
        ssb[k, : lengths[k]], recruits[k, : lengths[k]] = stock.ssb, stock.recruits
    return rows_of(ssb, recruits, np.array([stock.first_year for stock in stocks]), lengths)


def batch_rows(ssb: ArrayLike, recruits: ArrayLike) -> Rows:
    """Series whose years are their columns' numbers. Each ends at its last year with data."""
    ssb, recruits = checked_batch(ssb, recruits)
    trailing = (~np.isnan(ssb + recruits))[:, ::-1].argmax(1)
    return rows_of(ssb, recruits, np.zeros(len(ssb), int), ssb.shape[1] - trailing)
