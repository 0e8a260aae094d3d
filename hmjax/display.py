"""How results show themselves at a prompt and in a notebook."""

from html import escape
from typing import Any

import pandas as pd

from hmjax.errors import printable

_MOST_ROWS = 40


class Shown:
    """A base class that prints a result as text at a prompt, and as HTML in a notebook."""

    def _parts(self) -> list[Any]:
        """What to show, in order. A data frame is shown as a table, and all else as a paragraph."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(
            part.to_string(max_rows=_MOST_ROWS)
            if isinstance(part, pd.DataFrame)
            else printable(part)
            for part in self._parts()
        )

    def _repr_html_(self) -> str:
        body = "".join(
            part.to_html(max_rows=_MOST_ROWS, border=0, float_format="{:.5g}".format)
            if isinstance(part, pd.DataFrame)
            else f"<p>{escape(printable(part))}</p>"
            for part in self._parts()
        )
        # Without these classes a notebook would typeset whatever lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
