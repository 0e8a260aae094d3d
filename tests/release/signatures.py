"""The public names, arguments and flags, as lines of text, and their defaults."""

import inspect
from functools import partial

import survey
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
from hmjax.markov.model_selection.selection import Selection
from hmjax.studies.skill.folds import Scheme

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


def parameters(name, function, named=False):
    """Each with its place, which is None if it can only be named."""
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        if one.kind is one.VAR_KEYWORD and (kind := OPTIONS.get(name) or OPTIONS.get(one.name)):
            yield from parameters(name, kind, named=True)
        elif one.name != "self" and not (named and one.name in INTERNAL):
            yield None if named or one.kind >= one.KEYWORD_ONLY else place, one


def public(name, thing):
    """Each name under this one, with the arguments that it takes."""
    if inspect.ismodule(thing):
        yield name, []
        for inner in thing.__all__:
            yield from public(f"{name}.{inner}", getattr(thing, inner))
    elif thing is hmjax.Status:
        yield name, []
        yield from ((f"{name}.{status.name} = {status.value}", []) for status in thing)
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield name, []
    else:
        is_only_returned = thing in (hmjax.Fit, hmjax.BatchFit)
        yield name, [] if is_only_returned else list(parameters(name, thing))
        for method in METHODS:
            if inspect.isfunction(inner := getattr(thing, method, None)):
                yield from public(f"{name}.{method}", inner)


def names():
    yield from public("hmjax", hmjax)
    yield from public("hmjax.markov.recursions", hmjax.markov.recursions)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield from ((f"hmjax {name} {flag}", one) for one in command.params for flag in one.opts)


def interface():
    """A line for each name, flag and argument. An argument's has any place and plain default."""
    for name, arguments in names():
        yield name
        for place, one in arguments:
            where = "" if place is None else f"{place}: "
            plain = isinstance(one.default, int | float | str | None)
            default = f"={one.default!r}" if plain else "=..." * (one.default is not one.empty)
            yield f"{name}({where}{one.name}{default})"
    yield from (flag for flag, _ in flags())


def defaults():
    """The default of every argument and flag that has one, as facts."""
    given = {f"{name}({one.name})": one.default for name, every in names() for _, one in every}
    given |= {flag: one.default for flag, one in flags()}
    return {
        f"{name}:default": survey.written(default)
        for name, default in given.items()
        if default is not inspect.Parameter.empty
    }
