"""What a command found in one stock, before it has a title or a place to go."""

from typing import Any, NamedTuple

import pandas as pd

from hmjax.report.document import Section


class StockAnalysis(NamedTuple):
    """One stock's answer, with its sections of text, its JSON `record` and its CSV `tables`."""

    lead: list[str]
    """The answer, and then its details."""
    sections: list[Section]
    record: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    result: object
    """The result whose plots go with it."""
    warnings: tuple[str, ...] = ()
