"""The manual as a site that reads offline. Build it with `sphinx-build -W docs site`."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = "hmjax"
release = metadata.version("hmjax")
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    # These five are in the folder extensions.
    "command_help",
    "formulas",
    "front_page",
    "notebook_pages",
    "reference_links",
]
exclude_patterns = ["**/.ipynb_checkpoints"]

# The pages are the Markdown that git hosts show, with the same anchors.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # which would turn the dashes of an --option into one
nb_execution_mode = "off"  # Notebooks are stored with their outputs, and the tests run them.

default_role = "code"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
autodoc_typehints = "none"  # Docstrings give shapes in words, where the aliases would run to lines.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"hmjax {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # A page opened from a file may not fetch the others' text.
