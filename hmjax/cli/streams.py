"""Standard output and error that outlast a closed pipe, a full disk and a narrow encoding."""

import contextlib
import errno
import io
import os
import re
import sys
import unicodedata
from collections.abc import Iterator
from typing import Any, TextIO

_COLUMN_GAP = 2
_WORD_BEYOND_ASCII = re.compile(r"( *)((?<![!-~])[!-~]*[^\x00-\x7f][^ \n]*)( *)")
_SIGNS = {
    "−": "-",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "≥": ">=",
    "≤": "<=",
    "∞": "inf",
    "√": "sqrt",
    "…": "...",
    "½": "1/2",
    "₀": "0",
    "¹": "^1",
    "²": "^2",
    "³": "^3",
    "⁴": "^4",
    "⁻": "^-",
    "ᵀ": "^T",
    "ᵉ": "^e",
    "λ": "lambda",  # Unicode calls it lamda
}


class GuardedStream:
    """A text stream that notes its first failure and drops the rest, so that work can be saved."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = io.StringIO() if stream is None else stream
        self.failure: OSError | None = None

    @property
    def reader_has_left(self) -> bool:
        """Whether the failure is a closed pipe, which Windows calls an invalid argument."""
        if self.failure is None:
            return False
        on_windows = sys.platform == "win32" and self.failure.errno == errno.EINVAL
        return on_windows or isinstance(self.failure, ConnectionError)

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # Typer tries bytes, to learn what kind of stream this is
            raise TypeError(f"Expected text; got {type(text).__name__}.")
        if self.failure is None:
            with self._noting_failure():
                self._stream.write(spelled_out(text, getattr(self._stream, "encoding", None)))
        return len(text)

    def flush(self) -> None:
        if self.failure is None:
            with self._noting_failure():
                self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # whoever wrote to it would go round the guard
            raise AttributeError(name)
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error
            # Python flushes the stream again as it exits, and would then complain.
            with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def guarded_streams() -> Iterator[GuardedStream]:
    """Guard both standard streams. Yields standard output."""
    output, errors = GuardedStream(sys.stdout), GuardedStream(sys.stderr)
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        try:
            yield output
        finally:
            output.flush()
            errors.flush()


def output_has_failed() -> bool:
    """Whether anything more that is printed will be lost."""
    return getattr(sys.stdout, "failure", None) is not None


def spelled_out(text: str, encoding: str | None) -> str:
    """`text` with what `encoding` lacks spelled out: ρ as rho, and ≥ as >=."""
    if encoding is None or text.isascii():
        return text
    spellings = {ord(letter): _spelling(letter, encoding) for letter in set(text)}

    def respell(match: re.Match[str]) -> str:
        """A longer word takes its room from spare padding, so that a table's columns hold."""
        before, word, after = match.groups()
        spelled = word.translate(spellings)
        growth = len(spelled) - len(word)
        from_before = min(growth, len(before[_COLUMN_GAP:]))
        from_after = min(growth - from_before, len(after[_COLUMN_GAP:]))
        return before[from_before:] + spelled + after[from_after:]

    return _WORD_BEYOND_ASCII.sub(respell, text)


def _spelling(letter: str, encoding: str) -> str:
    with contextlib.suppress(UnicodeEncodeError):
        letter.encode(encoding)
        return letter
    if letter in _SIGNS:
        return _SIGNS[letter]
    match unicodedata.name(letter, "").split():
        case ["GREEK", "SMALL", "LETTER", name]:
            return name.lower()
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.capitalize()
    return letter.encode("ascii", "backslashreplace").decode()
