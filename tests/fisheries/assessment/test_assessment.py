import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import hmjax
from hmjax import Assessment, InputError
from hmjax.cli import main
from hmjax.fisheries.assessment import lengths as at_age
from hmjax.fisheries.assessment import population
from hmjax.fisheries.assessment.estimation import inspection
from hmjax.fisheries.assessment.likelihood import AssessmentLikelihood
from hmjax.fisheries.assessment.normal_cdf import normal_cdf
from hmjax.fisheries.assessment.species import Species
from hmjax.fisheries.assessment.steps import STEPS
from hmjax.fisheries.assessment.tables import arrays_of, tables_of
from hmjax.report.topics.assessment import AssessmentReport
from hmjax.studies.published.growth_index_scenarios import INDEX_SCENARIOS, SMALL_SCENARIOS

SMALL = next(one for one in SMALL_SCENARIOS if one.label == "4-1-B")


@pytest.fixture(scope="module")
def drawn():
    return SMALL.draw(np.random.default_rng(0))


@pytest.fixture(scope="module")
def tables():
    return SMALL.tables()


def test_the_normal_cdf():
    z = np.append(np.linspace(-40, 40, 8001), [-1e6, 1e6])
    np.testing.assert_allclose(normal_cdf(z), special.ndtr(z), 0, 1e-13)
    assert jax.grad(jax.grad(normal_cdf))(0.7) == pytest.approx(-0.7 * stats.norm.pdf(0.7))


def test_growth_follows_von_bertalanffy_and_fish_never_shrink(drawn):
    p, index = SMALL.values(), drawn[1].growth
    lengths = np.asarray(at_age.mean_lengths(p, 12, index))
    l_inf, k, before = p["l_inf"][:, None], p["k"][:, None], lengths[:-1, :, :-2]
    np.testing.assert_allclose(
        lengths[0, :, :-1], l_inf - (l_inf - 9.88) * np.exp(-k * np.arange(12))
    )
    effect = np.exp(0.3 * index[:-1, None, None])
    room, gain = l_inf / effect - before, lengths[1:, :, 1:-1] - before
    assert (room < -1).any()
    assert (gain >= 0).all()
    np.testing.assert_allclose(gain, np.maximum(room, 0) * -np.expm1(-k * effect), 0, 0.01)


@pytest.mark.long
def test_with_no_catch_and_no_deviations_the_stock_stays_unfished():
    species, zeros = Species(), np.zeros(200)
    p = species.values()
    fish = population.fish_of(p, at_age.at_age(p, 40, np.sin(np.arange(200))))
    run = population.run(p, fish, zeros, zeros[:, None], 3.0)
    exact = 0.5 * np.exp(8 - 0.048 * np.arange(41)) / np.append(np.ones(40), -np.expm1(-0.048))
    np.testing.assert_allclose(run.numbers, np.broadcast_to(exact, (200, 2, 41)), 1e-10)
    np.testing.assert_allclose(run.ssb, INDEX_SCENARIOS[0].points["b0"], 1e-10)


