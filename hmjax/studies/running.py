"""Running what a study's folder still lacks, here or on a cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING

from hmjax import defaults
from hmjax.core.arrays import Progress
from hmjax.core.backend.options import is_for_accelerator
from hmjax.core.backend.parallel import is_debugging
from hmjax.errors import InputError, checked_seed, whole_number
from hmjax.studies import cluster
from hmjax.studies.agreement import rows_agree
from hmjax.studies.chunks import Design, frame_of
from hmjax.studies.methods import OneByOne, Trial
from hmjax.studies.simulating import one_ahead, trials_of
from hmjax.studies.store import Chunk, decoded, encoded, shared
from hmjax.studies.writer import Writer

if TYPE_CHECKING:
    from distributed import Client

Runner = Callable[[Iterable[range]], cluster.Finished]
"""Runs ranges of replicates, here or on a cluster."""

_TIMES_MORE_ON_AN_ACCELERATOR = 16
"""In a chunk, to fill its pool."""


@dataclass(frozen=True)
class Request:
    """The checked arguments of `Study.run`."""

    replicates: int
    seed: int
    chunk_size: int
    workers: int | None
    client: "Client | str | None"

    @classmethod
    def of(
        cls,
        study: Design,
        replicates: int,
        seed: int,
        chunk: int | None,
        workers: int | None,
        client: "Client | str | None",
    ) -> "Request":
        replicates = whole_number("replicates", replicates, 1, defaults.MOST_STUDY_REPLICATES)
        seed = checked_seed(seed)
        if workers is not None and client is not None:
            raise InputError("Give either a number of workers or a scheduler, and not both.")
        size = max(1, study.trials_a_chunk // len(study.scenarios))
        if client is None and is_for_accelerator():
            size *= _TIMES_MORE_ON_AN_ACCELERATOR
        if workers is not None:
            workers = whole_number("workers", workers, 1, 1024)
            size = min(size, -(-replicates // workers))  # so that every worker gets a chunk
        if chunk is not None:
            size = whole_number("chunk", chunk, 1, 10**6)
        request = cls(replicates, seed, size, workers, client)
        if request.is_remote:
            cluster.require()
        return request

    @property
    def is_remote(self) -> bool:
        return self.workers is not None or self.client is not None


def complete(study: Design, request: Request, writer: Writer, progress: Progress) -> list[Chunk]:
    """Run and store the replicates that are missing. Gives the chunks of all that were asked."""
    stored = writer.tidy()
    missing = _missing(stored, request)
    done = request.replicates - sum(map(len, missing))
    # Settings say nothing of a user's code, or of that of another release that is to be added to.
    mixes_releases = bool(missing) and writer.about["hmjax"] != version("hmjax")
    code_may_differ = study.options is None or mixes_releases

    def report(running: range, share: float) -> None:
        under_way = share * len(running) if running in missing else 0
        if progress is not None:
            progress((done + under_way) / request.replicates)

    def run_here(ranges: Iterable[range]) -> cluster.Finished:
        with closing(_simulated(study, list(ranges), request.seed)) as chunks:
            for replicates, trials in chunks:
                note = partial(report, replicates)
                yield replicates, encoded(frame_of(study, replicates, trials, request.seed, note))

    with ExitStack() as stack:
        runner: Runner = run_here
        if request.is_remote and missing:
            client = stack.enter_context(cluster.connected(request.client, request.workers))
            runner = partial(cluster.run_chunks, client, study, request.seed)
        if stored and code_may_differ:
            _confirm(writer, stored[0], runner)
        for replicates, contents in stack.enter_context(closing(runner(missing))):
            writer.add(replicates, contents)
            done += len(replicates)
            report(replicates, 0)
    # Where locks do not reach, another run may have stored chunks meanwhile.
    chunks = list(_first(request.replicates, writer.tidy()))
    if _missing(chunks, request):
        raise InputError(
            f"Chunks in {writer.store.path} were removed or damaged while the study ran. Run the "
            "same again to restore them."
        )
    return chunks


def _simulated(
    study: Design, chunks: Sequence[range], seed: int
) -> Generator[tuple[range, list[Trial]], None, None]:
    """Each chunk's trials, made while an accelerator fits the last. On a CPU that slows both.

    A user's plain function is never run beside the simulator: the two may share some state.
    """
    has_function = any(isinstance(model, OneByOne) for model in study.models.values())
    if len(chunks) > 1 and is_for_accelerator() and not (has_function or is_debugging()):
        yield from one_ahead(study, chunks, seed)
    else:
        yield from ((replicates, trials_of(study, replicates, seed)) for replicates in chunks)


def _missing(stored: Sequence[Chunk], request: Request) -> list[range]:
    """The gaps before, between and after the stored chunks, cut to the size of a chunk."""
    count, size = request.replicates, request.chunk_size
    starts = [0, *(chunk.replicates.stop for chunk in stored)]
    stops = [*(min(chunk.replicates.start, count) for chunk in stored), count]
    gaps = map(range, starts, stops)
    return [gap[k : k + size] for gap in gaps for k in range(0, len(gap), size)]


def _first(count: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """The chunks, cut to the first `count` replicates."""
    for chunk in chunks:
        if wanted := shared(chunk.replicates, range(count)):
            yield Chunk(chunk.path, wanted)


def _confirm(writer: Writer, chunk: Chunk, runner: Runner) -> None:
    """Run one stored replicate again, and refuse the folder if it comes out differently."""
    first = chunk.replicates[:1]
    [(_, contents)] = runner([first])
    if not rows_agree(Chunk(chunk.path, first).read(), decoded(contents, first)):
        raise InputError(
            f"Replicate {first[0]} no longer gives the result that is stored in "
            f"{writer.store.path}, so the simulator, a model or hmjax has changed. Use another "
            "folder. read_study opens the old one."
        )
