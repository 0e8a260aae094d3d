"""A program written against a release finds all that it found then, with the same numbers."""

import json
import pickle
import re
from pathlib import Path

import pytest
import survey
import user_program

HELD = Path(__file__).with_name("b64bc04")

pytestmark = [
    pytest.mark.usefixtures("in_users_folder"),
    pytest.mark.filterwarnings("ignore::hmjax.InputWarning"),
]

QUICK = {
    *("fit", "derived_fit", "comparison", "recruitment_fit", "ar1_fit", "regime_test", "decoding"),
    *("forecast", "recruitment_model", "growth_model", "biology", "stock", "study", "simplex"),
}
"""These share their compiled programs with other tests."""

BY_CHANCE = re.compile(r"posterior|\.(steps|root|flat|optima|simulated)\b|\[optima\]")
"""Another processor's rounding sends chains of NUTS and the searches that lose another way."""

CORRECTED = re.compile(
    # The power was that of a test that ignored autocorrelation.
    r"^power\.|\[power\]"
    # Rules ignored the error in the fit, and had too small an error in F.
    r"|^harvest\.(advice_sd|blim|table)|\[harvest\]"
    # The method `whole` had no noise, and so no risk.
    r"|^msyjson\[0\]\[(methods|curves)\]\[0\]\[(risk|f_p05)\]"
    # The assessment took off too little for the recruits' variance, and named no misfit.
    r"|^(assessment_fit|index_study|study_index)"
    # The command now takes the best curve unless it is given one, as here.
    r"|^msy.*\[settings\]\[curve\]"
)
"""The numbers that the release had wrong."""

VERSION = re.compile(r"\.about\[hmjax\]")

NEEDS_LIKELIHOOD = re.compile(r"\.(joint_precision|one_step_residuals|covariance)\b")


def cases(names, quick):
    """The slowest are of models whose other results and commands are checked anyway."""
    slowest = ["otolith_study", "index_study", "study_otoliths", "recruitment_by"]
    marks = dict.fromkeys([*slowest, "growth_comparison"], pytest.mark.thorough)
    return [
        name if name in quick else pytest.param(name, marks=marks.get(name, pytest.mark.long))
        for name in names
    ]


def differences(kind, name, found):
    held = json.loads((HELD / kind / f"{name}.json").read_bytes())
    return survey.differences(
        held,
        found,
        lambda path: not any(p.search(name + path) for p in (BY_CHANCE, CORRECTED, VERSION)),
    )


@pytest.mark.parametrize("name", cases(user_program.RESULTS, QUICK))
def test_a_result_keeps_its_attributes_columns_and_numbers_and_pickles_whole(name):
    result = user_program.RESULTS[name]()
    opened = pickle.loads(pickle.dumps(result))
    facts = survey.facts_of_result(result)
    assert differences("results", name, facts) == []

    kept = {path: fact for path, fact in facts.items() if not NEEDS_LIKELIHOOD.match(path)}
    assert survey.differences(kept, survey.facts_of_result(opened), tolerance=0) == []


@pytest.mark.parametrize("name", cases(user_program.COMMANDS, {"skill"}))
def test_a_command_keeps_its_keys_files_columns_and_numbers(name):
    user_program.write_inputs()
    facts = survey.facts_of_command(user_program.COMMANDS[name], name)
    assert differences("commands", name, facts) == []


def test_a_loss_of_any_kind_is_noticed():
    held = json.loads((HELD / "results" / "fit.json").read_bytes())
    assert survey.differences(held, held | {".new": 1.0}) == []
    for changed in [
        {path: fact for path, fact in held.items() if path != ".message"},
        held | {".table()=.columns": ["estimate", "se", "lower"]},
        held | {".derive()": ["bounds", "function", "bias_correct"]},
        held | {".nll": held[".nll"] * 1.01},
        held | {".status": "failed"},
    ]:
        assert len(survey.differences(held, changed)) == 1
