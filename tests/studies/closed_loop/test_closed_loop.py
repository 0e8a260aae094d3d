import json

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import hmjax
from hmjax.advice.population.per_recruit import per_recruit
from hmjax.advice.recommended.ensemble import Pairs
from hmjax.changepoint.shift_test import ShiftTest
from hmjax.cli import main
from hmjax.io.example import biology_example, recruitment_example
from hmjax.studies.closed_loop.loop import manage
from hmjax.studies.closed_loop.manager import RULES, Manager
from hmjax.studies.closed_loop.world import World, draw_truth

BIOLOGY = hmjax.read_biology(biology_example(), plus_group=True)
YEARS = 12


def advice_of(**options):
    return hmjax.msy(recruitment_example(), BIOLOGY, [], lag=0, replicates=50, **options)


@pytest.fixture(scope="module")
def basis():
    return advice_of().basis


def truths_of(basis, runs=2, **settings):
    world = World("any", years=YEARS, **settings)
    return [draw_truth(basis, world, np.random.default_rng(run)) for run in range(runs)]


@pytest.mark.parametrize("rule", RULES)
def test_no_future_data_reach_the_manager(basis, rule):
    """Everything from the seventh year on is changed, and that year's F must not be."""
    truths, past, year = truths_of(basis), len(basis.pairs.years), 6
    later, later_pairs = np.arange(YEARS) >= year, np.arange(past + YEARS) >= past + year
    others = [
        truth._replace(
            deviation=truth.deviation - 3 * later,
            f_error=truth.f_error * (1 + later),
            recruit_error=truth.recruit_error / (1 + later_pairs),
            ssb_error=truth.ssb_error / (1 + later_pairs),
        )
        for truth in truths
    ]
    manager = Manager(basis, 20)
    usual, changed = (manage(basis, manager, rule, own).f_set for own in (truths, others))
    np.testing.assert_array_equal(changed[:, : year + 1], usual[:, : year + 1])
    assert (changed[:, -1] < 0.7 * usual[:, -1]).all()


def test_the_manager_sees_each_years_recruits_beside_their_own_parents(basis):
    class Listening(Manager):
        def decide(self, rule, seen, seed):
            self.seen = seen
            return super().decide(rule, seen, seed)

    (truth,), manager = truths_of(basis, 1, recruit_error=0, ssb_error=0), Listening(basis, 20)
    managed = manage(basis, manager, "window", [truth])
    new = Pairs._make(part[len(basis.pairs.years) :] for part in manager.seen)
    assert new.years.tolist() == list(range(2021, 2021 + YEARS - 1))
    curve = basis.ensemble.log_recruits(basis.draws, new.ssb)[truth.draw]
    np.testing.assert_allclose(np.log(new.recruits) - curve, truth.deviation[:-1], atol=1e-10)
    np.testing.assert_allclose(managed.paths.f, managed.f_set * truth.f_error)


@pytest.mark.parametrize("bpa", [3e4, 2e5])
def test_the_target_is_fmsy_or_the_f_that_holds_ssb_at_bpa(bpa):
    def equilibrium(f):
        catch, spr, _ = per_recruit(BIOLOGY, f).iloc[0]
        return np.log(1.5 * spr) / 1e-5 * np.array([catch / spr, 1])

    random = np.random.default_rng(0)
    ssb = 7e4 * np.exp(random.normal(0, 0.5, 50))
    seen = Pairs(np.arange(50), ssb, 1.5 * ssb * np.exp(random.normal(0, 0.1, 50) - 1e-5 * ssb))
    fmsy = minimize_scalar(lambda f: -equilibrium(f)[0], (0.1, 0.3, 0.5)).x
    exact = min(fmsy, brentq(lambda f: equilibrium(f)[1] - bpa, 0, 1))
    manager = Manager(advice_of(curve="ricker", blim=2e4, bpa=bpa).basis, 20)
    assert manager.decide("fixed", seen, 0).f == pytest.approx(exact, 0.1)


def test_the_quick_test_keeps_its_level(basis):
    def rejects(truth):
        seen = basis.pairs._replace(recruits=truth.past_recruits)
        curves = basis.ensemble.shapes.log_relative(seen.ssb / basis.ensemble.median_ssb)
        return ShiftTest(seen.series(curves[::8]), 0).quickly_rejects()

    assert 0.02 < np.mean([*map(rejects, truths_of(basis, 300, phi=0.4))]) < 0.09


def test_a_deep_fall_is_found_and_the_study_resumes(tmp_path):
    advice, worlds = advice_of(), [{"ratio": 0.1, "shift_after": 2, "years": YEARS}]
    hmjax.closed_loop(advice, 2, worlds=worlds, out=tmp_path)
    result = hmjax.closed_loop(advice, 4, worlds=worlds, out=tmp_path)
    fixed, _, finding = result.table().itertuples()
    assert (finding.found, finding.false_alarms, fixed.over_fixed) == (1, 0, 1)
    assert 1 <= finding.delay <= 5
    f = {rule: result.by_year(1, rule, "f") for rule in RULES}
    np.testing.assert_array_equal(f["finding"][:, 0], f["fixed"][:, 0])
    assert (f["finding"][:, 8] < 0.5 * f["fixed"][:, 8]).all()
    afresh = hmjax.closed_loop(advice, 4, worlds=worlds)
    np.testing.assert_allclose(
        afresh.by_year(1, "finding", "yield"), result.by_year(1, "finding", "yield")
    )


@pytest.mark.long
def test_the_built_in_study_runs_on_a_cluster_to_a_page(tmp_path, capsys):
    given = f"--replicates 2 --set years={YEARS} --only world=steady,fall --workers 1 --json"
    assert main(["study", "closed-loop", *given.split(), "--out", str(tmp_path)]) == 0
    rows = json.loads(capsys.readouterr().out)["closed_loop"]
    assert [row["rule"] for row in rows] == [*RULES] * 2
    assert (tmp_path / "plots" / "closed_loop.png").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"worlds": [{"size": 2}]}, "size"),
        ({"worlds": {"ratio": 2}}, "list of dicts"),
        ({"window": 3}, "window"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(hmjax.InputError, match=words):
        hmjax.closed_loop(advice_of(), 2, **options)


def test_the_outlook_follows_a_fall_that_the_long_term_level_does_not(tmp_path):
    worlds = [{"ratio": 0.2, "shift_after": 0, "years": YEARS, "drift": 0.5}]
    hmjax.closed_loop(advice_of(), 2, worlds=worlds, rules=["long-term", "outlook"], out=tmp_path)
    result = hmjax.read_study(tmp_path)
    assert result.table()["rule"].tolist() == ["fixed", "long-term", "outlook"]
    f = {rule: result.by_year(1, rule, "f")[:, 6:].mean() for rule in ("long-term", "outlook")}
    assert f["outlook"] < 0.7 * f["long-term"]
