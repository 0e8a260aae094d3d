"""A reader's remedy, fitted to the options that a command has for that file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from hmjax.errors import InputError
from hmjax.io.formats.grid import choices
from hmjax.io.tables.cells import SeveralSeriesError

_OF_THE_MAIN_FILE = r"--(where|sheet|decimal|year|age|value)\b"


@contextmanager
def offering_by() -> Iterator[None]:
    """Add the remedy `--by` to an error about a file that holds several series."""
    try:
        yield
    except SeveralSeriesError as error:
        by = f"{error.also} {choices('by', [error.column])}".strip()
        which = "each of those" if error.also else "them all"
        raise InputError(f"{error} Or pass {by} for {which}.") from None


@contextmanager
def of_the_biology() -> Iterator[None]:
    """Reword an error in the biology's file, to name that file's own options."""
    try:
        yield
    except InputError as error:
        raise InputError(
            re.sub(r"--(where|sheet|decimal)\b", r"--biology-\1", str(error))
        ) from None


@contextmanager
def of_a_side_file() -> Iterator[None]:
    """No option says how to read it, so the file itself must be plain."""
    try:
        yield
    except InputError as error:
        message = re.sub(r", or else pass --[^.]*", "", str(error))
        sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
        kept = [one for one in sentences if not re.search(_OF_THE_MAIN_FILE, one)]
        if len(kept) == len(sentences):
            raise InputError(message) from None
        raise InputError(
            f"{' '.join(kept)} Save that one table alone, as CSV with decimal points, and with "
            "the years under the heading year."
        ) from None
