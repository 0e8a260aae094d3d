"""A table as R prints it: behind knitr's marks, and in blocks where it was wider than the page."""

import re

_MARK = re.compile(r"(##|#>)( |$)")
_TOP_WITHIN = 10
_FEWEST_ROWS = 3


def as_one_table(text: str) -> str:
    """Without the marks, and with each block moved up beside the first. Lines keep their places."""
    if not re.search(r"(?m)^(##|#>| )", text[:5000]):
        return text
    lines = text.split("\n")
    filled = [line for line in lines if line.strip() and not line.startswith("```")]
    if all(map(_MARK.match, filled)):
        lines = [_MARK.sub("", line, count=1) for line in lines]
    # A header is indented, over the rows' names, which each block repeats.
    names = [line.split(maxsplit=1)[:1] for line in lines]
    for top, line in enumerate(lines[: min(_TOP_WITHIN, len(lines) - _FEWEST_ROWS)]):
        if line[:1] == " " and names[top + 1] in names[top + _FEWEST_ROWS :]:
            height = names.index(names[top + 1], top + _FEWEST_ROWS) - top - 1
            if _joined(lines, top, height):
                break
    return "\n".join(lines)


def _joined(lines: list[str], top: int, height: int) -> bool:
    """Move up each block of this height that goes on from the one at `top`, if any does."""
    first, following = lines[top : top + height], top + height
    while _continues(first, block := lines[following : following + height]):
        heading = "" if block[0].split() == first[0].split() else block[0]
        more = [heading, *(row.split(maxsplit=1)[1] for row in block[1:])]
        for k, right in enumerate(more):
            lines[top + k] = f"{lines[top + k].rstrip()}  {right.strip()}"
        lines[following : following + height] = [""] * height
        following += height
    return following > top + height


def _continues(first: list[str], block: list[str]) -> bool:
    """A second table of the same years starts with the same columns, and a block does not."""
    upper, lower = ([line.split() for line in lines] for lines in (first, block))
    if len(upper) != len(lower) or any(len(row) < 2 for row in upper[1:] + lower[1:]):
        return False
    if block[0][:1] != " " or [row[0] for row in upper[1:]] != [row[0] for row in lower[1:]]:
        return False
    if len(upper[0]) == 1 and upper[0] == lower[0]:  # the dimension's name, over its labels
        return upper[1][1] != lower[1][1]
    return len(lower[0]) == len(lower[1]) - 1 and upper[0][:1] != lower[0][:1]
