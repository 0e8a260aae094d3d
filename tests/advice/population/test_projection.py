"""The projection against closed forms, and against a loop over ages and years."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

from hmjax import read_biology
from hmjax.advice.methods import productivity
from hmjax.advice.methods.points import Outcome, Scope, reference_points
from hmjax.advice.population import projection
from hmjax.advice.population.long_term import equilibrium_start, long_term_means
from hmjax.advice.population.per_recruit import Life, per_recruit, per_recruit_points
from hmjax.advice.population.projection import Belief, Fishing, Future, ricker
from hmjax.io.example import biology_example

BETA = 1e-5
KINDS = [
    {},
    {"plus_group": True},
    {"plus_group": True, "spawning_time": 0.3},
]


def by_hand(biology, f):
    """Catch and SSB per recruit. A plus group is 3,000 more ages."""
    rows = list(biology.table.itertuples())
    alive, catch, ssb = 1.0, 0.0, 0.0
    for row in rows + rows[-1:] * 3000 * biology.plus_group:
        z = row.M + f * row.selectivity
        ssb += alive * row.stock_weight * row.maturity * np.exp(-row.M_before_spawning * z)
        catch += alive * row.catch_weight * f * row.selectivity / z * (1 - np.exp(-z))
        alive *= np.exp(-z)
    return catch, ssb


def equilibrium(biology, alpha, f):
    catch, spr = by_hand(biology, f)
    ssb = max(alpha + np.log(spr), 0) / BETA
    return catch * ssb / spr, ssb


def future_of(biologies, levels, lag=3, **more):
    return Future(ricker, {"beta": np.array([BETA])}, Life.of(biologies), lag, levels, **more)


@pytest.mark.parametrize("kind", KINDS)
def test_a_deterministic_projection_reaches_the_closed_form(kind):
    biology, f = read_biology(biology_example(), **kind), np.array([0, 0.1, 0.2, 0.3])
    future, recruits = future_of([biology], np.full((1, 1500), -0.3)), np.full(4, 5e3)
    exact = np.transpose([equilibrium(biology, -0.3, at) for at in f])
    for error in (None, np.ones((1, 1500))):  # by cohorts, and by ageing
        found = long_term_means(future, recruits, f, error, 100, np.nan)
        np.testing.assert_allclose([found.catch[0], found.ssb[0]], exact, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_deterministic_reference_points_are_those_of_the_closed_form(kind):
    biology = read_biology(biology_example(), **kind)
    found = reference_points(future_of([biology], np.zeros((1, 500))), Scope(1e4, 1.0, 5e4, None))

    def catch(f):
        return equilibrium(biology, 0, f)[0]

    best = minimize_scalar(lambda f: -catch(f), (0.05, 0.2, 0.4), tol=1e-10).x
    crash = brentq(lambda f: by_hand(biology, f)[1] - 1, 0, 2)
    assert found.msy == pytest.approx(catch(best), rel=1e-6)
    assert (found.fmsy, found.bmsy) == pytest.approx((best, equilibrium(biology, 0, best)[1]), 1e-5)
    assert found.fcrash == pytest.approx(crash, rel=2e-3)
    assert [catch(found.f_lower), catch(found.f_upper)] == pytest.approx(
        [0.95 * found.msy] * 2, 1e-4
    )
    assert equilibrium(biology, 0, found.f_p05)[1] == pytest.approx(5e4, rel=0.1)


@pytest.mark.parametrize(
    ("alpha", "f_max", "status"), [(-3, 1.0, Outcome.CANNOT_REPLACE), (0, 0.1, Outcome.AT_EDGE)]
)
def test_no_number_is_given_without_an_msy(alpha, f_max, status):
    future = future_of([read_biology(biology_example())], np.full((1, 500), float(alpha)))
    record = reference_points(future, Scope(1e4, f_max, np.nan, None)).record()
    assert record.pop("status") == status
    assert np.isnan([*record.values()]).all()


def plain_loop(biologies, future, start, target):
    """One run and lane. `target(year, last SSB, catch at F, SSB at F, numbers)` gives F."""
    numbers, spawners, rows = [0.0, *start.older[:, 0]], list(start.ssb[:, 0]), []
    for year, level in enumerate(future.deviation[0]):
        own = biologies[0 if future.state is None else future.state[0, year]]
        t = own.table

        def spawning(f, t=t, numbers=numbers):
            left = np.exp(-t.M_before_spawning * (t.M + f * t.selectivity))
            return (numbers * t.stock_weight * t.maturity * left).sum()

        def catch(f, t=t, numbers=numbers):
            z = t.M + f * t.selectivity
            return (numbers * t.catch_weight * f * t.selectivity / z * (1 - np.exp(-z))).sum()

        parents = spawners[-future.lag] if future.lag else None
        if future.lag:
            numbers[0] = parents * np.exp(level - BETA * parents)
        f = target(year, spawners[-1], catch, spawning, numbers)
        spawners.append(spawning(f))
        if not future.lag:
            numbers[0] = spawners[-1] * np.exp(level - BETA * spawners[-1])
        rows.append([numbers[0], spawners[-1], catch(f), f])
        left = list(numbers * np.exp(-t.M - f * t.selectivity))
        numbers = [0.0, *left[:-2], left[-2] + own.plus_group * left[-1]]
    return np.transpose(rows)


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_both_paths_equal_a_plain_loop(lag):
    table = biology_example()
    table.loc[0, "maturity"] *= lag > 0
    biology = read_biology(table, **KINDS[2])
    future = future_of([biology], np.random.default_rng(0).normal(0, 0.6, (1, 40)), lag)
    f, recruits = np.array([0.25]), np.array([7e3])
    start = equilibrium_start(future, f, recruits)
    plain = plain_loop([biology], future, start, lambda *_: 0.25)
    np.testing.assert_allclose(
        np.squeeze(projection.paths(future, start, Fishing(f))[:4]), plain, 1e-10
    )
    limit = np.median(plain[1, -30:])
    found = long_term_means(future, recruits, f, None, 30, limit)
    np.testing.assert_allclose(np.ravel(found), [*plain[[2, 1], -30:].mean(1), 0.5], 1e-10)


@pytest.mark.parametrize("quota", [np.nan, 6000.0])
def test_rules_under_advice_error_and_a_switching_biology_equal_a_plain_loop(quota):
    random, table = np.random.default_rng(1), biology_example()
    both = [read_biology(t, **KINDS[2]) for t in (table, table.assign(M=0.35))]
    state, error = random.integers(2, size=(1, 30)), random.lognormal(0, 0.2, (1, 30))
    future = future_of(both, random.normal(0, 0.6, (1, 30)), state=state)
    f = np.array([0.3])
    start = equilibrium_start(future, f, np.array([2e4]))

    def target(year, last_ssb, catch, *_):
        factor = error[0, year] * min(last_ssb / 6e4, 1)
        return (
            0.3 * factor if np.isnan(quota) else brentq(lambda f: catch(f) - quota * factor, 0, 3)
        )

    found = projection.paths(future, start, Fishing(f, np.array([6e4]), np.array([quota]), error))
    np.testing.assert_allclose(np.squeeze(found[:4]), plain_loop(both, future, start, target), 1e-8)


def test_a_trigger_on_this_years_ssb_seen_with_error_and_landings_equal_a_plain_loop():
    random, biology = np.random.default_rng(3), read_biology(biology_example(), **KINDS[2])
    future = future_of([biology], random.normal(0, 0.6, (1, 30)))
    landed = read_biology(biology_example().assign(catch_weight=np.arange(1.0, 11)), **KINDS[2])
    life = future.life._replace(landed_weight=Life.of([landed]).catch_weight)
    f, seen = np.array([0.3]), random.lognormal(0, 0.3, (1, 30))
    start = equilibrium_start(future, f, np.array([2e4]))

    def target(year, last_ssb, catch, spawning, _):
        return 0.3 * min(spawning(0.3) * seen[0, year] / 6e4, 1)

    fishing = Fishing(f, np.array([6e4]), delay=np.zeros(1), ssb_error=seen)
    found = projection.paths(replace(future, life=life), start, fishing)
    plain = plain_loop([biology], future, start, target)
    assert 0 < (plain[3] < 0.3).mean() < 1
    np.testing.assert_allclose(np.squeeze(found[:4]), plain, 1e-10)
    np.testing.assert_allclose(
        found.landings.ravel(), plain_loop([landed], future, start, target)[2]
    )
    last = projection.last_years(future, start, fishing, 10)
    np.testing.assert_allclose(last.ssb.ravel(), plain[1, -10:], 1e-10)


def test_limits_on_the_change_in_catch_and_on_next_years_ssb_equal_a_plain_loop():
    random, biology = np.random.default_rng(5), read_biology(biology_example(), **KINDS[2])
    levels = random.normal(0, 0.8, (1, 60)) - 2.5 * (np.arange(60) // 12 == 1)
    future, error = future_of([biology], levels), random.lognormal(0, 0.2, (1, 60))
    start, t = equilibrium_start(future, np.array([0.15]), np.array([2e4])), biology.table
    trigger, blim = 5e4, 3e4

    def by_hand(f, quota, limit, last, floor):
        """The plain loop's years, and what settled the F of each."""
        reasons = []

        def target(year, last_ssb, catch, spawning, numbers):
            nonlocal last

            def next_ssb(f):
                z = (t.M + f * t.selectivity).to_numpy()
                left = np.array(numbers) * np.exp(-z)
                after = np.array([numbers[0], *left[:-2], left[-2] + left[-1]])
                return (after * t.stock_weight * t.maturity * np.exp(-0.3 * z)).sum()

            def taking(wanted):
                return 3 if catch(3) < wanted else brentq(lambda f: catch(f) - wanted, 0, 3)

            factor = error[0, year] * min(last_ssb / trigger, 1)
            own, why = f * factor if np.isnan(quota) else taking(quota * factor), "target"
            if last_ssb < trigger:
                why = "trigger"
            elif last > 0 and abs(catch(own) / last - 1) > limit:
                why = "rise" if catch(own) > last else "fall"
                own = taking(last * (1 + limit if why == "rise" else 1 - limit))
            if next_ssb(0) < floor:
                own, why = 0.0, "closed"
            elif next_ssb(own / error[0, year]) < floor:
                own, why = error[0, year] * brentq(lambda f: next_ssb(f) - floor, 0, 10), "blim"
            last = catch(own)
            reasons.append(why)
            return own

        return plain_loop([biology], future, start, target), reasons

    lanes = [
        (0.3, np.nan, 0.1, 2e4, blim),
        (0.3, np.nan, 0.1, 9e4, 0),
        (0.0, 2e4, 0.05, 1e4, blim),
        (0.3, np.nan, np.nan, 2e4, 0),
    ]
    f, quota, limit, last, floor = np.transpose(lanes)
    limits = {"blim": floor, "max_change": limit, "last_catch": last}
    starts = start._make(np.tile(part, len(lanes)) for part in start)
    found = projection.paths(future, starts, Fishing(f, 0 * f + trigger, quota, error, **limits))
    seen = set()
    for k, lane in enumerate(lanes):
        plain, reasons = by_hand(*lane)
        seen |= set(reasons)
        np.testing.assert_allclose(np.array(found[:4])[:, 0, :, k], plain, 1e-7)
    assert seen == {"target", "trigger", "rise", "fall", "closed", "blim"}


