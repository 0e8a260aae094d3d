"""A document as one HTML page that needs no other file and runs no script."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from hmjax.errors import printable
from hmjax.report.document import Document, Listing, Placed, Section

_MOST_ROWS_UNFOLDED = 30
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; margin: 0 auto;
  max-width: 54rem; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.4rem; line-height: 1.25 }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; border-bottom: 1px solid #ccc }
.appendix { font-size: 1.4rem; margin-top: 4rem; border-bottom: 2px solid }
.verdict, .warnings { padding: .1rem 1rem; margin: 1rem 0; border-left: 4px solid }
.verdict { background: #eaf3f9; border-color: #0072b2 }
.verdict p:first-child, .verdict strong { font-size: 1.2rem; font-weight: 600; line-height: 1.35 }
.warnings { background: #fdf4e3; border-color: #e69f00 }
.setting, figcaption { color: #4a4a4a; font-size: .9rem }
.wide { overflow-x: auto; background: linear-gradient(to left, #fff 50%, #fff0) right / 3rem 100%
  no-repeat local, linear-gradient(to left, #0004, #0000) right / 1rem 100% no-repeat scroll }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: left; white-space: nowrap;
  border-bottom: 1px solid #e4e4e4 }
.number { text-align: right }
figure { margin: 1.5rem 0; break-inside: avoid }
img { width: 100%; height: auto }
details { border-bottom: 1px solid #ccc; padding: .4rem 0 }
summary { cursor: pointer }
@media (max-width: 30rem) {
  table { font-size: .75rem }
  th, td { padding: .2rem .25rem }
  th, td:not(.number) { white-space: normal; overflow-wrap: normal }
}
@media print {
  body { font-size: 10pt; max-width: none; padding: 0 }
  .wide { overflow: visible; background: none }
  table { font-size: 8pt }
  th, td { padding: .15rem .3rem; white-space: normal }
  h2 { break-after: avoid }
  tr { break-inside: avoid }
  details::details-content { content-visibility: visible }
}
"""


class Picture(NamedTuple):
    caption: str
    png: bytes


class Chapter(NamedTuple):
    """One document of a page, with its drawn plots by name."""

    document: Document
    pictures: Mapping[str, Picture]


def page(main: Chapter, members: Sequence[Chapter], closing: Section) -> str:
    """The HTML of a whole page: the `main` chapter, any `members`, and the `closing` section.

    `members` are the series of a batch. Each is collapsed under its name and its conclusion.
    """
    title = _text(main.document.title)
    folded = [
        f"<details><summary><b>{_text(one.document.title)}</b>. "
        f"{_text(' '.join(_opening(one.document)[: one.document.headlines]))}</summary>"
        f"{_chapter(one)}</details>"
        for one in members
    ]
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f'<link rel="icon" href="data:,">\n<title>{title}</title>\n<style>{_STYLE}</style>',
            f"</head>\n<body>\n<h1>{title}</h1>",
            _chapter(main),
            *(["<h2>Each series</h2>", *folded] if folded else []),
            _section(closing, {}),
            "</body>\n</html>\n",
        ]
    )


def _text(text: object) -> str:
    return escape(printable(text))


def _box(kind: str, paragraphs: Sequence[str], strong: range = range(0)) -> str:
    """A box of paragraphs with the CSS class `kind`. Those numbered in `strong` are bold."""
    texts = (
        f"<strong>{_text(text)}</strong>" if k in strong else _text(text)
        for k, text in enumerate(paragraphs)
    )
    inside = "".join(f"<p>{text}</p>" for text in texts)
    return f'<div class="{kind}">{inside}</div>' if inside else ""


def _chapter(chapter: Chapter) -> str:
    """A chapter as HTML.

    Plots go where a section places them, and the rest at the end. If no section places any, the
    first plot comes before the sections.
    """
    document = chapter.document
    figures = {
        name: f'<figure><img alt="{_text(caption)}" '
        f'src="data:image/png;base64,{b64encode(png).decode()}">'
        f"<figcaption>{_text(caption)}</figcaption></figure>"
        for name, (caption, png) in chapter.pictures.items()
    }
    parts = (part for section in (*document.sections, *document.appendix) for part in section.parts)
    placed = {part.plot for part in parts if isinstance(part, Placed)}
    others = [figure for name, figure in figures.items() if name not in placed]
    first, last = ([], others) if placed else (others[:1], others[1:])
    warnings = [
        f"Warning: {text}"
        for text in dict.fromkeys(document.warnings)
        if text not in _said(document)
    ]
    return "\n".join(
        [
            _box("verdict", _opening(document), range(1, document.headlines)),
            _box("warnings", warnings),
            _box("setting", document.about),
            *first,
            *(
                _section(section, figures, [*document.conclusion, _said(document)])
                for section in document.sections
            ),
            *['<h2 class="appendix">Appendix</h2>'] * bool(document.appendix),
            *(_section(section, figures) for section in document.appendix),
            *(["<h2>Plots</h2>", *last] if last else []),
        ]
    )


def _opening(document: Document) -> list[str]:
    return [*document.lead, *document.conclusion]


def _said(document: Document) -> str:
    return " ".join(document.conclusion)


def _section(section: Section, figures: Mapping[str, str], said: Sequence[str] = ()) -> str:
    """A section as HTML, without any paragraph that the page has `said` at its top."""

    def shown(part: str | Listing | Placed) -> str:
        if isinstance(part, Placed):
            return figures.get(part.plot, "")
        return _table(part) if isinstance(part, Listing) else f"<p>{_text(part)}</p>"

    parts = (shown(part) for part in section.parts if part and part not in said)
    return "\n".join([f"<h2>{_text(section.title)}</h2>" * bool(section.title), *parts])


def _table(listing: Listing) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        kinds = (' class="number"' * (side == ">") for side in listing.align)
        inside = (f"<{tag}{kind}>{_text(c)}</{tag}>" for c, kind in zip(cells, kinds, strict=True))
        return f"<tr>{''.join(inside)}</tr>"

    if not listing.rows:
        return "<p>None.</p>"
    body = "\n".join(row("td", cells) for cells in listing.rows)
    whole = f'<div class="wide"><table>{row("th", listing.header)}\n{body}</table></div>'
    if len(listing.rows) > _MOST_ROWS_UNFOLDED and listing.header[0] == "year":
        return f"<details><summary>Each of the {len(listing.rows)} years</summary>{whole}</details>"
    return whole
