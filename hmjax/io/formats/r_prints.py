"""A table as R prints it: behind knitr's marks, and in blocks where it was wider than the page."""

import re
from itertools import pairwise

_MARK = re.compile(r"(##|#>)( |$)")


def as_one_table(text: str) -> str:
    """Without the marks, and with each block moved up beside the first. Lines keep their places."""
    if not re.search(r"(?m)^(##|#>| )", text):
        return text
    lines = text.split("\n")
    filled = [line for line in lines if line.strip() and not line.startswith("```")]
    if all(map(_MARK.match, filled)):
        lines = [_MARK.sub("", line, count=1) for line in lines]
    # A header is indented, over a column of rows' names, which each block repeats.
    tops = [k for k, line in enumerate(lines[:-2]) if line[:1] == " " and lines[k + 1][:1].strip()]
    joined = None
    for top, following in pairwise(tops):
        first, height = top if joined is None else joined, following - top
        upper, lower = lines[first : first + height], lines[following : following + height]
        joined = first if _continues(upper, lower) else None
        if joined is not None:
            more = [lower[0], *(row.split(maxsplit=1)[1] for row in lower[1:])]
            lines[first : first + height] = [
                f"{left.rstrip()}  {right.strip()}" for left, right in zip(upper, more, strict=True)
            ]
            lines[following : following + height] = [""] * height
    return "\n".join(lines)


def _continues(upper: list[str], lower: list[str]) -> bool:
    """A second table of the same years starts with the same column, and a block does not."""
    if len(upper) != len(lower) or any(len(row.split()) < 2 for row in upper[1:] + lower[1:]):
        return False
    names = [[row.split()[0] for row in block[1:]] for block in (upper, lower)]
    return names[0] == names[1] and upper[0].split()[:1] != lower[0].split()[:1]
