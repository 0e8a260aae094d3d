"""A study's chunks on dask.distributed. Results come back to be stored, so no disk is shared."""

import logging
import pickle
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache
from importlib.metadata import version
from importlib.util import find_spec
from itertools import islice
from typing import TYPE_CHECKING

import jax

from hmjax.core.backend import cache
from hmjax.core.backend.parallel import Device
from hmjax.cores import THREADS, XLA_THREADS, cores
from hmjax.errors import InputError
from hmjax.studies.chunks import Design
from hmjax.studies.store import encoded

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

Finished = Generator[tuple[range, bytes], None, None]
"""Each chunk's replicates and the contents of its file, as it finishes."""

_PATIENCE = 5
"""Seconds to wait for a scheduler."""
_WAITING = 256
"""How many chunks a scheduler holds at a time, or twice its workers if that is more."""


def require() -> None:
    """Raise an error that says how to install Dask, if it is missing."""
    if find_spec("distributed") is None:
        raise InputError('A cluster needs Dask. Install it with: pip install "dask[distributed]"')


def _local_cluster(count: int) -> "LocalCluster":
    """Start `count` worker processes on this machine, which share out its cores."""
    import dask
    from distributed import LocalCluster

    # Each worker would otherwise reserve most of an accelerator's memory for itself.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    environment[THREADS] = environment[XLA_THREADS] = str(max(1, cores() // count))
    # Dask has workers hand back freed memory at once, which makes NumPy several times slower.
    keep_memory = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
    key = "distributed.nanny.pre-spawn-environ"
    with dask.config.set({key: dask.config.get(key, {}) | keep_memory}):
        return LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            env=environment,
        )


@contextmanager
def connected(client: "Client | str | None", count: int | None) -> "Iterator[Client]":
    """Yield a Dask client, and afterwards close whatever was opened for it.

    With a `count`, it is of that many new workers on this machine. Otherwise `client` is a client,
    which is used as it is, or a scheduler's address.
    """
    from distributed import Client

    if count is not None:
        local = _local_cluster(count)
        with local, Client(local, set_as_default=False) as own:
            if cache.folder is not None:
                own.run(cache.keep_compiled_programs, cache.folder)
            elif of_jax := jax.config.values["jax_compilation_cache_dir"]:
                own.run(_use_jaxs_cache, of_jax)
            yield own
    elif isinstance(client, str):
        try:
            own = Client(client, timeout=_PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {client!r}: {error}. Check the address, which looks "
                "like tcp://node:8786, and that the scheduler is running."
            ) from None
        with own:
            yield own
    elif isinstance(client, Client):
        yield client
    else:
        raise InputError(
            f"client must be a Dask Client or an address; got {type(client).__name__}."
        )


def run_chunks(client: "Client", study: Design, seed: int, ranges: Iterable[range]) -> Finished:
    """Run each of the `ranges` of replicates on the cluster, and yield them as they finish.

    Dask runs a lost worker's chunk again.
    """
    import cloudpickle
    from distributed import KilledWorker, as_completed

    design, release = cloudpickle.dumps(study), version("hmjax")
    waiting = iter(ranges)
    sent = {}
    finished = as_completed(loop=client.loop)

    def send(count: int) -> None:
        for replicates in islice(waiting, count):
            arguments = design, release, seed, replicates.start, replicates.stop
            future = client.submit(_run_chunk, *arguments, pure=False, priority=-replicates.start)
            sent[future] = replicates
            finished.add(future)

    try:
        send(max(_WAITING, 2 * len(client.nthreads())))
        for future in finished:
            yield sent.pop(future), future.result()
            send(1)
    except (CancelledError, KilledWorker, OSError) as error:
        raise InputError(
            f"The cluster failed ({type(error).__name__}). Check that its workers have hmjax and "
            "enough memory. Chunks that were stored are kept, and the same run goes on from them."
        ) from error
    finally:
        for future in sent:
            future.release()


def _run_chunk(design: bytes, release: str, seed: int, start: int, stop: int) -> bytes:
    """What a worker does: from a pickled study to the contents of a chunk's file."""
    if version("hmjax") != release:
        raise InputError(f"A worker has hmjax {version('hmjax')}. Install {release} there too.")
    from distributed import get_worker

    with jax.default_device(device_of(get_worker().name)):
        return encoded(_study(design).frame(range(start, stop), seed))


def device_of(worker: object) -> Device | None:
    """The GPU of a worker with this name. A local cluster's are numbered, and take one each."""
    devices = jax.local_devices()
    return devices[worker % len(devices)] if isinstance(worker, int) and devices[1:] else None


@lru_cache(maxsize=4)
def _study(design: bytes) -> Design:
    """Unpickle a study once in each worker, since compiled code belongs to its function objects."""
    return pickle.loads(design)


def _use_jaxs_cache(folder: str) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