def test_the_population_and_its_data_equal_a_plain_loop(drawn):
    _, world, _ = drawn
    p, middles = SMALL.values(), SMALL.middles
    lengths, edges = (
        np.asarray(at_age.mean_lengths(p, 12, world.growth)),
        [-np.inf, *SMALL.bins[1:], np.inf],
    )
    selected = 0.007 + 0.993 * np.exp(-(np.minimum(middles - 26, 0) ** 2) / 37)
    weight = 2e-5 * middles ** np.array([[3.014], [2.97]])
    mature = special.expit(np.log(19) * (middles - 21.8) / 0.1)
    numbers = np.tile(0.5 * np.exp(8 - 0.2 * np.arange(13)), (2, 1))
    numbers[:, -1] /= -np.expm1(-0.2)
    ssb = []
    for year, catch in enumerate(world.catches):
        shares = np.array(
            [
                [
                    np.diff(
                        stats.norm.cdf(
                            edges,
                            x,
                            x
                            * np.interp(
                                x, [9.88, SMALL.l_inf[s]], [SMALL.cv_young[s], SMALL.cv_old[s]]
                            ),
                        )
                    )
                    for x in lengths[year, s]
                ]
                for s in (0, 1)
            ]
        )
        ssb.append(numbers[0, 1:] @ shares[0, 1:] @ (weight[0] * mature))
        recruits = np.exp(8) * 4 * 0.58 * ssb[-1] / (ssb[0] * 0.42 + ssb[-1] * 1.9)
        numbers[:, 0] = recruits * np.exp(world.deviations[year]) / 2

        def caught(f, shares=shares, numbers=numbers):
            z = 0.2 + f * shares @ selected
            return ((numbers * f / z * -np.expm1(-z))[..., None] * shares * selected).sum(1)

        f = optimize.brentq(lambda f, catch=catch: (caught(f) * weight).sum() - catch, 0, 3)
        landed, left = caught(f), numbers * np.exp(-0.2 - f * shares @ selected)
        numbers = np.column_stack([[0, 0], left[:, :-2], left[:, -2] + left[:, -1]])
    data, run = SMALL.observe(world, None)
    np.testing.assert_allclose(run.ssb, ssb, 1e-3)  # the loop's CV has a corner where ours is eased
    np.testing.assert_allclose(run.catch[:, 0], world.catches, 1e-12)
    np.testing.assert_allclose(data["fishery"][:, -1].T, 505 * landed / landed.sum(), 0, 0.05)


def test_msy_is_the_largest_catch_that_lasts():
    calm = replace(SMALL_SCENARIOS[0], forecast_years=500, catch_levels=(0, 0.5, 0.5))
    world, points = calm.draw(None)[1], calm.points
    assert calm.final_ssb(world, points["msy"]) == pytest.approx(points["bmsy"], 0.05)
    assert calm.final_ssb(world, 1.02 * points["msy"]) < 0.01 * points["b0"]


@pytest.mark.thorough
def test_data_without_noise_give_back_the_parameters(drawn):
    _, world, run = drawn
    count, start = len(SMALL.years), SMALL.species
    data = SMALL.observe(world, None)[0] | {"index": world.growth[:count]}
    start |= {name: np.multiply(start[name], 1.15) for name in STEPS if name in start}
    fit = Assessment(**start).fit(
        **tables_of(SMALL, SMALL.years, data), deviations=world.deviations[:count], bias=0
    )
    assert fit.status == "converged"
    for name, true in (
        {name: getattr(SMALL, name) for name in STEPS} | SMALL.points | {"ssb": run.ssb}
    ).items():
        np.testing.assert_allclose(fit.estimates[name], true, 1e-3, err_msg=name)


@pytest.mark.long
def test_gradients(drawn):
    data = drawn[0] | {"bias": np.ones(len(SMALL.years)), "species": SMALL.values()}
    random = np.random.default_rng(0)
    start = {name: random.normal(0, 0.3, np.shape(data["species"][name])) for name in STEPS}
    start["deviations"] = drawn[1].deviations[: len(SMALL.years)] + 0.18
    assert hmjax.check_gradient(hmjax.lanewise(AssessmentLikelihood(12, True), 1), start, data).ok


@pytest.mark.thorough
def test_a_fit_to_tables_holds_the_truth_within_its_errors(tables, drawn):
    fit = Assessment(**SMALL.species).fit(**tables)
    for name, true in {
        "k": SMALL.k,
        "beta_l": SMALL.beta_l,
        "ssb": drawn[2].ssb,
        **SMALL.points,
    }.items():
        assert (np.abs(fit.estimates[name] - true) < 3.5 * fit.se[name]).all(), name
    assert sum(fit.components.values()) == pytest.approx(fit.nll)
    assert fit.data["bias"][0] < 0.5 < fit.data["bias"][-5]
    assert fit.by_year().index[-1] == 2008
    assert "k[female]" in fit.table().index
    lead = AssessmentReport(fit, None, None).document("A stock", []).lead
    assert "take the index of growth as exact" in lead[-1]


