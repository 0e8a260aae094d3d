"""XML whose most repeated element is a row, as in ICES's Stock Assessment Graphs."""

import re
from collections import Counter
from xml.etree import ElementTree

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell

_MOST_DEPTH = 20


def is_xml(text: str) -> bool:
    """Whether the text is XML, by its first characters."""
    return bool(re.match(r"\s*<(\?xml|[A-Za-z][\w:.-]*[\s>])", text[:500]))


def xml_grid(source: str, text: str) -> Grid:
    """A row for each of the commonest elements that have a year.

    A row also gets the single values of the elements around it, such as the stock's name.
    """
    if re.search(r"<!(DOCTYPE|ENTITY)", text):
        raise InputError(f"{source} is a web page, or XML that defines entities. Save it as CSV.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(
            f"{source} is not well-formed XML ({error}). It may be cut short."
        ) from None

    records: list[tuple[str, dict[str, Cell]]] = []

    def visit(element: ElementTree.Element, around: dict[str, Cell], depth: int) -> None:
        own = {_name(child): (child.text or "").strip() for child in element if not len(child)}
        if any(name.casefold() == "year" for name in own):
            records.append((_name(element), around | own))
        elif depth < _MOST_DEPTH:
            for child in filter(len, element):
                visit(child, around | own, depth + 1)

    visit(root, {}, 0)
    if not records:
        raise InputError(f"{source} has no element with a Year in it, so it holds no series.")
    ((commonest, _),) = Counter(tag for tag, _ in records).most_common(1)
    rows = [cells for tag, cells in records if tag == commonest]
    names = list(dict.fromkeys(name for cells in rows for name in cells))
    cells = [[row.get(name, "") for name in names] for row in rows]
    return Grid(source, [*range(len(rows) + 1)], [[*names], *cells])


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]
