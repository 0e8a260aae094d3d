"""The site's front page is the README, and then the contents that docs/index.md lists.

The sidebar is made from the same tables, so the pages are listed once, in plain Markdown.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx

README = Path(__file__).parents[2] / "README.md"


def with_sidebar(section: str) -> str:
    """A section of the contents, and a hidden toctree of the pages in its first column."""
    caption = section.partition("\n")[0]
    links = re.findall(r"^\| \[(.+?)\]\((.+?)\.\w+\)", section, re.MULTILINE)
    entries = "".join(f"{title} <{page}>\n" for title, page in links)
    return f"## {section}\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n\n"


def compose(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        app.env.note_dependency(README)
        # The README's last section says how to reach the site, and is left out of it.
        readme = README.read_text(encoding="utf-8").partition("\n## The manual")[0]
        sections = source[0].split("\n## ")[1:]
        source[0] = readme.replace("](docs/", "](") + "\n" + "".join(map(with_sidebar, sections))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", compose)
    return {"parallel_read_safe": True}
