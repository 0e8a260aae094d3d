"""A yearly index of growth from otolith increments."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.core.arrays import Named, Progress
from hmjax.core.fitting import fit_batch, fit_few
from hmjax.core.optimise.starts import StartsFrom
from hmjax.core.results.fit import BatchFit, result_fields
from hmjax.errors import InputError, checked_seed, choice, warn, whole_number
from hmjax.fisheries.otoliths import flexible, likelihood
from hmjax.fisheries.otoliths.fit import MODELS, OtolithComparison, OtolithFit
from hmjax.io.otoliths import Increments, OtolithReading, increments_of
from hmjax.io.tables.table import Table
from hmjax.markov.rows import stacked, take

Data: TypeAlias = pd.DataFrame | Increments


_BETAS = np.array([[0.0, 0.2], [0.5, 0.0], [-0.5, 0.5]])
"""The first starts: the year acts on w∞, on K, or on both with opposite signs."""
_POSITIVE = dict.fromkeys(["k", "w_inf", "sigma_inc", "sigma_k", "sigma_w"], (0.0, np.inf))


class Otoliths:
    """A yearly index of growth from otolith increments, by Lee's (2017) nonlinear mixed model.

    An increment is (1 − exp(−K)) (w∞ − the width before it), plus a normal error. log K and log w∞
    each have a random effect of the fish, and a multiple of one standard normal effect of the year.
    That effect of the year is the index. `compare` fits all of these models:

    - "all": the fish and the year each act on K and on w∞.
    - "no-year-on-k": the fish acts on both, and the year on w∞.
    - "constant-k": the fish and the year act on w∞ alone.
    - "individual": the fish acts on both, and there is no index.
    - "year": the year acts on both, and all fish are alike.
    - "none": one curve for all fish and years.
    - "flexible": the log increment is a natural spline in log age, plus effects of the fish and the
      year. It serves where increments do not fall as von Bertalanffy's curve has them.
    - "flexible-individual": the same with no effect of the year.

    The data are a frame with a row for each fish and year, and the columns `fish`, `year`, `age`
    and `increment`. `age` is that at which the increment formed, and is 1 in the first year of
    life. A column `width_before` may give the otolith's width before an increment. Without it, the
    width before a fish's first increment comes from the fish's own curve.

    Args:
        model: The name of the model that `fit` and `fit_batch` estimate.

    Example:
        The growth of the simulated example fish follows their column `temperature`.

        >>> import hmjax
        >>> rings = hmjax.example("otoliths")
        >>> fit = hmjax.Otoliths("flexible").fit(rings)
        >>> list(fit.index.columns)
        ['value', 'se', 'fish', 'prewhitened']
        >>> temperature = rings.groupby("year")["temperature"].first()
        >>> print(fit.correlation(temperature)[["correlation", "years"]].round(2))
                     correlation  years
        index               0.93     48
        prewhitened         0.92     48
    """

    def __init__(self, model: str = "all") -> None:
        choice("model", model, MODELS)
        self.model = model

    def fit(
        self, data: Data, *, starts: int = defaults.OTOLITH_STARTS, seed: int = defaults.SEED
    ) -> OtolithFit:
        """Fit the model, with the random effects integrated out by the Laplace approximation.

        Args:
            data: The increments, with a row for each fish and year.
            starts: The number of starts, up to 1,000. A flexible model always takes one.
            seed: The seed of the starts after the first three, which are fixed.

        Returns:
            The estimates, and the index if the model has an effect of the year.
        """
        return fit_each([(self.model, _frame(data))], starts, seed, None, fit=fit_few)[0]

    def fit_batch(
        self,
        data: Sequence[Data],
        *,
        starts: int = defaults.OTOLITH_STARTS,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> list[OtolithFit]:
        """Fit several sets of otoliths, each on its own, in one batch.

        Args:
            data: A list of frames, each as for `fit`.
            starts: The number of starts for each, as for `fit`.
            seed: The seed of the starts.
            progress: A function that is called with the share of the work done, from 0 to 1.

        Returns:
            A fit for each frame, in their order.
        """
        if isinstance(data, pd.DataFrame) or not len(data):
            raise InputError("fit_batch takes a list of data frames.")
        return fit_each([(self.model, _frame(one)) for one in data], starts, seed, progress)

    def compare(
        self,
        data: Data,
        models: Iterable[str] = tuple(MODELS),
        *,
        starts: int = defaults.OTOLITH_STARTS,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> OtolithComparison:
        """Fit several models to one set of otoliths, and select one by AICc.

        Args:
            data: The increments, as for `fit`.
            models: The names of the models. By default they are all eight, whatever `model` is.
            starts: The number of starts for each, as for `fit`.
            seed: The seed of the starts.
            progress: A function that is called with the share of the work done, from 0 to 1.

        Returns:
            The fits and the selection among them. Its `indexed` is the fit to take the index from.
        """
        frame = _frame(data)
        names = [*dict.fromkeys([models] if isinstance(models, str) else models)]
        if not names:
            raise InputError(f"models is empty. Choose from {', '.join(MODELS)}.")
        fits = fit_each([(name, frame) for name in names], starts, seed, progress, fit=fit_few)
        return OtolithComparison(dict(zip(names, fits, strict=True)))


def fit_each(
    jobs: Sequence[tuple[str, pd.DataFrame]],
    starts: int,
    seed: int,
    progress: Progress,
    shape: tuple[int, int] | None = None,
    fit: Callable[..., BatchFit] = fit_batch,
) -> list[OtolithFit]:
    """Each model on its checked increments, on a grid of `shape` or the least.

    Lee's models are one batch, and the flexible ones another.
    """
    fish, years = shape or (max(f[name].nunique() for _, f in jobs) for name in ("fish", "year"))
    uses = [np.array(choice("model", name, MODELS), float) for name, _ in jobs]
    kinds: dict[Any, Any] = {
        likelihood: _starts(starts, seed),
        flexible: StartsFrom(1, flexible.guess),
    }
    fits: dict[int, OtolithFit] = {}
    for kind, its_starts in kinds.items():
        grids = {
            k: kind.grid_of(frame, (fish, years)) | {"uses": uses[k]}
            for k, (name, frame) in enumerate(jobs)
            if name in kind.MODELS
        }
        if not grids:
            continue

        def note(share: float, done: int = len(fits), count: int = len(grids)) -> None:
            if progress is not None:
                progress((done + share * count) / len(jobs))

        rows = stacked([take(grid, None) for grid in grids.values()])
        working = fit(
            kind.nll, kind.parameters(fish, years), rows, starts=its_starts, progress=note
        )
        reported = working.derive(kind.report, rows, bounds=_POSITIVE)
        for row, (k, grid) in enumerate(grids.items()):
            own = result_fields(reported[row]) | {"n_parameters": kind.size_of(grid)}
            name, frame = jobs[k]
            fits[k] = OtolithFit(
                model=name, increments=frame, working=working[row], grid=grid, **own
            )
    return [fits[k] for k in range(len(jobs))]


def _starts(count: int, seed: int) -> StartsFrom:
    """`count` starts of Lee's models, which differ only in how the year acts on K and w∞."""
    others = max(0, whole_number("starts", count, 1, 1000) - len(_BETAS))
    betas = np.vstack([_BETAS, np.random.default_rng(checked_seed(seed)).normal(size=(others, 2))])

    def make(rows: Named) -> Named:
        own = rows["uses"][:, None, 2:] * betas[:count]
        # With no effect of the year at all, a start would be on a saddle.
        own[..., 1] += 0.6 * rows["uses"][:, None, 3] * (own == 0).all(2)
        return likelihood.guess(rows) | {"beta_k": own[..., 0], "beta_w": own[..., 1]}

    return StartsFrom(count, make)


def _frame(data: Data) -> pd.DataFrame:
    """A user's frame as checked increments. Anything doubtful in it gets a warning."""
    if not isinstance(data, Increments):
        data = increments_of(Table.of(data, "The data frame"), OtolithReading(zeros="keep"))
        warn("The data frame", data.warnings)
    return data.frame
