"""Comparing numbers of regimes, for one series or many."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hmjax.core.arrays import Ints
from hmjax.core.kernel import workers
from hmjax.core.status import Status
from hmjax.errors import InputError
from hmjax.markov.emission import Rows
from hmjax.markov.model import Progress, RegimeModel
from hmjax.markov.results import RegimeBatch, RegimeFit


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One series' fits by number of regimes, and why any model was left out."""

    fits: dict[int, RegimeFit]
    left_out: dict[int, str]

    @property
    def selected(self) -> int | None:
        """The number of regimes with the lowest AICc, among proper maxima, if any."""
        usable = [regimes for regimes, fit in self.fits.items() if fit.status.is_maximum]
        return min(usable, key=lambda regimes: self.fits[regimes].aicc, default=None)

    @property
    def warnings(self) -> list[str]:
        spans = [fit.exact_years for fit in self.fits.values() if fit.exact_years]
        notes = []
        if spans:
            first, last = max(spans, key=lambda span: span[1] - span[0])
            notes.append(
                f"The years {first}-{last} lie on an exact curve, so they look like an assessment "
                "model's output and not estimates. A regime found there reflects the assessment, "
                "not the stock. Consider leaving them out with --years."
            )
        for regimes, fit in self.fits.items():
            if fit.status not in (Status.CONVERGED, Status.BOUNDARY):
                notes.append(f"The {regimes}-regime fit is {fit.status}. {fit.status.remedy}")
            elif regimes == self.selected and _reached_once(fit):
                notes.append(
                    f"Only one start reached the {regimes}-regime optimum, so a better one may "
                    "exist. Try more starts."
                )
        return notes + list(self.left_out.values())

    def table(self) -> pd.DataFrame:
        fields = ["n_parameters", "nll", "aicc", "bic", "status", "shifts"]
        rows = [[getattr(fit, name) for name in fields] for fit in self.fits.values()]
        return pd.DataFrame(rows, pd.Index(self.fits, name="regimes"), fields)

    def __repr__(self) -> str:
        return "\n".join([self.table().to_string(), f"selected: {self.selected}", *self.warnings])


def _reached_once(fit: RegimeFit) -> bool:
    found = fit.found
    return bool(found.starts.sum() > 1 and found.starts[found.nll == fit.nll].sum() == 1)


def variants(model: RegimeModel, regimes: Iterable[int]) -> list[RegimeModel]:
    models = {each.regimes: each for each in map(model.with_regimes, regimes)}
    if not models:
        raise InputError("regimes is empty. List the numbers to compare, such as 1, 2, 3.")
    return [models[count] for count in sorted(models)]


def fit_each(
    jobs: Sequence[tuple[RegimeModel, Rows]], starts: int | None, seed: int, progress: Progress
) -> list[RegimeBatch]:
    """Fit several batches side by side, so that they compile side by side. The costly go first."""
    costs = np.array(
        [rows["observed"].size * m.regimes**2 * (starts or m.default_starts) for m, rows in jobs]
    )
    shares = np.zeros(len(jobs))

    def run(k: int) -> RegimeBatch:
        def note(share: float) -> None:
            if stopped:
                raise InterruptedError
            shares[k] = share
            if progress is not None:
                progress(float(shares @ costs / costs.sum()))

        return jobs[k][0].fit_rows(jobs[k][1], starts=starts, seed=seed, progress=note)

    stopped = False
    threads = ThreadPoolExecutor(len(workers()))
    try:
        running = {k: threads.submit(run, k) for k in np.argsort(-costs).tolist()}
        return [running[k].result() for k in range(len(jobs))]
    finally:
        stopped = True
        threads.shutdown(cancel_futures=True)


def compare(
    models: Sequence[RegimeModel],
    groups: Sequence[Rows],
    *,
    starts: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> list[list[Comparison]]:
    """A comparison for each series of each group. A group's series are padded to one length."""
    results = [[Comparison({}, {}) for _ in rows["observed"]] for rows in groups]
    jobs, targets = [], []
    for model in models:
        needed = model.n_parameters + 2
        for rows, comparisons in zip(groups, results, strict=True):
            years = (rows["observed"] > 0).sum(1)
            for k in np.flatnonzero(years < needed).tolist():
                comparisons[k].left_out[model.regimes] = (
                    f"The {model.regimes}-regime model is left out: its AICc needs {needed} years "
                    f"for {needed - 2} parameters, and there are {years[k]}."
                )
            if len(enough := np.flatnonzero(years >= needed)):
                jobs.append((model, {name: leaf[enough] for name, leaf in rows.items()}))
                targets.append([comparisons[k] for k in enough])
    for batch, comparisons in zip(fit_each(jobs, starts, seed, progress), targets, strict=True):
        for k, comparison in enumerate(comparisons):
            comparison.fits[batch.regimes] = batch[k]
    return results


def lowest_aicc(batches: Sequence[RegimeBatch]) -> Ints:
    """`Comparison.selected` for each series of the batches, with 0 for none."""
    scores = np.array(
        [np.where(b.is_maximum & np.isfinite(b.aicc), b.aicc, np.inf) for b in batches]
    )
    regimes = np.array([batch.regimes for batch in batches])
    return np.where(np.isfinite(scores).any(0), regimes[scores.argmin(0)], 0)
