"""Links among the reference's entries: to base classes, and to the classes of results.

A class shows what it inherits, unless that has an entry to link to.
"""

from typing import Any

from sphinx.application import Sphinx
from sphinx.config import Config

WITH_ENTRIES = ("Fit", "BatchFit", "RegimeFit", "Regimes", "Posterior", "StudyResult")
"""The base classes that have entries of their own."""

BUILT_IN = ("object", "tuple", "str", "Enum", "BaseException", "Mapping")


def stop_at_bases(app: Sphinx, config: Config) -> None:
    config.autodoc_default_options["inherited-members"] = ",".join(WITH_ENTRIES + BUILT_IN)


def link_to_bases(
    app: Sphinx, kind: str, name: str, entry: Any, options: Any, lines: list[str]
) -> None:
    bases = entry.__mro__[1:] if kind == "class" else ()
    links = [
        f":class:`~{base.__module__}.{base.__name__}`"
        for base in bases
        if base.__name__ in WITH_ENTRIES
    ]
    if links:
        lines += ["", f"It also has the attributes and methods of {' and '.join(links)}.", ""]


def link_to_result(
    app: Sphinx, kind: str, name: str, entry: Any, options: Any, lines: list[str]
) -> None:
    if kind in ("function", "method"):
        result = getattr(entry, "__annotations__", {}).get("return")
        if isinstance(result, type) and result.__module__.startswith("hmjax."):
            link = f":class:`~{result.__module__}.{result.__name__}`"
            lines += ["", f":rtype: {link}", ""]


def skip_bare_field(
    app: Sphinx, kind: str, name: str, member: Any, skip: bool, options: Any
) -> bool | None:
    """Python gives each field of a named tuple a docstring that says only its position."""
    return True if str(member.__doc__).startswith("Alias for field number") else None


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", stop_at_bases)
    app.connect("autodoc-process-docstring", link_to_bases)
    app.connect("autodoc-process-docstring", link_to_result)
    app.connect("autodoc-skip-member", skip_bare_field)
    return {"parallel_read_safe": True}
