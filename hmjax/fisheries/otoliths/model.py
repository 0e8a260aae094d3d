"""A yearly index of growth from otolith increments."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.core.arrays import Named, Progress
from hmjax.core.fitting import fit_batch
from hmjax.core.results.fit import result_fields
from hmjax.core.search.starts import StartsFrom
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
    """Lee's nonlinear mixed model, with crossed effects of fish and year on K and w∞.

    `model` is "all", "no-year-on-k", "constant-k", "individual", "year" or "none". In the place of
    von Bertalanffy's curve, "flexible" and "flexible-individual" have a spline in age. The data
    are a frame of fish, year, age and increment, and may have `width_before`.
    """

    def __init__(self, model: str = "all") -> None:
        choice("model", model, MODELS)
        self.model = model

    def fit(
        self, data: Data, *, starts: int = defaults.OTOLITH_STARTS, seed: int = defaults.SEED
    ) -> OtolithFit:
        return self.fit_batch([data], starts=starts, seed=seed)[0]

    def fit_batch(
        self,
        data: Sequence[Data],
        *,
        starts: int = defaults.OTOLITH_STARTS,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> list[OtolithFit]:
        """Fit each of several sets of otoliths."""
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
        """Fit each of the models, and select one by AICc."""
        frame, names = (
            _frame(data),
            [*dict.fromkeys([models] if isinstance(models, str) else models)],
        )
        if not names:
            raise InputError(f"models is empty. Choose from {', '.join(MODELS)}.")
        fits = fit_each([(name, frame) for name in names], starts, seed, progress)
        return OtolithComparison(dict(zip(names, fits, strict=True)))


def fit_each(
    jobs: Sequence[tuple[str, pd.DataFrame]],
    starts: int,
    seed: int,
    progress: Progress,
    shape: tuple[int, int] | None = None,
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
        working = fit_batch(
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
    others = max(0, whole_number("starts", count, 1, 1000) - len(_BETAS))
    betas = np.vstack([_BETAS, np.random.default_rng(checked_seed(seed)).normal(size=(others, 2))])

    def make(rows: Named) -> Named:
        own = rows["uses"][:, None, 2:] * betas[:count]
        # With no effect of the year at all, a start would be on a saddle.
        own[..., 1] += 0.6 * rows["uses"][:, None, 3] * (own == 0).all(2)
        return likelihood.guess(rows) | {"beta_k": own[..., 0], "beta_w": own[..., 1]}

    return StartsFrom(count, make)


def _frame(data: Data) -> pd.DataFrame:
    if not isinstance(data, Increments):
        data = increments_of(Table.of(data, "The data frame"), OtolithReading(zeros="keep"))
        warn("The data frame", data.warnings)
    return data.frame
