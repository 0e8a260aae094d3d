"""A program written against a release finds all that it found then, with the same numbers."""

import json
import pickle
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import survey
import user_program

import hmjax

HERE = Path(__file__).parent

pytestmark = [
    pytest.mark.usefixtures("in_users_folder"),
    pytest.mark.filterwarnings("ignore::hmjax.InputWarning"),
]

QUICK = {
    *("fit", "derived_fit", "comparison", "recruitment_fit", "ar1_fit", "regime_test", "decoding"),
    *("forecast", "recruitment_model", "growth_model", "biology", "stock", "study", "simplex"),
    *("finding", "shift", "finding_table", "lagged_stock", "plus_biology", "plus_at_age"),
}
"""These share their compiled programs with other tests."""

BY_CHANCE = re.compile(r"\.(steps|root|flat|optima|simulated)\b|\[optima\]")
"""Another processor's rounding sends the searches that lose another way."""

SAMPLED = re.compile(r"posterior")
"""It does the same to chains of NUTS, whose results keep only their form."""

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
"""The numbers that b64bc04 had wrong."""

BY_OUTLOOK = re.compile(
    r"^(recommendation|recommended_harvest|closed_loop)\."
    r"|^msy.*\[(recommendation|against_f|harvest)\]"
)
"""Advice jumped with the change-point test, and now follows the outlook. It keeps its form."""

WITH_FPA = re.compile(r"^recommendation\.(points|long_run|table\(\)=)(:shape|:index|\[\w+\])$")
"""Tables of points have a last row more, `fpa`. `record()` has each number of theirs by name."""

BY_ICES = re.compile(r"\[flim(_mc|_limits)?\]$")
"""Flim was of the averaged curves, and not of a hockey stick with its corner at Blim."""

VERSION = re.compile(r"\.about\[hmjax\]")

NEEDS_LIKELIHOOD = re.compile(r"\.(joint_precision|one_step_residuals|covariance)\b")


def cases(names, quick):
    """The slowest are of models whose other results and commands are checked anyway."""
    slowest = ["otolith_study", "index_study", "study_otoliths", "recruitment_by"]
    slowest += ["growth_comparison", "assess", "flexible_fit", "msy_recommended", "skill_regimes"]
    slowest += ["columns_fit", "columns_forecasts", "sequence_decoding", "solved_batch"]
    slowest += ["munch_posterior", "shared_fit", "recruitment_shared", "growth_batch"]
    slowest += ["sojourn_fit", "lagged_fit", "declared_fit"]
    slowest += ["recruitment_posterior", "posterior_prediction", "posterior_update"]
    slowest += ["densities"]  # whose released pickle is opened and used anyway
    marks = dict.fromkeys(slowest, pytest.mark.thorough)
    return [
        name if name in quick else pytest.param(name, marks=marks.get(name, pytest.mark.long))
        for name in names
    ]


def differences(kind, name, found):
    """From the record of each release that made it."""
    records = sorted(HERE.glob(f"*/{kind}/{name}.json"))
    assert records, "no release has recorded it"
    wrong = []
    for file in records:
        release = file.parents[1].name
        held = json.loads(file.read_bytes())
        lines = survey.differences(held, found, partial(is_compared, release, name))
        wrong += [f"{release}: {line}" for line in lines]
    return wrong


def is_compared(release, name, path):
    excused = [BY_CHANCE, VERSION, WITH_FPA, survey.COVERAGE]
    if not survey.FORM.search(path):
        excused += [SAMPLED, BY_OUTLOOK, *[CORRECTED] * (release == "b64bc04")]
    return not any(pattern.search(name + path) for pattern in excused)


@pytest.mark.parametrize("name", cases(user_program.RESULTS, QUICK))
def test_a_result_keeps_its_attributes_columns_and_numbers_and_pickles_whole(name):
    result = user_program.RESULTS[name]()
    opened = pickle.loads(pickle.dumps(result))
    facts = survey.facts_of_result(result)
    assert differences("results", name, facts) == []

    kept = {path: fact for path, fact in facts.items() if not NEEDS_LIKELIHOOD.match(path)}
    # A pickle may restore an array in another order in memory, which moves a sum's last bit.
    assert survey.differences(kept, survey.facts_of_result(opened), tolerance=1e-13) == []


@pytest.mark.parametrize("name", cases(user_program.COMMANDS, {"skill", "read"}))
def test_a_command_keeps_its_keys_files_columns_and_numbers(name):
    user_program.write_inputs()
    facts = survey.facts_of_command(user_program.COMMANDS[name], name)
    assert differences("commands", name, facts) == []