@pytest.mark.long
def test_ages_enter_as_a_multinomial_and_unsexed_fish_are_pooled(tables):
    def parts(ages, change):
        given = {name: tables[name] for name in ("catch", "survey", "lengths", "index")}
        data = arrays_of(SMALL, given | {"ages": ages}).data | {
            "bias": np.zeros(30),
            "species": SMALL.values(),
        }
        return inspection(AssessmentLikelihood(12, True))(
            {"k": np.full(2, change), "deviations": np.zeros(30)}, data
        )

    ages = pd.DataFrame(
        {"year": 2008, "sex": "u", "length": 21.0, "age": [2, 3, 4], "count": [3, 9, 5]}
    )
    both = [parts(ages, change) for change in (0.0, 5.0)]
    plain = [
        -np.log(n[2:5] / n.sum()) @ [3, 9, 5]
        for n in (found.ages[4, 0].sum(0) for found, _ in both)
    ]
    assert both[1][1]["ages"] - both[0][1]["ages"] == pytest.approx(plain[1] - plain[0], 0.03)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("catch", lambda t: t.drop(index=4), "catch lacks 1983"),
        ("catch", lambda t: t.assign(catch=-t.catch), "row 1: catch is"),
        ("survey", lambda t: t.drop(columns="se"), "needs one column 'se'"),
        ("survey", lambda t: t.assign(year=t.year + 1), "outside the years of catch, 1979-2008"),
        ("lengths", lambda t: t.assign(length=10 * t.length), "Check the unit of length"),
        ("lengths", lambda t: t.assign(fleet="trawl"), "one of fishery, survey"),
        ("ages", lambda t: t.assign(sex=t.sex.mask(t.index == 0, "U")), "both sexed and unsexed"),
        ("ages", lambda t: t.assign(age=t.age + 0.5), "not a whole number"),
        ("lengths", lambda t: t.assign(length=8 + (t.length - 8) // 6 * 6), "classes of 6, from 8"),
        ("lengths", lambda t: t.assign(length=t.length + 1), "not made of whole classes"),
        ("lengths", lambda t: t[t.sex == "female"], "females only"),
        ("lengths", lambda t: t[(t.sex == "male") | (t.year != 2005)], "males only in 2005"),
        ("index", lambda t: t.assign(value=t.value + 280), "Standardise it"),
    ],
)
def test_bad_tables_are_refused_by_name(tables, name, change, words):
    with pytest.raises(InputError, match=words):
        Assessment(**SMALL.species).fit(**tables | {name: change(tables[name])})


@pytest.mark.parametrize("shift", [0, 1.5])
def test_classes_may_be_named_by_their_edges_or_middles_and_be_finer_than_bins(tables, shift):
    lengths = tables["lengths"]
    finer = pd.concat(
        [lengths.assign(length=lengths.length + k, count=lengths["count"] / 3) for k in range(3)]
    )
    usual = arrays_of(SMALL, tables).data["fishery"]
    for own in (
        lengths.assign(length=lengths.length + shift),
        finer.assign(length=finer.length + shift / 3),
    ):
        np.testing.assert_allclose(
            arrays_of(SMALL, tables | {"lengths": own}).data["fishery"], usual
        )


@pytest.mark.thorough
def test_the_table_of_lengths_gives_the_exact_nll_and_gradient(drawn):
    data = drawn[0] | {"bias": np.zeros(30), "species": SMALL.values()}
    steps = {name: np.full(2, 0.5) for name in ("l_zero", "l_inf", "cv_old", "beta_l")}
    steps["deviations"] = drawn[1].deviations[:30]
    (exact, slopes), (quick, own) = (
        jax.jit(jax.value_and_grad(AssessmentLikelihood(12, True, nodes).total))(steps, data)
        for nodes in (0, 160)
    )
    assert abs(quick - exact) < 0.01
    for name in steps:
        np.testing.assert_allclose(own[name], slopes[name], 1e-3, 1e-2)


@pytest.mark.thorough
def test_another_fit_compiles_nothing(tables, compilations):
    for survey in (tables["survey"], tables["survey"].assign(se=0.2)):
        compilations.clear()
        Assessment(**SMALL.species).fit(**tables | {"survey": survey})
    assert compilations == []


