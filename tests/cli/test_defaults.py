"""A command and its Python twin have the same defaults, and its help quotes the real ones."""

import inspect
import shlex

import pytest
import typer

import hmjax
from hmjax.advice.catch_options.settings import ForecastSettings
from hmjax.advice.methods.points import KEPT
from hmjax.advice.results import Advice
from hmjax.advice.settings import Settings
from hmjax.cli import app, main
from hmjax.core.sampling.nuts import Sampling
from hmjax.fisheries.assessment.fit import AssessmentFit
from hmjax.fisheries.catch_at_age.fit import CatchAtAgeFit
from hmjax.fisheries.recruitment.model import SAMPLING
from hmjax.io.biology import BiologyReading
from hmjax.io.otoliths import OtolithReading
from hmjax.io.recruitment import Reading
from hmjax.markov.model_selection.selection import Selection
from hmjax.studies.published.catalogue import StudyPlan
from hmjax.studies.published.regimes import RegimeOptions
from hmjax.studies.skill.folds import Scheme

COMMANDS = typer.main.get_command(app).commands
NO_TWIN = {
    "recruitment": {"intervals", "forecast"},
    "growth": {"intervals", "forecast", "regimes", "zeros"},
    "posterior": {"curve", "regimes"},
    "assess": {"self_test"},
}
"""Options that Python lacks, or whose default differs on purpose."""


def defaults_of(*functions):
    """Of their arguments. A later function's wins."""
    arguments = [one for f in functions for one in inspect.signature(f).parameters.values()]
    return {one.name: one.default for one in arguments if one.default is not one.empty}


def twins():
    recruitment, growth = hmjax.Recruitment, hmjax.Growth
    power_years = {"power_years": defaults_of(hmjax.power)["years"]}
    harvest_years = {"harvest_years": defaults_of(Advice.harvest)["years"]}
    return {
        "recruitment": defaults_of(Reading, Selection, recruitment, recruitment.compare)
        | power_years,
        "growth": defaults_of(Selection, growth),
        "otoliths": defaults_of(OtolithReading, hmjax.Otoliths.compare),
        "posterior": defaults_of(Reading, recruitment, Sampling, recruitment.sample) | SAMPLING,
        "skill": defaults_of(Reading, Scheme),
        "msy": defaults_of(Reading, BiologyReading, Selection, Settings) | harvest_years,
        "study": {},
        "cusp": defaults_of(Reading, Selection),
        "edm": defaults_of(Reading, hmjax.edm.nonlinearity),
        "assess": defaults_of(hmjax.Assessment.fit, AssessmentFit.retrospective)
        | {"profile": defaults_of(AssessmentFit.r0_profile)["points"]},
        "advice": defaults_of(ForecastSettings, CatchAtAgeFit.retrospective),
        "read": defaults_of(Reading),
    }


def as_typed(value):
    if isinstance(value, tuple):
        return ",".join(map(as_typed, value))
    return value if isinstance(value, str) else f"{value:g}"


@pytest.mark.parametrize("name", COMMANDS)
def test_each_default_is_that_of_the_python_twin(name):
    options = {
        option.name: as_typed(option.default)
        for option in COMMANDS[name].params
        if option.default is not None and option.default is not False
        if option.name not in NO_TWIN.get(name, ())
    }
    twin = twins()[name]
    assert options == {option: as_typed(twin[option]) for option in options}


def test_help_quotes_what_python_uses():
    at_birth = [hmjax.Growth(size=size).at_birth for size in ("weight", "length")]
    quoted = {
        ("recruitment", "starts"): f"default is {hmjax.Recruitment().default_starts}.",
        ("growth", "starts"): f"default is {hmjax.Growth().default_starts}.",
        ("growth", "at_birth"): "is {:g} for weights and {:g} for".format(*at_birth),
        ("msy", "curve"): f"default is {as_typed(Settings().curves)}.",
        ("msy", "horizon"): f"last {KEPT} count",
        ("study", "starts"): f"default is {RegimeOptions().starts} for",
        ("study", "seed"): f"default is {defaults_of(hmjax.Study.run)['seed']}.",
    }
    for (command, name), words in quoted.items():
        (option,) = (one for one in COMMANDS[command].params if one.name == name)
        assert words in option.help
    assert defaults_of(StudyPlan)["seed"] == defaults_of(hmjax.Study.run)["seed"]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_every_option_the_everyday_first_and_ends_with_an_example(name, capsys):
    assert main([name, "--help"]) == 0
    text, command = capsys.readouterr().out, COMMANDS[name]
    flags = [one.opts[0] for one in command.params if one.param_type_name == "option"]
    assert [flag for flag in flags if f"\n  {flag}" not in text] == []
    assert text.index("Everyday options") < text.index("\n  --json") < text.index("\n  --help")
    program, own, *arguments = shlex.split(text.splitlines()[-1])
    assert (program, own) == ("hmjax", name)
    assert any(command.make_context(name, arguments).params.values())


def test_the_overview_has_each_commands_summary_whole_and_ends_with_an_example(capsys):
    assert main(["--help"]) == 0
    words = " ".join(capsys.readouterr().out.split())
    for name, command in COMMANDS.items():
        assert f"{name} {command.help.splitlines()[0]}" in words
    assert words.endswith("Example: hmjax recruitment --example")
