import os
from collections import Counter
from pathlib import Path

import jax.monitoring
import pytest
from hypothesis import settings

from hmjax.cli.startup import start_jax

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

# Each of the tests' workers would otherwise reserve most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

ROOT = Path(__file__).parent.parent


def pytest_collection_modifyitems(items):
    """The files with the most long tests go first, so that no worker ends far behind the other."""
    long = Counter(item.path for item in items if item.get_closest_marker("long"))
    if jax.default_backend() == "cpu":
        for item in (item for item in items if item.get_closest_marker("gpu")):
            item.add_marker(pytest.mark.skip(reason="no GPU"))
    items.sort(key=lambda item: -long[item.path])


@pytest.fixture(scope="session")
def reference():
    """The folder of real data, which does not ship with the project."""
    folder = Path(os.environ.get("HMJAX_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no reference data: set HMJAX_REFERENCE_DATA to its folder")
    return folder.resolve()


@pytest.fixture(scope="session", autouse=True)
def _private_cache(request, tmp_path_factory):
    """Workers and runs share what they compile. The command leaves the user's cache alone."""
    cache = getattr(request.config, "cache", None)
    own = cache.mkdir("compiled") if cache else tmp_path_factory.mktemp("compiled")
    folder = os.environ.get("HMJAX_CACHE") or own
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HMJAX_CACHE", str(folder))
        start_jax()
        patch.setenv("HMJAX_CACHE", "")
        yield


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