@pytest.mark.long
def test_assuming_the_test_gives_the_advice_of_fd2fd70():
    given = user_program.STOCK, user_program.biology(), []
    advice = hmjax.msy(*given, lag=0, replicates=20, horizon=200, assume="test")
    results = {
        "recommendation": advice.recommendation,
        "recommended_harvest": advice.harvest(years=3),
        "closed_loop": hmjax.closed_loop(advice, 2, worlds=[user_program.HALVED]),
    }

    def kept(name, path):
        excused = any(pattern.search(name + path) for pattern in (VERSION, WITH_FPA, BY_ICES))
        # At Fp.05 the risk is 5% by definition, and has no Monte Carlo error.
        return not excused and "[risk_mc]" not in path

    for name, result in results.items():
        held = json.loads((HERE / "fd2fd70" / "results" / f"{name}.json").read_bytes())
        found = survey.facts_of_result(result)
        assert survey.differences(held, found, partial(kept, name)) == []


def test_a_loss_of_any_kind_is_noticed():
    held = json.loads((HERE / "fd2fd70" / "results" / "fit.json").read_bytes())
    assert survey.differences(held, held | {".new": 1.0}) == []
    for changed in [
        {path: fact for path, fact in held.items() if path != ".message"},
        held | {".table()=.columns": ["estimate", "se", "lower"]},
        held | {".derive()": ["bounds", "function", "bias_correct"]},
        held | {".nll": held[".nll"] * 1.01},
        held | {".status": "failed"},
    ]:
        assert len(survey.differences(held, changed)) == 1


def noticed(name, result):
    """The paths at which a changed result departs from the records."""
    wrong = differences("results", name, survey.facts_of_result(result))
    return {line.split()[1] for line in wrong}


@pytest.mark.parametrize(
    ("change", "paths"),
    [
        (lambda frame: frame.assign(more=0.0), {":shape", ":type"}),
        (lambda frame: frame.astype({"year": float}), {":type"}),
        (lambda frame: frame.set_axis(frame["year"].to_numpy()), {":index"}),
        (lambda frame: frame.set_axis(frame.index.astype(float)), {":index"}),
        (lambda frame: frame.set_axis(frame.index.astype(str)), {":index"}),
    ],
    ids=["a column more", "years as floats", "labels for positions", "float index", "text index"],
)
def test_a_frame_of_another_form_is_noticed(change, paths):
    assert noticed("lagged_stock", change(user_program.RESULTS["lagged_stock"]())) == paths


@pytest.mark.parametrize(
    ("then", "now", "path"),
    [
        (np.ones((3, 2)), np.ones((2, 3)), ":shape"),
        (np.ones(3), np.ones((3, 1)), ":shape"),
        (np.ones(3), np.ones(3, int), ":type"),
        (np.ones(3), pd.Series(np.ones(3)), ":type"),
        ([20, 40], list(user_program.BY_MONTH.index[[20, 40]]), ":type"),
    ],
)
def test_an_array_of_another_form_is_noticed(then, now, path):
    wrong = survey.differences(*map(survey.facts_of_result, (then, now)), survey.FORM.search)
    assert [line.split()[0] for line in wrong] == [path]


@pytest.mark.long
def test_shifts_as_positions_in_place_of_years_are_noticed():
    by_position = user_program.counts_model().fit(user_program.COUNTS, starts=8)
    assert {".shifts", ".path:index"} <= noticed("labelled_fit", by_position)


def test_a_methods_changed_default_is_noticed(monkeypatch):
    monkeypatch.setattr(hmjax.Fit.check_consistency, "__defaults__", (100,))
    assert noticed("fit", user_program.fit()) == {".check_consistency(replicates):default"}


def test_a_last_age_that_is_read_as_no_plus_group_is_noticed(monkeypatch):
    monkeypatch.setattr(hmjax, "read_biology", partial(hmjax.read_biology, plus_group=False))
    assert ".plus_group" in noticed("plus_biology", user_program.plus_biology.__wrapped__())


def test_a_commands_changed_setting_or_wider_table_is_noticed_even_where_numbers_are_excused():
    held = json.loads((HERE / "fd2fd70" / "commands" / "posterior.json").read_bytes())
    table = next(path for path in held if path.endswith(".csv:shape"))
    for change in [{"result.json[settings][priors]": "'other'"}, {table: "99 columns"}]:
        assert len(differences("commands", "posterior", held | change)) == 1