def test_the_ways_of_observing_the_index():
    seen = {
        one.label: one.draw(np.random.default_rng(1))[0]
        for one in SMALL_SCENARIOS
        if one.label[0] == "5"
    }
    exact, recent, wrong = (seen[f"5-{k}-B"]["index"] for k in (1, 2, 3))
    assert recent.tolist() == [0] * 22 + exact[22:].tolist()
    assert all(np.array_equal(one["ages"], seen["5-0-A"]["ages"]) for one in seen.values())
    mixed = replace(SMALL_SCENARIOS[-2], accuracy=0.36).draw(np.random.default_rng(1))[0]["index"]
    np.testing.assert_allclose(mixed, 0.6 * exact + 0.8 * wrong)
    assert len(INDEX_SCENARIOS) == 16


@pytest.mark.thorough
def test_the_study(tmp_path, capsys):
    options = ["--only", "label=4-0-A,4-1-B", "--replicates", "6", "--out", str(tmp_path), "--json"]
    assert main(["study", "growth-index-small", *options]) == 0
    record = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    mare = pd.DataFrame(record["errors"]).set_index(["name", "label"])["mare"]["k[0]"]
    # With constant growth the model is wrong, and may see no sign of fishing: R0 then has no limit.
    statuses = record["statuses"]["assessment"]
    assert statuses.keys() <= {"converged", "unidentified"}
    assert statuses["converged"] >= 10
    assert sum(row["usable"] for row in record["risks"]) == statuses["converged"]
    assert mare["4-1-B"] < 0.05 < 0.15 < mare["4-0-A"]
    assert (tmp_path / "plots" / "risks.png").exists()


@pytest.mark.thorough
def test_the_last_years_covariance_agrees_with_the_errors_of_recruits_and_f(tables):
    fit = Assessment(**SMALL.species).fit(**tables)
    covariance, last = fit.last_year_covariance(), fit.by_year().iloc[-1]
    labels = [f"{name} {age}" for name in "NF" for age in range(13)]
    assert [*covariance.index] == [*covariance.columns] == labels
    sd = pd.Series(np.sqrt(np.diag(covariance)), labels)
    assert sd["N 0"] == pytest.approx(last["recruits_se"] / last["recruits"], 1e-6)
    assert sd["F 12"] == pytest.approx(last["f_se"] / last["f"], 0.15)
    assert covariance.loc["N 6", "F 6"] < 0  # the catch is known
    table = fit.at_age()
    ssb = (table["N"] * table["maturity"] * table["stock_weight"]).groupby(table["year"]).sum()
    np.testing.assert_allclose(ssb, fit.estimates["ssb"], 1e-9)
    assert not {"at_age", "last_year"} & AssessmentReport(fit, None, None).record().keys()


@pytest.mark.thorough
def test_recruitment_and_msy_read_the_commands_tables_as_they_are(tmp_path, capsys):
    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    fitted = run("assess", "--example", "--peels", 0, "--profile", 0, "--out", tmp_path)
    years, by_year = tmp_path / "years.csv", pd.DataFrame(fitted["years"])
    paired = hmjax.read_recruitment(years)  # recruits are of age 0
    np.testing.assert_allclose(paired, by_year[["year", "ssb", "recruits"]], 1e-5)
    assert not any("lag" in text for text in run("recruitment", years)["warnings"])
    quick = "--methods", "none", "--replicates", 50
    advice = run("msy", years, "--biology", tmp_path / "at_age.csv", *quick)
    assert advice["ssb_ratio"] == pytest.approx(1, 0.01)
    assert not any("lag" in text for text in advice["warnings"])
    assumed = advice["recommendation"]["assumptions"]
    assert "of age 0" in assumed["Lag"]
    assert "is a plus group" in assumed["Last age"]
    assert "F is the mean of ages" in assumed["F"]
    assert pd.read_csv(tmp_path / "last_year.csv", index_col="name").shape == (26, 26)
