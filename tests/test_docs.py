"""The manual's pages: their examples run, their commands parse, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest
from typer.main import get_command

from hmjax.cli import application, main

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
SLOWEST = (
    "assessment.md",
    "posterior.md",
    "otoliths.md",
    "regimes.md",
    "densities.md",
    "likelihoods.md",
    "random-effects.md",
    "model-selection.md",
)
"""These pages use models whose commands and results other tests run."""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    """The arguments of each `hmjax ...` in a page's shell blocks and in its sentences."""
    shell = "".join(blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"(?:^|bin/)hmjax (.*)", shell, re.MULTILINE)
    lines += re.findall(r"`hmjax ([^`]+)`", page.read_text(encoding="utf-8"))
    return [shlex.split(line, comments=True) for line in lines]


def parse(arguments):
    """Raise the usage error that the command would, without running it."""
    command = get_command(application.app).commands[arguments[0]]
    command.make_parser(command.context_class(command)).parse_args(arguments[1:])


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.thorough] * (page.name in SLOWEST))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_examples_run(page, capsys):
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    assert printed
    assert not re.search("failed|not-converged", printed)


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_commands_have_only_real_options(page):
    for arguments in commands(page):
        parse(arguments)


def test_an_unknown_option_does_not_parse():
    with pytest.raises(Exception, match="No such option"):
        parse(["recruitment", "cod.csv", "--lags", "3"])


@pytest.mark.long
def test_the_readme_shows_what_its_command_prints(capsys):
    readme = PAGES[0]
    assert main(commands(readme)[0]) == 0
    finding = capsys.readouterr().out.splitlines()[0]
    assert blocks(readme, "text")[0].split() == finding.split()


def prose(page):
    if page.suffix == ".md":
        return page.read_text(encoding="utf-8")
    cells = nbformat.read(page, as_version=4).cells
    return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, part in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if part:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert part in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