def test_each_run_may_have_parameters_of_its_own():
    biology, levels = read_biology(biology_example()), np.zeros((2, 1500))
    future = replace(future_of([biology], levels), p={"beta": np.array([[BETA], [BETA / 3]])})
    f = np.array([0.2])
    found = projection.paths(future, equilibrium_start(future, f, 2e4), Fishing(f))
    exact = equilibrium(biology, 0, 0.2)[1]
    assert found.ssb[:, -1, 0] == pytest.approx([exact, 3 * exact], 1e-6)


def shifted(p, ssb, deviation):
    return ricker(p, ssb, deviation + p["alpha"])


def test_a_rule_follows_the_regime_as_filtered_from_earlier_years_only():
    from jax.scipy.stats import norm

    random, alpha = np.random.default_rng(2), np.array([-0.5, 0.5])
    regime, noise = np.repeat([[0, 1, 0]], 10, axis=1), random.normal(0, 0.4, (1, 30))
    p = {"alpha": alpha, "beta": np.full(2, BETA)}
    future = Future(shifted, p, Life.of([read_biology(biology_example())]), 3, noise, regime)
    belief = Belief(np.array([0.7, 0.3]), np.array([[0.9, 0.1], [0.2, 0.8]]), np.full(2, 0.4))
    fishing = Fishing(
        np.array([[0.1], [0.3]]), belief=belief, log_density=lambda e, sd: norm.logpdf(e, 0, sd)
    )
    found = projection.paths(future, equilibrium_start(future, np.ones(1) / 5, 2e4), fishing)
    chances, expected = belief.first, []
    for level in (alpha[regime] + noise)[0]:
        expected.append(chances @ [0.1, 0.3])
        joint = chances * stats.norm.pdf(level, alpha, 0.4)
        chances = joint / joint.sum() @ belief.transition
    np.testing.assert_allclose(found.f.ravel(), expected, 1e-9)


