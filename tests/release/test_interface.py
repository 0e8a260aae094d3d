"""Programs rely on every line of interface.txt. Add lines to it, and never change or drop one."""

import inspect
from functools import partial
from pathlib import Path

import typer

import hmjax
import hmjax.markov.recursions
from hmjax.advice.settings import Settings
from hmjax.cli import app
from hmjax.core.sampling.nuts import Sampling
from hmjax.fisheries.assessment.species import Species
from hmjax.fisheries.recruitment.model import SAMPLING
from hmjax.io.at_age import AgeReading
from hmjax.io.biology import BiologyReading
from hmjax.io.otoliths import OtolithReading
from hmjax.io.recruitment import Reading
from hmjax.markov.verdict.selection import Selection
from hmjax.studies.skill.folds import Scheme

HELD = Path(__file__).with_name("interface.txt")
METHODS = """compare derive fit fit_batch intervals profile run sample simulate to_frame
    with_regimes logpdf logpmf compare_many retrospective finding forecast""".split()  # noqa: SIM905
OPTIONS = {  # what `**` stands for
    "species": Species,
    "how": Selection,
    "sampling": Sampling,
    "settings": Settings,
    "scheme": Scheme,
    "hmjax.Recruitment.sample": partial(Sampling, **SAMPLING),
    "hmjax.read_at_age": AgeReading,
    "hmjax.read_biology": BiologyReading,
    "hmjax.read_otoliths": OtolithReading,
    "hmjax.read_recruitment": Reading,
}
INTERNAL = ("also_where", "sizes")


def arguments(name, function, named=False):
    """A line for each: with its place, unless it can only be named, and any plain default."""
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        if one.kind is one.VAR_KEYWORD and (kind := OPTIONS.get(name) or OPTIONS.get(one.name)):
            yield from arguments(name, kind, named=True)
        elif one.name != "self" and not (named and one.name in INTERNAL):
            where = "" if named or one.kind >= one.KEYWORD_ONLY else f"{place}: "
            plain = isinstance(one.default, int | float | str | None)
            default = f"={one.default!r}" if plain else "=..." * (one.default is not one.empty)
            yield f"{name}({where}{one.name}{default})"


def lines_of(name, thing):
    yield name
    if inspect.ismodule(thing):
        for inner in thing.__all__:
            yield from lines_of(f"{name}.{inner}", getattr(thing, inner))
    elif thing is hmjax.Status:
        yield from (f"{name}.{status.name} = {status.value}" for status in thing)
    elif not (inspect.isclass(thing) and issubclass(thing, Exception)):
        if thing not in (hmjax.Fit, hmjax.BatchFit):  # users get these, and do not make them
            yield from arguments(name, thing)
        for method in METHODS:
            if inspect.isfunction(inner := getattr(thing, method, None)):
                yield from lines_of(f"{name}.{method}", inner)


def interface():
    yield from lines_of("hmjax", hmjax)
    yield from lines_of("hmjax.markov.recursions", hmjax.markov.recursions)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"hmjax {name} {flag}" for one in command.params for flag in one.opts)


def test_public_names_arguments_and_flags_are_those_held():
    held, found = set(HELD.read_text(encoding="utf-8").splitlines()), set(interface())
    assert sorted(held - found) == [], "these break users' programs"
    assert sorted(found - held) == [], "add these to interface.txt"


def test_every_public_name_is_in_the_manual():
    root = Path(__file__).parents[2]
    manual = "".join(page.read_text(encoding="utf-8") for page in (root / "docs").glob("*.md"))
    assert [name for name in hmjax.__all__ if name not in manual] == []
