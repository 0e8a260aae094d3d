"""What a result has to say, apart from whether it goes to a terminal or to a page."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from hmjax.errors import printable
from hmjax.report.layout import paragraph, table


class Listing(NamedTuple):
    """A table of cells that are already text. `align` has `<` or `>` for each column."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    align: str


class Placed(NamedTuple):
    """Where a page shows the plot of this name, if there is one."""

    plot: str


class Section(NamedTuple):
    """A heading over paragraphs, tables and the places of plots."""

    title: str
    parts: Sequence[str | Listing | Placed]


class Plot(NamedTuple):
    """A plot that has yet to be drawn, with its caption."""

    caption: str
    draw: Callable[[Any], None]
    """Draws the plot onto a Matplotlib figure or subfigure."""
    height: float = 3.2
    """The height in inches."""


@dataclass(frozen=True)
class Document:
    """One result in words and tables. `text` lays it out for a terminal, and `html` as a page."""

    title: str
    setting: Sequence[str] = ()
    """Lines on the data and the model."""
    conclusion: Sequence[str] = ()
    """The conclusions, for the top of a page. `text` omits them, and prints only the sections."""
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()
    lead: Sequence[str] = ()
    """The main result, and then its details. It comes before all else, in a terminal too."""
    headlines: int = 1
    """How many of the first entries of `lead` are answers, which are made to stand out."""

    units: Mapping[str, str | None] = field(default_factory=dict)
    """The unit of SSB, recruits, weight, length or increment, by name. Plots' axes show them too.
    """
    appendix: Sequence[Section] = ()
    """It ends a page, and a terminal has it only if details are asked for."""

    def after(self, sentences: Sequence[str]) -> "Document":
        """With these before all else, as further headlines."""
        headlines = len(sentences) + self.headlines * bool(self.lead)
        return (
            replace(self, lead=[*sentences, *self.lead], headlines=headlines) if sentences else self
        )

    @property
    def about(self) -> list[str]:
        """The setting, and then the units that are known."""
        known = [f"{quantity} in {unit}" for quantity, unit in self.units.items() if unit]
        return [*self.setting, *[f"Units: {', '.join(known)}."] * bool(known)]

    def text(self, *, title_first: bool = False, details: bool = False) -> str:
        """`title_first` puts the `lead` under the title, for a document printed after others."""
        head = "\n".join(map(printable, [self.title, *self.about]))
        # An answer keeps to one line, so that `head -1` and `grep` get all of it.
        answers = map(printable, self.lead[: self.headlines])
        rest = [paragraph(printable(text), "  ") for text in self.lead[self.headlines :]]
        lead = ["\n".join([*answers, *rest])] if self.lead else []
        top = [head, *lead] if title_first else [*lead, head]
        sections = map(_section_text, [*self.sections, *(self.appendix if details else ())])
        return "\n\n".join([*top, *filter(None, sections)])


def _section_text(section: Section) -> str:
    lines = [printable(section.title)] if section.title else []
    for part in filter(None, section.parts):
        if isinstance(part, Listing):
            lines.append(table(*part) if part.rows else "  None.")
        elif isinstance(part, str):
            lines.append(paragraph(printable(part), "  "))
    return "\n".join(lines)
