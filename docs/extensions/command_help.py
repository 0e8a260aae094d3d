"""The directive `command-help`: a section for each command, with what its `--help` prints."""

from textwrap import indent

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from typer.main import get_command

from hmjax.cli import application


class CommandHelp(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        self.env.note_reread()  # The help is spread over many files, so it is never taken as fresh.
        text = ""
        for name, command in get_command(application.app).commands.items():
            title = f"hmjax {name}"
            context = command.context_class(command, info_name=title, terminal_width=84)
            shown = indent(command.get_help(context), "   ")
            text += f"{title}\n{'-' * len(title)}\n\n.. code-block:: text\n\n{shown}\n\n"
        return self.parse_text_to_nodes(text, allow_section_headings=True)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("command-help", CommandHelp)
    return {"parallel_read_safe": True}
