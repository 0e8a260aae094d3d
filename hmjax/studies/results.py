"""A study's results. They stay on disk, and summaries are made in one pass over the chunks."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.display import Shown
from hmjax.errors import InputError, warn
from hmjax.studies.store import CarriedChunk, Chunk, Store
from hmjax.studies.summaries import recovery, share

_FIT = ["scenario", "replicate", "model"]


class Values(NamedTuple):
    """Of one scenario, model and quantity, over the usable replicates."""

    estimate: Floats
    true: Floats
    covered: Floats


class _Tally(NamedTuple):
    """All that the summaries need, by scenario and model, from one pass over the chunks."""

    statuses: Counter[tuple[int, str, str]]
    selected: Counter[tuple[int, str]]
    values: dict[tuple[int, str, str], Values]


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(Shown):
    """The finished replicates of a study: see `summary`, `selection` and `statuses`.

    The rows stay in the study's folder. A pickle carries them, and so opens without it.
    """

    about: Mapping[str, Any]
    """The contents of `study.json`."""
    chunks: Sequence[Chunk | CarriedChunk]
    scratch: TemporaryDirectory[str] | None = None
    """With no folder of the user's, a temporary one lasts as long as this result."""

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
        return self.about["study"]

    @property
    def scenarios(self) -> pd.DataFrame:
        """A row of settings for each scenario."""
        rows = self.about["scenarios"]
        cells = [{k: tuple(v) if isinstance(v, list) else v for k, v in r.items()} for r in rows]
        return pd.DataFrame(cells).set_index("scenario")

    @property
    def varied(self) -> list[str]:
        """The settings in which scenarios differ. The tables have a column for each."""
        return [name for name, own in self.scenarios.items() if own.map(repr).nunique() > 1]

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each scenario, replicate, model and tracked quantity, all in memory."""
        return pd.concat(self.frames(), ignore_index=True)

    @property
    def fits(self) -> pd.DataFrame:
        """A row for each scenario, replicate and model."""
        parts = (frame.drop_duplicates(_FIT).loc[:, :"parameters"] for frame in self.frames())
        return pd.concat(parts, ignore_index=True)

    def frames(self) -> Iterator[pd.DataFrame]:
        """`replicates`, a chunk at a time."""
        return (self._labelled(chunk.read()) for chunk in self.chunks)

    @property
    def values(self) -> Mapping[tuple[int, str, str], Values]:
        """By scenario, model and quantity."""
        return self._tally.values

    def summary(self) -> pd.DataFrame:
        """By scenario, model and quantity, over the `usable` replicates. `_mc` marks an error."""
        rows = [
            dict(zip(["scenario", "model", "name"], key, strict=True))
            | recovery(*own)
            | {"usable": len(own.estimate), "replicates": len(self)}
            for key, own in self.values.items()
        ]
        return self._labelled(
            pd.DataFrame(rows, columns=None if rows else ["scenario", "model", "name"])
        )

    def selection(self) -> pd.DataFrame:
        """How often each model was selected. The model is empty where none could be."""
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
        """How many fits ended with each status. A model's counts add up to the replicates."""
        counts = sorted(self._tally.statuses.most_common(), key=lambda item: self._place(item[0]))
        rows = [(*key, count) for key, count in counts]
        return self._labelled(pd.DataFrame(rows, columns=["scenario", "model", "status", "count"]))

    def _place(self, key: tuple[int, str, str]) -> tuple[int, int]:
        """Sorts by scenario, and then by model in the study's own order."""
        return key[0], self.about["models"].index(key[1])

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the `varied` settings as columns, after `scenario`."""
        settings = self._settings
        clash = {name: f"scenario_{name}" for name in settings if name in frame}
        joined = frame.join(settings.rename(columns=clash), "scenario")
        return joined[["scenario", *joined.columns[frame.shape[1] :], *frame.columns[1:]]]

    @cached_property
    def _settings(self) -> pd.DataFrame:
        return self.scenarios[self.varied]

    @cached_property
    def _tally(self) -> _Tally:
        tally = _Tally(Counter(), Counter(), {})
        parts: dict[tuple[int, str, str], list[Floats]] = defaultdict(list)
        for chunk in self.chunks:
            frame = chunk.read()
            fits = frame.drop_duplicates(_FIT)
            tally.statuses.update(fits.groupby(["scenario", "model", "status"]).size().to_dict())
            tally.selected.update(fits.groupby(["scenario", "model"])["selected"].sum().to_dict())
            for key, values in _usable_values(frame):
                parts[key].append(values)
        for key in sorted(parts, key=self._place):
            tally.values[key] = Values(*np.hstack(parts.pop(key)))
        return tally

    def _parts(self) -> list[object]:
        main = ["true", "mean", "bias", "bias_mc", "rmse", "coverage", "usable"]
        summary, keys = self.summary(), ["scenario", *self.varied, "model"]
        chosen = (
            [self.selection()] if len(self.about["models"]) > 1 and self.about["select"] else []
        )
        head = f"{self.name}: {len(self):,} replicates, seed {self.about['seed']}."
        return [head, *chosen, summary.filter([*keys, "name", *main]), self.statuses()]


def _usable_values(frame: pd.DataFrame) -> Iterator[tuple[tuple[int, str, str], Floats]]:
    """For each scenario, model and quantity of a chunk: (field of `Values`, usable replicate)."""
    inside = frame["true"].between(frame["lower"], frame["upper"]).astype(float)
    covered = inside.where(frame[["true", "lower", "upper"]].notna().all(axis=1))
    columns = np.stack([frame["estimate"], frame["true"], covered])
    usable = frame["usable"].to_numpy()
    groups = frame.groupby(["scenario", "model", "name"], sort=False).indices
    by_first_row = sorted(groups.items(), key=lambda group: group[1][0])
    for (scenario, model, name), rows in by_first_row:
        if name:
            yield (int(scenario), model, name), columns[:, rows[usable[rows]]]


def read_study(path: str | Path) -> StudyResult:
    """The finished replicates of a stored study, without running or changing anything."""
    store = Store(path)
    about, found = store.about(), store.inventory()
    doubts = [f"{file.name} is damaged, and is left out." for file in found.damaged]
    if conflict := found.first_conflict():
        doubts.append(
            f"Two different studies wrote to this folder: {conflict[0].name} and "
            f"{conflict[1].name} disagree on the same replicates. These results may be a mixture "
            "of both, so do not rely on them. Run each study again, in a new folder of its own."
        )
    warn(str(path), doubts)
    if not found.chunks:
        raise InputError(f"{path} holds no finished replicate yet.")
    return StudyResult(about, found.chunks)
