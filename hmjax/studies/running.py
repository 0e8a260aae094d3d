"""Running what a study's folder still lacks, here or on a cluster."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Progress
from hmjax.errors import InputError, checked_seed, warn, whole_number
from hmjax.studies import cluster
from hmjax.studies.published.catalogue import MOST_REPLICATES
from hmjax.studies.results import StudyResult
from hmjax.studies.store import Chunk, Store, encoded

if TYPE_CHECKING:
    from hmjax.studies.design import Study

Runner = Callable[[Iterable[range]], Iterator[tuple[range, bytes]]]


def run(
    study: "Study",
    replicates: int,
    seed: int,
    out: str | Path | None,
    workers: int | None,
    client: Any,
    chunk: int | None,
    progress: Progress,
) -> StudyResult:
    count, seed = whole_number("replicates", replicates, 1, MOST_REPLICATES), checked_seed(seed)
    if workers is not None and client is not None:
        raise InputError("Give either a number of workers or a scheduler, and not both.")
    size = max(1, study.trials_a_chunk // len(study.scenarios))
    if workers is not None:
        size = min(size, -(-count // whole_number("workers", workers, 1, 1024)))
    size = size if chunk is None else whole_number("chunk", chunk, 1, 10**6)
    if remote := workers is not None or client is not None:
        cluster.require()
    scratch = tempfile.TemporaryDirectory(prefix="hmjax-") if out is None else None
    store = Store(scratch.name if scratch else out or "")
    about = store.claim(study.describe(seed))
    stored = store.chunks()
    warn(str(store.path), [f"{path.name} is damaged, and is run again." for path in store.damaged])
    store.drop_damaged()
    wanted = _missing(stored, count, size)
    done = count - sum(map(len, wanted))
    # Settings say nothing of a user's code, or of another release's.
    doubted = stored and (study.options is None or about["hmjax"] != version("hmjax"))

    def note(size: int, share: float) -> None:
        if progress is not None:
            progress((done + share * size) / count)

    def here(ranges: Iterable[range]) -> Iterator[tuple[range, bytes]]:
        for own in ranges:
            yield own, encoded(study.frame(own, seed, partial(note, len(own) * (own in wanted))))

    with ExitStack() as stack:
        runner: Runner = here
        if remote and wanted:
            connected = stack.enter_context(cluster.connected(client, workers))
            runner = partial(cluster.run_chunks, connected, study, seed)
        if doubted:
            _confirm(store, stored[0], runner)
        for own, contents in runner(wanted):
            store.add(own, contents)
            done += len(own)
            note(0, 0)
    return study.result_type(about, store.chunks(count), scratch)


def _missing(stored: Sequence[Chunk], count: int, size: int) -> list[range]:
    starts = [0, *(chunk.replicates.stop for chunk in stored)]
    stops = [*(min(chunk.replicates.start, count) for chunk in stored), count]
    gaps = zip(starts, stops, strict=True)
    return [range(k, min(k + size, stop)) for at, stop in gaps for k in range(at, stop, size)]


def _confirm(store: Store, chunk: Chunk, runner: Runner) -> None:
    """Run one stored replicate again. Another machine may differ in the last digits."""
    first = chunk.replicates[:1]
    with tempfile.TemporaryDirectory(prefix="hmjax-") as folder:
        for own, contents in runner([first]):
            Store(folder).add(own, contents)
        then, now = chunk._replace(replicates=first).read(), Store(folder).chunks()[0].read()
    if not _alike(then, now):
        raise InputError(
            f"Replicate {first[0]} no longer gives the result that is stored in {store.path}, so "
            "the simulator, a model or hmjax has changed. Use another folder. read_study opens the "
            "old one."
        )


def _alike(then: pd.DataFrame, now: pd.DataFrame) -> bool:
    keys = ["scenario", "model", "name", "usable", "parameters"]
    if then[keys].to_numpy().tolist() != now[keys].to_numpy().tolist():
        return False
    sound = (then["usable"] & (then["status"] != "unidentified")).to_numpy()
    slack = {"true": 0.0, "nll": 1e-4, "estimate": 0.01 * then["se"].fillna(0).to_numpy()[sound]}
    return all(
        np.isclose(then[name][sound], now[name][sound], 1e-6, own, equal_nan=True).all()
        for name, own in slack.items()
    )
