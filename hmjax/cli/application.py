"""The `hmjax` command's subcommands, and how bad input to any of them is reported."""

from collections.abc import Sequence
from typing import Annotated

import typer

import hmjax
from hmjax.cli.commands.advice import advice
from hmjax.cli.commands.assess import assess
from hmjax.cli.commands.cusp import cusp
from hmjax.cli.commands.edm import edm
from hmjax.cli.commands.growth import growth
from hmjax.cli.commands.msy.command import msy
from hmjax.cli.commands.otoliths import otoliths
from hmjax.cli.commands.posterior import posterior
from hmjax.cli.commands.read import read
from hmjax.cli.commands.recruitment import recruitment
from hmjax.cli.commands.skill import skill
from hmjax.cli.commands.study import study
from hmjax.cli.helping import GroupedCommand, Overview, summary_of
from hmjax.cli.options import usage_message
from hmjax.cli.startup import ask_for_device
from hmjax.cli.terminal import tell
from hmjax.errors import InputError

app = typer.Typer(
    cls=Overview, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
)
for _command in (
    recruitment,
    growth,
    otoliths,
    posterior,
    skill,
    cusp,
    edm,
    msy,
    assess,
    advice,
    study,
    read,
):
    app.command(cls=GroupedCommand, short_help=summary_of(_command))(_command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Regime shifts in fisheries, by maximum likelihood.

    For a command's options, run hmjax COMMAND --help. Each takes --example, to run on simulated
    data.
    """
    if version or context.invoked_subcommand is None:
        print(f"hmjax {hmjax.__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: Sequence[str] | None) -> int:
    """Run a command, and give its exit code: 2 for bad input, with one line that says why."""
    try:
        return app(arguments, prog_name="hmjax", standalone_mode=False) or 0
    except InputError as error:
        tell(str(error))
    except typer.Abort:
        raise KeyboardInterrupt from None
    except Exception as error:
        if (message := usage_message(error)) is None:
            raise
        tell(f"{message} See hmjax --help.")
    finally:
        ask_for_device(None)
    return 2