def test_per_recruit_points_have_their_defining_properties():
    biology = read_biology(biology_example(), plus_group=True)
    found = per_recruit_points(biology, 0.35)

    def slope(f):
        return (by_hand(biology, f + 1e-6)[0] - by_hand(biology, f - 1e-6)[0]) / 2e-6

    assert [slope(found["fmax"]), slope(found["f01"])] / slope(0) == pytest.approx(
        [0, 0.1], abs=1e-6
    )
    assert by_hand(biology, found["fspr"])[1] / by_hand(biology, 0)[1] == pytest.approx(0.35)
    assert per_recruit(biology, 0.2).iloc[0, :2].tolist() == pytest.approx(by_hand(biology, 0.2))


def test_a_yield_that_only_rises_has_no_fmax():
    flat = {"age": [1, 2, 3], "stock_weight": 1, "maturity": 1, "M": 0.2, "selectivity": 1}
    assert np.isnan(per_recruit_points(read_biology(pd.DataFrame(flat)))["fmax"])


PASTS = {
    "normal": np.random.default_rng(0).normal(-2, 0.8, 50),
    "skewed": np.random.default_rng(0).exponential(1, 50) + 1,
    "two regimes": np.repeat([1.0, 3.0], [35, 15]) + np.random.default_rng(0).normal(0, 0.1, 50),
}


@pytest.mark.parametrize("values", PASTS.values(), ids=PASTS)
def test_the_bounded_process_keeps_its_bounds_mean_and_sd(values):
    scores = projection.normal_scores(0, 0, 1000, 500)
    drawn = productivity.bounded(productivity.History(values, 0.9), scores)
    assert values.min() <= drawn.min() < drawn.max() <= values.max()
    assert [drawn.mean(), drawn.std()] == pytest.approx([values.mean(), values.std(ddof=1)], 0.02)


def test_the_other_processes():
    past = productivity.History(PASTS["skewed"], 0.7)
    scores = projection.normal_scores(0, 0, 200, 500)
    resampled, free, cut = (
        productivity.PROCESSES[n](past, scores) for n in ("resample", "ar1", "cut-off")
    )
    assert stats.chisquare([(resampled == value).sum() for value in past.values]).pvalue > 0.01
    assert np.corrcoef(free[:, 1:].ravel(), free[:, :-1].ravel())[0, 1] == pytest.approx(0.7, 0.02)
    assert free.std() == pytest.approx(past.values.std(ddof=1), 0.02)
    assert free.min() < cut.min() == past.values.min()
