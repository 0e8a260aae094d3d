"""A study's results. They stay on disk, and summaries are made in one pass over the chunks."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Bools, Floats
from hmjax.core.optimise.status import Status
from hmjax.display import Shown
from hmjax.errors import choice
from hmjax.studies import rejections
from hmjax.studies.store import PROFILE_COLUMNS, CarriedChunk, Chunk
from hmjax.studies.summaries import coverage, recovery, share

_FIT = ["scenario", "replicate", "model"]


class Values(NamedTuple):
    """The arrays of one scenario, model and quantity, which `StudyResult.values` describes."""

    estimate: Floats
    true: Floats
    covered: Floats


class _Tally(NamedTuple):
    """All that the summaries need, by scenario and model, from one pass over the chunks."""

    statuses: Counter[tuple[int, str, str]]
    selected: Counter[tuple[int, str]]
    values: dict[tuple[int, str, str], Values]
    by_profile: dict[tuple[int, str, str], Floats] | None = None
    """As `Values.covered`, for profile intervals."""


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(Shown):
    """The finished replicates of a study, as `Study.run` and `read_study` return them.

    Start with `summary()`, `selection()` and `statuses()`. `len(result)` is the number of
    replicates of each scenario. A fit that is not at a proper maximum is counted in `statuses()`,
    and is neither selected nor summarised. An `unidentified` fit can be selected, but `summary()`
    leaves it out of your own study. Every table has the scenario's number, and a column for each
    setting in which the scenarios differ.

    The rows stay in the study's folder until they are needed. A pickle carries them, and so opens
    without the folder.

    Attributes:
        about: The study's settings, such as its `seed` and `models`, as `study.json` holds them.
        chunks: The stored files of rows, each of a range of replicates.
        scratch: The temporary folder that holds them, if the study was run without `out`.
    """

    about: Mapping[str, Any]
    chunks: Sequence[Chunk | CarriedChunk]
    scratch: TemporaryDirectory[str] | None = None

    def __getstate__(self) -> dict[str, object]:
        """What a pickle holds: the rows, but no folder and nothing that can be computed again."""
        state = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        return state | {"chunks": list(map(CarriedChunk.of, self.chunks)), "scratch": None}

    def __len__(self) -> int:
        """The replicates of each scenario."""
        return sum(len(chunk.replicates) for chunk in self.chunks)

    @property
    def name(self) -> str:
        """The study's name."""
        return self.about["study"]

    @property
    def scenarios(self) -> pd.DataFrame:
        """A data frame of each scenario's settings, indexed by its number."""
        rows = self.about["scenarios"]
        cells = [{k: tuple(v) if isinstance(v, list) else v for k, v in r.items()} for r in rows]
        return pd.DataFrame(cells).set_index("scenario")

    @property
    def varied(self) -> list[str]:
        """The settings in which scenarios differ. The tables have a column for each."""
        return [name for name, own in self.scenarios.items() if own.map(repr).nunique() > 1]

    @property
    def replicates(self) -> pd.DataFrame:
        """Every estimate as one data frame, which is loaded into memory.

        There is a row for each `scenario`, `replicate` (from 0), `model` and tracked quantity
        (`name`). It has the columns of `fits`, the `true` value, the `estimate`, its `se`, and the
        `lower` and `upper` ends of its 95% interval. Each element of an array has its own row, with
        a name such as `sigma[0]`. A study with `profile` adds `profile_lower` and `profile_upper`.
        """
        return pd.concat(self.frames(), ignore_index=True)

    @property
    def fits(self) -> pd.DataFrame:
        """Every fit as one data frame, with a row for each `scenario`, `replicate` and `model`.

        It has the fit's `status`, whether it is `usable` (at a proper maximum) and was `selected`,
        its negative log likelihood `nll`, and its number of `parameters`.
        """
        parts = (frame.drop_duplicates(_FIT).loc[:, :"parameters"] for frame in self.frames())
        return pd.concat(parts, ignore_index=True)

    def frames(self) -> Iterator[pd.DataFrame]:
        """The rows of `replicates` a chunk at a time, for a study that is too large for memory."""
        return (self._labelled(chunk.read()) for chunk in self.chunks)

    @property
    def values(self) -> Mapping[tuple[int, str, str], Values]:
        """The replicates that `summary()` uses, as arrays by (scenario, model, quantity).

        Each entry has `estimate`, `true` and `covered`, of shape (replicate,). `covered` is
        1 if the 95% interval holds the truth, 0 if it does not, and NaN if either is missing.
        """
        return self._tally.values

    def summary(
        self, *, unidentified: bool | None = None, null: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """How well each quantity was estimated, over the replicates whose fits can be used.

        Args:
            unidentified: Whether to use fits whose status is `unidentified`. Some of their
                estimates are merely where the search stopped, even if they have a standard error,
                and one such can swamp a mean. So by default your own study leaves these fits out,
                for every quantity. A built-in study uses all the fits that it marks as `usable`.
            null: Values to test at the 5% level, by the name of a quantity or of one element.

        Returns:
            A data frame with a row for each `scenario`, `model` and quantity (`name`). Each figure
            has its Monte Carlo standard error in a column that ends in `_mc`.

            - `true` is the mean of the true values.
            - `mean`, `bias` and `rmse` are of the finite estimates, in the quantity's own unit.
              `rrmse` is `rmse` over the size of `true`.
            - `median`, `median_error`, `median_relative_error` and `mare`, the median absolute
              relative error, include infinite estimates too.
            - `coverage` is the share of all the fits used whose 95% Wald interval holds the truth.
              An estimate on a bound takes its profile interval. A fit with no interval is a miss.
            - `replicates`, `usable`, `finite` and `intervals` count the replicates that were run,
              that were used, that had a finite estimate, and that had an interval.
            - `left_out` counts the replicates that were not used, and `unidentified` the fits with
              that status, whether they were used or not.
            - With the study's `profile`, `profile_coverage` is the coverage of profile intervals,
              and `profile_intervals` counts them.
            - With `null`, `wald_rejected` is the share of the fits used whose estimate is over 1.96
              standard errors from that value. With `profile` too, `lr_rejected` is the share that
              the likelihood-ratio test rejects. `measures` says whether they are a "type I error"
              or a "power", by the truth. A fit that has no test does not reject.
        """
        is_default = unidentified in (None, self._is_built_in)
        with_unidentified = self._is_built_in if is_default else bool(unidentified)
        tally = self._tally if is_default else self._tallied(with_unidentified)
        rows = [
            {"scenario": scenario, "model": model, "name": name}
            | recovery(*own)
            | {
                "usable": len(own.estimate),
                "replicates": len(self),
                "unidentified": tally.statuses[scenario, model, Status.UNIDENTIFIED],
                "left_out": len(self) - len(own.estimate),
            }
            for (scenario, model, name), own in tally.values.items()
        ]
        for row, (key, covered) in zip(rows, (tally.by_profile or {}).items(), strict=False):
            rate, error = coverage(*tally.values[key][:2], covered)
            row |= {"profile_coverage": rate, "profile_coverage_mc": error}
            row["profile_intervals"] = int(np.isfinite(covered).sum())
        table = pd.DataFrame(rows, columns=None if rows else ["scenario", "model", "name"])
        if null is not None:
            frames = (chunk.read() for chunk in self.chunks)
            used = (frame[_is_used(frame, with_unidentified)] for frame in frames)
            table = rejections.of_values(table, used, null)
        return self._labelled(table)

    def likelihood_ratio_tests(self, null: str) -> pd.DataFrame:
        """How often a model is rejected at the 5% level, against each that has more parameters.

        That is the type I error in a scenario where the model is true, and otherwise the power.
        The models must be nested, as for `hmjax.likelihood_ratio_test`, and have no priors. If the
        simpler one holds a parameter on its bound, such as a variance at 0, the test is
        conservative. It is not valid for the number of regimes.

        Args:
            null: The name of the simpler model.

        Returns:
            A row for each `scenario` and larger `model`, with the degrees of freedom `df`, the
            share `rejected` and its Monte Carlo error `rejected_mc`. That is a share of `tests`.
            `left_out` counts the replicates in which a fit is no maximum, or the larger is worse.
        """
        choice("model", null, dict.fromkeys(self.about["models"]))
        fits = (chunk.read().drop_duplicates(_FIT) for chunk in self.chunks)
        return self._labelled(rejections.of_models(fits, null))

    def selection(self) -> pd.DataFrame:
        """How often each model was selected, with a row for each `scenario` and `model`.

        The columns are `count`, `share` and its Monte Carlo standard error `share_mc`. A row whose
        `model` is empty counts the replicates that selected none.
        """
        rows = []
        for scenario in self.scenarios.index:
            counts = {
                model: self._tally.selected[scenario, model] for model in self.about["models"]
            }
            if left := len(self) - sum(counts.values()):
                counts[""] = left
            rows += [(scenario, name, n, *share(n, len(self))) for name, n in counts.items()]
        return self._labelled(
            pd.DataFrame(rows, columns=["scenario", "model", "count", "share", "share_mc"])
        )

    def statuses(self) -> pd.DataFrame:
        """The `count` of fits for each `scenario`, `model` and `status`.

        In each scenario, a model's counts add up to the number of replicates.
        """
        counts = sorted(self._tally.statuses.most_common(), key=lambda item: self._place(item[0]))
        rows = [(*key, count) for key, count in counts]
        return self._labelled(pd.DataFrame(rows, columns=["scenario", "model", "status", "count"]))

    def _place(self, key: tuple[int, str, str]) -> tuple[int, int]:
        """Sorts by scenario, and then by model in the study's own order."""
        return key[0], self.about["models"].index(key[1])

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The `frame` with the `varied` settings as columns, after `scenario`."""
        settings = self._settings
        clash = {name: f"scenario_{name}" for name in settings if name in frame}
        joined = frame.join(settings.rename(columns=clash), "scenario")
        return joined[["scenario", *joined.columns[frame.shape[1] :], *frame.columns[1:]]]

    @cached_property
    def _settings(self) -> pd.DataFrame:
        return self.scenarios[self.varied]

    @property
    def _is_built_in(self) -> bool:
        """Only a built-in study has options, and its summaries use its unidentified fits."""
        return self.about.get("options") is not None

    @cached_property
    def _tally(self) -> _Tally:
        return self._tallied(with_unidentified=self._is_built_in)

    def _tallied(self, with_unidentified: bool) -> _Tally:
        by_profile: dict[tuple[int, str, str], Floats] = {}
        tally = _Tally(Counter(), Counter(), {}, by_profile)
        parts: dict[tuple[int, str, str], list[Floats]] = defaultdict(list)
        for chunk in self.chunks:
            frame = chunk.read()
            fits = frame.drop_duplicates(_FIT)
            tally.statuses.update(fits.groupby(["scenario", "model", "status"]).size().to_dict())
            tally.selected.update(fits.groupby(["scenario", "model"])["selected"].sum().to_dict())
            for key, values in _usable_values(frame, with_unidentified):
                parts[key].append(values)
        for key in sorted(parts, key=self._place):
            estimate, true, covered, *of_profile = np.hstack(parts.pop(key))
            tally.values[key] = Values(estimate, true, covered)
            by_profile.update((key, one) for one in of_profile)
        return tally

    def _parts(self) -> list[object]:
        main = ["true", "mean", "bias", "bias_mc", "rmse", "coverage", "profile_coverage"]
        main += ["usable", "left_out"]
        summary, keys = self.summary(), ["scenario", *self.varied, "model"]
        chosen = (
            [self.selection()] if len(self.about["models"]) > 1 and self.about["select"] else []
        )
        head = f"{self.name}: {len(self):,} replicates, seed {self.about['seed']}."
        statuses, notes = self.statuses(), []
        unidentified = statuses.loc[statuses["status"] == Status.UNIDENTIFIED, "count"].sum()
        if unidentified and not self._is_built_in:
            notes.append(
                f"The estimates leave out the unidentified fits, {unidentified:,} in all. "
                "summary(unidentified=True) uses them."
            )
        if "coverage" in summary:
            lacking = (summary["usable"] - summary["intervals"])[summary["intervals"] > 0]
            if (lacking > 0).any():
                notes.append(
                    "Some estimates have no interval, and `coverage` counts them as misses."
                )
        return [head, *chosen, summary.filter([*keys, "name", *main]), *notes, statuses]


def _is_used(frame: pd.DataFrame, with_unidentified: bool) -> Bools:
    """(row,): whether each row's fit enters the summary."""
    is_identified = frame["status"] != Status.UNIDENTIFIED
    return np.asarray(frame["usable"] & (is_identified | with_unidentified))


def _usable_values(
    frame: pd.DataFrame, with_unidentified: bool
) -> Iterator[tuple[tuple[int, str, str], Floats]]:
    """For each scenario, model and quantity of a chunk: (field of `Values`, usable replicate).

    A last field says whether the profile interval covers, if the chunk has those.
    """
    covered = [
        frame["true"]
        .between(frame[lower], frame[upper])
        .astype(float)
        .where(frame[["true", lower, upper]].notna().all(axis=1))
        for lower, upper in (("lower", "upper"), PROFILE_COLUMNS)
        if lower in frame
    ]
    columns = np.stack([frame["estimate"], frame["true"], *covered])
    usable = _is_used(frame, with_unidentified)
    groups = frame.groupby(["scenario", "model", "name"], sort=False).indices
    by_first_row = sorted(groups.items(), key=lambda group: group[1][0])
    for (scenario, model, name), rows in by_first_row:
        if name:
            yield (int(scenario), model, name), columns[:, rows[usable[rows]]]
