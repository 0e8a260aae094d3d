"""The `hmjax` command. Each module parses, calls and prints; JAX loads only when there is work."""

import _thread
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from hmjax.cli.streams import guarded_streams

_FAILED, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code.

    That is 2 for bad input or a failed write, with one line that says why. As for any shell tool,
    it is 130 after Ctrl-C, and 141 if the reader of standard output left early.
    """
    with guarded_streams() as output:
        try:
            with _no_lost_interrupts():
                # Imported here, so that Ctrl-C during the import is quiet too.
                from hmjax.cli.application import run

                code = run(arguments)
                output.flush()
        except BaseException as error:
            if not _comes_from_interrupt(error):
                raise
            return _INTERRUPTED
        if code or output.failure is None:
            return code
        if output.reader_has_left:
            return _PIPE_CLOSED
        print(
            f"Standard output cannot be written: {output.failure.strerror}. What was printed is "
            "incomplete. Make room, or send it elsewhere.",
            file=sys.stderr,
        )
        return _FAILED


def _comes_from_interrupt(error: BaseException | None) -> bool:
    """A compiled module that is interrupted while it loads raises an error of its own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextmanager
def _no_lost_interrupts() -> Iterator[None]:
    """Repeat a Ctrl-C that lands in JAX's garbage collection, which Python prints and ignores."""
    usual = sys.unraisablehook

    def repeat_interrupt(ignored: "sys.UnraisableHookArgs") -> None:
        if ignored.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, _thread.interrupt_main).start()
        else:
            usual(ignored)

    sys.unraisablehook = repeat_interrupt
    try:
        yield
    finally:
        sys.unraisablehook = usual


def __getattr__(name: str) -> Any:
    if name == "app":
        return import_module("hmjax.cli.application").app
    raise AttributeError(f"module 'hmjax.cli' has no attribute {name!r}")
